#include "array/pool/jobs/rebuild.h"

#include <algorithm>

#include "array/pool/jobs/handover.h"
#include "array/pool/jobs/metadata_check.h"
#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_writer.h"
#include "base/checksum.h"

namespace nmraid {
namespace {

bool wants_rebuild(const Roster& roster, const Member& member) {
  return member.online() && !member.gaps.empty() && !gives_way(roster, member);
}

}  // namespace

bool Rebuild::needed(const Roster& roster) {
  return std::ranges::any_of(
      roster.members(), [&](const MemberRef& member) { return wants_rebuild(roster, *member); });
}

Status Rebuild::outcome() const {
  for (const MemberRef& member : served_) {
    if (member->drive || member->gaps.empty() || member->replaced || member->spare()) continue;
    if (member->presence == Presence::active) {
      return fail(Errc::gone, "{} was removed before it was complete", member->title());
    }
    return fail(Errc::io, "{} dropped out: {}", member->title(), member->drop_reason);
  }
  return {};
}

void Rebuild::note_targets(const std::vector<Target>& targets) {
  for (const Target& target : targets) {
    if (std::ranges::count(served_, target.member) == 0) served_.push_back(target.member);
  }
}

std::vector<Rebuild::Target> Rebuild::find_targets() const {
  std::vector<Target> targets;
  for (const MemberRef& member : parts_.roster.members()) {
    if (wants_rebuild(parts_.roster, *member)) targets.push_back({member, member->drive});
  }
  return targets;
}

Task<Status> Rebuild::prepare(std::vector<Target> targets) {
  std::erase_if(targets, [](const Target& target) { return target.member->rebuilt.map; });
  if (targets.empty()) co_return Status();
  // A change that began before a member joined has left it out, and may not be in the map yet.
  co_await parts_.gate.wait_for_changes();
  std::vector<MemberRef> members;
  members.reserve(targets.size());
  for (const Target& target : targets) members.push_back(target.member);
  const Status filled = co_await parts_.metadata.fill_map(std::move(members));
  if (!filled) co_return filled;
  for (const Target& target : targets) {
    if (target.present()) target.member->rebuilt.map = true;
  }
  co_return Status();
}

Task<Status> Rebuild::count_done(uint64_t cursor) {
  if (cursor < counted_to_) done_ = counted_to_ = 0;
  while (counted_to_ < cursor) {
    const auto stripes = co_await parts_.map.next_written(counted_to_, cursor, kLeafEntries);
    if (!stripes) co_return stripes.error();
    done_ += stripes->size();
  }
  co_return Status();
}

Task<Result<size_t>> Rebuild::step(size_t limit) {
  const std::vector<Target> targets = find_targets();
  note_targets(targets);
  const Status prepared = co_await prepare(targets);
  if (!prepared) co_return prepared.error();
  uint64_t cursor = kAllStripes;
  for (const Target& target : targets)
    cursor = std::min(cursor, target.member->rebuilt.next_stripe);
  const StripeMap::Filter stale = [&](uint64_t stripe, const MapEntry& entry) {
    return std::ranges::any_of(targets, [&](const Target& target) {
      return stripe >= target.member->rebuilt.next_stripe && target.member->missed(stripe, entry);
    });
  };
  const auto stripes = co_await parts_.map.next_written(cursor, kAllStripes, limit, &stale);
  if (!stripes) co_return stripes.error();
  const StripeWork rebuild = [&](uint64_t stripe) { return rebuild_stripe(stripe, targets); };
  co_await work_on_stripes(parts_.context.runtime, *stripes, rebuild);
  if (std::exchange(lacked_room_, false)) {
    co_await sleep_for(parts_.context.runtime, kPauseWithoutRoom);
    co_return 0;
  }
  for (const Target& target : targets) {
    // One whose rebuild was restarted meanwhile has its map to do again.
    if (!target.present() || !target.member->rebuilt.map) continue;
    target.member->rebuilt.next_stripe = std::max(target.member->rebuilt.next_stripe, cursor);
  }
  if (cursor == kAllStripes) {
    co_await save();
    co_return stripes->size();
  }
  const Status counted = co_await count_done(cursor);
  if (!counted) co_return counted.error();
  co_return stripes->size();
}

Task<> Rebuild::save() {
  const auto lock = co_await parts_.journal.lock();
  std::vector<std::pair<Target, uint64_t>> reached;
  for (const Target& target : find_targets()) {
    if (target.member->rebuilt.map)
      reached.emplace_back(target, target.member->rebuilt.next_stripe);
  }
  co_await parts_.roster.flush_all();
  if (parts_.condition.stopped()) co_return;
  const Margins::Cap cap(parts_.margins);
  for (const auto& [target, stripe] : reached) {
    if (!target.present()) continue;
    target.member->close_gaps_before(stripe);
    // From here on, a drop-out is a new failure, and not one of this job.
    if (target.member->gaps.empty()) std::erase(served_, target.member);
  }
  co_await parts_.keeper.publish(lock);
}

std::vector<Rebuild::Strip> Rebuild::stale_strips(const Stripe& stripe,
                                                  const std::vector<Target>& targets) const {
  std::vector<Strip> strips;
  for (uint32_t strip = 0; strip < stripe.layout().width(); ++strip) {
    for (const Target& target : targets) {
      const Member& member = *target.member;
      if (target.present() && member.seat == stripe.slot->seat(strip) &&
          stripe.number >= member.rebuilt.next_stripe &&
          member.missed(stripe.number, stripe.entry)) {
        strips.push_back({target.member, strip, {}});
      }
    }
  }
  return strips;
}

// The member that is being replaced, if it can serve; otherwise enough others to decode from.
std::vector<StripImage> Rebuild::sources(const Stripe& stripe,
                                         const std::vector<Target>& targets) const {
  const StripeLayout& layout = stripe.layout();
  std::vector<StripImage> images;
  for (const Strip& strip : stale_strips(stripe, targets)) {
    if (!dense_) continue;
    auto twin = parts_.roster.best_source(strip.member->seat, stripe.number, stripe.entry);
    if (!twin) return strips_for_data(parts_.roster, stripe);
    images.push_back({std::move(twin), strip.number, 0, layout.strip_blocks()});
  }
  return images;
}

Task<> Rebuild::read_what_it_holds(const Stripe& stripe, Strip& strip) {
  if (!strip.member->drive || strip.member->holds_nothing_of(stripe.number)) co_return;
  const StripeLayout& layout = stripe.layout();
  strip.found =
      co_await read_leniently(parts_.context.runtime, strip.member->drive,
                              stripe.slot->strip_start(strip.number), layout.strip_blocks());
  strip.lacks_table = false;
  for (uint32_t i = 0; i < layout.table_blocks; ++i) {
    strip.lacks_table =
        strip.lacks_table ||
        !is_table_page(block_at(strip.found, i), parts_.context.array(),
                       layout.table_page_at(strip.number, i), stripe.entry.table_hash);
  }
}

// A member that was away keeps what is still right, and gets only the rest. The bytes decide that,
// since an old block can have the checksum of the new one.
Task<> Rebuild::write_strips(StripeFetch& fetch, const std::vector<Strip>& strips,
                             Semaphore::Permit turn) {
  const Stripe& stripe = fetch.stripe();
  const Buffer table = encode_table(parts_.context.array(), *stripe.table, stripe.entry.table_hash);
  IoBatch batch(parts_.context.runtime);
  batch.give_up_without_room();
  for (const Strip& strip : strips) {
    std::vector<BlockWrite> writes;
    for (uint32_t i = 0; i < stripe.layout().height; ++i) {
      const uint32_t block = strip.number * stripe.layout().height + i;
      const Buffer right = fetch.verified(block);
      if (right.empty()) continue;
      // What cannot be read comes back as zeros, so zeros prove nothing.
      const bool held =
          !strip.found.empty() && !all_zeros(right.span()) &&
          std::ranges::equal(block_at(strip.found, stripe.layout().table_blocks + i).span(),
                             right.span());
      if (!held) writes.push_back({block, right});
    }
    if (strip.lacks_table) {
      parts_.roster.write(batch, *strip.member, stripe.slot->strip_start(strip.number),
                          table_blocks_of(stripe.layout(), table, strip.number));
    }
    write_to_homes(parts_.roster, batch, *stripe.slot, writes, strip.member.get());
  }
  turn.release();
  co_await batch.wait();
  lacked_room_ = lacked_room_ || batch.lacked_room();
}

Task<> Rebuild::rebuild_stripe(uint64_t number, const std::vector<Target>& targets) {
  const ReadAhead::Choice choice = [&](const Stripe& outline) { return sources(outline, targets); };
  StripeVisit visit = co_await parts_.writer.visit(number, choice);
  if (!parts_.writer.has_blocks(number, visit)) co_return;
  const StripeRef& stripe = visit.stripe;
  const auto unstored = std::ranges::count(stripe->table->checksums, Table::kZero);
  dense_ = unstored * 8 <= std::ssize(stripe->table->checksums);

  std::vector<Strip> strips = stale_strips(*stripe, targets);
  std::vector<uint32_t> wanted;
  for (Strip& strip : strips) {
    co_await read_what_it_holds(*stripe, strip);
    const uint32_t height = stripe->layout().height;
    for (const uint32_t block : block_run(strip.number * height, height)) {
      if (stripe->table->checksums[block] != Table::kZero) wanted.push_back(block);
    }
  }
  std::ranges::sort(wanted);
  wanted.erase(std::unique(wanted.begin(), wanted.end()), wanted.end());
  StripeFetch fetch = parts_.reader.fetch(stripe, std::move(visit.images));
  fetch.spread_work();
  TaskGroup fetching(parts_.context.runtime);
  fetching.start(fetch.get(wanted));
  Semaphore::Permit turn = co_await write_order_.acquire();
  co_await fetching.join();
  const bool complete = std::ranges::all_of(
      wanted, [&](uint32_t block) { return fetch.has(block) && !fetch.zero(block); });
  // This may salvage more, so it comes before the writes.
  if (!complete) co_await parts_.repair.review_losses(fetch);
  co_await write_strips(fetch, strips, std::move(turn));
  fetch.count_errors();
  if (complete) co_return parts_.damage.request_repair(number, fetch.damaged());
  // The repair cannot be left to the background. Once the gap is closed, salvage would take the old
  // bytes in the places that stayed unwritten for damaged copies of the lost blocks.
  const auto mended = co_await parts_.repair.repair_blocks(visit.change, fetch, fetch.damaged());
  lacked_room_ = lacked_room_ || lacked_room(mended);
}

}  // namespace nmraid
