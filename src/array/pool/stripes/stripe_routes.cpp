// The part of StripeTransaction that decides how a client's write reaches the members:
//   - One that leaves nothing but zeros frees the slot.
//   - A stripe's first write, and one of all its blocks, goes to a free slot in one piece.
//   - Any other is a patch, through the redo log. So is a whole stripe if no slot is free.
//   - A stripe that hands its slot over counts as not written.
//
// Invariant: a block that cannot be read is given up only when no absent member could bring it
// back.

#include <algorithm>

#include "array/pool/stripes/absent_members.h"
#include "array/pool/stripes/healthy_patch.h"
#include "array/pool/stripes/stripe_encoder.h"
#include "array/pool/stripes/stripe_transaction.h"

namespace nmraid {

namespace {

// In blocks: what a patch reads, and the parity that it computes.
uint64_t memory_for_patch(const Roster& roster, const Stripe& stripe, uint64_t writes) {
  const StripeLayout& layout = stripe.layout();
  const uint64_t rows = std::min<uint64_t>(writes, layout.rows());
  const bool at_hand = std::ranges::all_of(stripe.slot->group->regions, [&](const Region& region) {
    return roster.health(region.seat) == SeatHealth::complete;
  });
  if (!at_hand || !layout.code->systematic()) return 2 * rows * layout.code->elements();
  // In a stripe this wide, it reads little else than what it replaces, and updates parity in place.
  const bool in_place = layout.depth == 1 && layout.shape.data >= layout.shape.parity + 2;
  const uint64_t parity = rows * layout.shape.parity * layout.depth;
  return writes + (in_place ? parity : 2 * parity) + layout.table_pages;
}

WriteOutcome wait_for(Obstacle obstacle) {
  return {.obstacle = obstacle};
}

}  // namespace

WriteOutcome StripeTransaction::unreadable_map(uint64_t stripe) {
  parts_.condition.halt(fmt::format("no member can read the map for stripe {}", stripe));
  return {};
}

// The list of lost blocks keeps the absent members in the array.
WriteOutcome StripeTransaction::hold(const Stripe& stripe, const std::vector<uint32_t>& lost) {
  std::vector<MemberId> members = awaited_members(parts_.roster, stripe);
  if (members.empty() || parts_.condition.stopped()) return wait_for(Obstacle::departure);
  for (const uint32_t block : lost)
    parts_.damage.note_lost(parts_.reservations.range_of(stripe.number, block, 1));
  parts_.pressure.hold(stripe.number, std::move(members));
  return wait_for(Obstacle::member);
}

// A job walks the map by stripe number, and would miss a slot that moves behind it. Gaps, losses
// and a table in the redo log go by that number too. A job that begins later first waits for the
// changes under way.
bool StripeTransaction::may_hand_over(const Parts& parts, uint64_t stripe) {
  const auto behind = [](const MemberRef& member) {
    return !member->spare() && !member->complete();
  };
  const JobsRecord& jobs = parts.manifest.jobs;
  return parts.map.written().has(stripe) && !parts.versions.dirty(stripe) && !jobs.moving &&
         !jobs.scrubbing && parts.damage.next_to_recheck(0).length == 0 &&
         std::ranges::none_of(parts.roster.members(), behind);
}

bool StripeTransaction::pass_slot_on(Step& step, const MapEntry& entry) {
  const std::optional<Slot> slot = parts_.space.find(entry.slot);
  if (entry.written() && !slot) parts_.damage.note_lost(parts_.reservations.range_of(step.number));
  if (!slot || !may_hand_over(parts_, step.number)) return false;
  step.staged.departures = parts_.roster.departures();
  step.staged.leaves_slot_to_heir = true;
  step.heir->staged.slot = slot;
  step.heir->staged.change = {step.heir->number, entry.slot, entry.table_hash};
  return true;
}

bool StripeTransaction::may_be_a_patch(const Step& step) const {
  return step.heir == nullptr && !step.others_lost && parts_.map.written().has(step.number);
}

Task<StripeTransaction::Stop> StripeTransaction::choose_route(Step& step) {
  // The patches of one sweep share a commit, however long each takes over its reads.
  std::optional<Journal::Hold> gathering(std::in_place, parts_.journal);
  const LeafRef leaf = co_await parts_.map.leaf(step.number);
  if (!leaf) co_return unreadable_map(step.number);
  if (step.heir != nullptr && !pass_slot_on(step, leaf->entry(step.number)))
    co_return wait_for(Obstacle::departure);
  const bool written = leaf->entry(step.number).written() && step.heir == nullptr;
  const bool whole = step.writes.size() == parts_.context.geometry().stripe_blocks;
  const auto zeros = [](const BlockWrite& write) { return write.bytes.empty(); };
  if ((whole || !written) && !step.others_lost && std::ranges::all_of(step.writes, zeros)) {
    step.route = Step::Route::discard;
    co_return std::nullopt;
  }
  // An rw stripe stays where it is while members are away, so that their strips stay valid.
  const auto old_slot = parts_.space.find(leaf->entry(step.number).slot);
  const bool relocates =
      written && whole && (!old_slot || pin_strips(parts_.roster, *old_slot).kept.empty());
  if (relocates || !written) gathering.reset();

  std::optional<Slot> slot;
  if (relocates) {
    slot = parts_.allocator.allocate(Allocator::Purpose::overwrite);
    // Patching would write it all twice. The slots of this transaction come free only with it.
    if (!slot && steps_.size() == 1 && parts_.pressure.slots_coming_free())
      co_return wait_for(Obstacle::commit);
  }
  if (!slot && written && !step.others_lost) {
    const uint64_t arrivals = parts_.roster.arrivals();
    step.stripe = co_await parts_.versions.get(step.number);
    gathering.reset();
    if (step.stripe->table) {
      step.route = Step::Route::patch;
      step.memory = memory_for_patch(parts_.roster, *step.stripe, step.writes.size());
      co_return std::nullopt;
    }
    // With no table, it can be written only to a new slot, which gives up its other blocks.
    if (step.stripe->slot && step.writes.size() < parts_.reservations.usable_blocks(step.number)) {
      const bool final = co_await all_members_answer(parts_.context.runtime, parts_.roster,
                                                     *step.stripe, arrivals);
      if (!final) co_return hold(*step.stripe, block_run(0, step.stripe->layout().data_blocks));
    }
  }
  if (!slot) slot = parts_.allocator.allocate(Allocator::Purpose::first_write);
  if (!slot)
    co_return wait_for(parts_.allocator.met_discards() ? Obstacle::discard : Obstacle::room);
  route_to_new_slot(step, std::move(*slot), step.others_lost || (written && !whole), written);
  co_return std::nullopt;
}

void StripeTransaction::route_to_new_slot(Step& step, Slot slot, bool others_lost, bool vacates) {
  use_slot(step, std::move(slot));
  step.placement.emplace(parts_.pressure, vacates);
  const StripeLayout& layout = step.slot->layout();
  const uint64_t rows = std::min<uint64_t>(step.writes.size(), layout.rows());
  step.memory = rows * (layout.code->elements() - layout.code->data_elements()) + 4;
  step.contents.blocks.resize(layout.data_blocks);
  for (const auto& [block, bytes] : step.writes) step.contents.blocks[block] = bytes;
  const uint32_t usable = others_lost ? parts_.reservations.usable_blocks(step.number) : 0;
  for (uint32_t block = 0; block < usable; ++block) {
    if (!std::ranges::binary_search(step.writes, block, {}, &BlockWrite::block))
      step.contents.lost.push_back(block);
  }
}

Task<StripeTransaction::Stop> StripeTransaction::compute_patch(Step& step) {
  Runtime& runtime = parts_.context.runtime;
  const Stripe& stripe = *step.stripe;
  const uint64_t arrivals = parts_.roster.arrivals();
  const uint64_t departures = parts_.roster.departures();
  {
    const Journal::Hold gathering(parts_.journal);
    std::vector<StripImage> images;
    step.patch = co_await patch_healthy_stripe(runtime, parts_.roster, stripe, step.writes, images);
    if (!step.patch) {
      StripeFetch fetch = parts_.reader.fetch(step.stripe, std::move(images));
      co_await fetch.check_images();
      step.patch = co_await prepare_patch(fetch, step.writes);
      // Trying a held write again says nothing new about the members.
      if (!parts_.pressure.held().contains(step.number)) fetch.count_errors();
      parts_.damage.request_repair(step.number, fetch.damaged());
    }
  }
  Patch& patch = *step.patch;
  if (patch.incomplete) {
    const bool final = co_await all_members_answer(runtime, parts_.roster, stripe, arrivals);
    if (!final) co_return hold(stripe, patch.detached);
  }
  patch.departures = departures;
  const size_t in_cache =
      stripe.layout().code->systematic() ? std::min(step.writes.size(), patch.writes.size()) : 0;
  step.memory = patch.writes.size() - in_cache + stripe.layout().table_pages;
  co_return std::nullopt;
}

}  // namespace nmraid
