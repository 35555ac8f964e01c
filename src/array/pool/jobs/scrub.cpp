#include "array/pool/jobs/scrub.h"

#include <algorithm>

#include "array/pool/members/health.h"
#include "array/pool/stripes/row_check.h"
#include "array/pool/stripes/stripe_repair.h"
#include "array/pool/stripes/stripe_transaction.h"
#include "array/pool/stripes/stripe_writer.h"
#include "base/checksum.h"

namespace nmraid {
namespace {

uint32_t bad_table_blocks(const Uuid& array, const Stripe& stripe, uint32_t strip,
                          const Buffer& blocks) {
  uint32_t bad = 0;
  for (uint32_t i = 0; i < stripe.layout().table_blocks; ++i) {
    const uint32_t page = stripe.layout().table_page_at(strip, i);
    if (!is_table_page(block_at(blocks, i), array, page, stripe.entry.table_hash)) {
      ++bad;
    }
  }
  return bad;
}

}  // namespace

// No rebuild runs during a step, so a member that was away for a moment still has its gap.
void Scrub::note_unchecked_members() {
  for (const MemberRef& member : parts_.roster.members()) {
    ScrubVerdict& verdict = member->health.verdict;
    const bool checked = member->spare() ? member->drive != nullptr : member->complete();
    if (!checked) verdict = std::max(verdict, ScrubVerdict::unchecked);
  }
}

Task<> Scrub::finish() {
  // So that repairs are home, and flushed there, when the scrub is reported.
  static_cast<void>(co_await parts_.journal.checkpoint());
  note_unchecked_members();
  for (const MemberRef& member : parts_.roster.members())
    apply_verdict(member->health, state_.dry_run);
  static_cast<void>(co_await parts_.journal.apply(edit::EndScrub{}));
}

Status Scrub::outcome() const {
  std::string culprits;
  for (const MemberRef& member : parts_.roster.members()) {
    const MemberHealth& health = member->health;
    if (health.verdict == ScrubVerdict::damaged && health.damage == MemberDamage::unrepairable) {
      culprits += (culprits.empty() ? "" : ", ") + member->title();
    }
  }
  if (state_.dry_run || culprits.empty()) return {};
  return fail(Errc::corrupt, "repairs do not read back from {}", culprits);
}

Job::Progress Scrub::progress() const {
  return {divide_up(state_.scrub.checked, parts_.context.geometry().stripe_size()),
          parts_.space.used_slots()};
}

Task<> Scrub::save() {
  static_cast<void>(co_await parts_.journal.save());
}

Task<Findings> Scrub::check_metadata() {
  const CheckMode mode = state_.dry_run ? CheckMode::report : CheckMode::repair;
  // This leaves nothing in the log to check.
  static_cast<void>(co_await parts_.journal.checkpoint());
  std::vector<MemberRef> complete = parts_.roster.members();
  std::erase_if(complete, [](const MemberRef& member) { return !member->gaps.empty(); });
  const Findings map = co_await parts_.metadata.check_map(std::move(complete), mode);
  const Findings records = co_await parts_.metadata.check_member_records(mode);
  co_return Findings{map.damaged + records.damaged, map.repaired + records.repaired};
}

Task<Result<size_t>> Scrub::step(size_t limit) {
  Findings findings;
  uint64_t cursor = state_.scrub_cursor;
  if (cursor == 0) {
    // One of them may be handing a slot to a stripe that the map does not show yet.
    co_await parts_.gate.wait_for_changes();
    findings = co_await check_metadata();
  }
  const auto stripes = co_await parts_.map.next_written(cursor, kAllStripes, limit);
  if (!stripes) co_return stripes.error();
  const StripeWork check = [&](uint64_t stripe) { return check_stripe(stripe, findings); };
  co_await work_on_stripes(parts_.context.runtime, *stripes, check);
  note_unchecked_members();
  if (std::exchange(lacked_room_, false)) {
    co_await sleep_for(parts_.context.runtime, kPauseWithoutRoom);
    co_return 0;
  }

  ScrubRecord found{.damaged_blocks = findings.damaged, .repaired_blocks = findings.repaired};
  for (const uint64_t stripe : *stripes)
    found.checked += parts_.reservations.range_of(stripe).length;
  parts_.keeper.apply(edit::AdvanceScrub{cursor, found});
  if (cursor == kAllStripes) co_await finish();
  co_return stripes->size();
}

Task<> Scrub::check_tables(const Stripe& stripe, const std::vector<StripImage>& images,
                           Findings& findings) {
  const StripeLayout& layout = stripe.layout();
  Runtime& runtime = parts_.context.runtime;
  for (uint32_t strip = 0; strip < layout.width(); ++strip) {
    const uint64_t start = stripe.slot->strip_start(strip);
    const std::vector<MemberRef> members = parts_.roster.members_of(stripe.slot->seat(strip));
    for (const MemberRef& member : members) {
      const DriveRef drive = member->drive;
      if (!member->online() || member->missed(stripe.number, stripe.entry)) continue;
      const auto image = std::ranges::find(images, member, &StripImage::member);
      Buffer blocks = image == images.end() ? Buffer() : image->blocks;
      if (blocks.empty())
        blocks = co_await read_leniently(runtime, drive, start, layout.table_blocks);
      const uint32_t bad = bad_table_blocks(parts_.context.array(), stripe, strip, blocks);
      if (bad == 0 || !drive->is_open()) continue;
      findings.damaged += bad;
      parts_.roster.count_error(*member, &MemberRecord::checksum_errors,
                                state_.dry_run ? MemberDamage::found : MemberDamage::none);
      if (state_.dry_run) continue;
      const Buffer table =
          encode_table(parts_.context.array(), *stripe.table, stripe.entry.table_hash);
      IoBatch batch(runtime);
      parts_.roster.write(batch, *member, start, table_blocks_of(layout, table, strip));
      co_await batch.wait();
      blocks = co_await read_leniently(runtime, drive, start, layout.table_blocks);
      const uint32_t still_bad = bad_table_blocks(parts_.context.array(), stripe, strip, blocks);
      findings.repaired += beyond(bad, still_bad);
      if (still_bad > 0) parts_.metadata.note_failed_repair(*member, drive);
    }
  }
}

Task<> Scrub::mend_rows(StripeTransaction& change, uint64_t number, std::vector<BlockWrite> writes,
                        Findings& findings) {
  log_warning("{} blocks of stripe {} disagreed with the rest of their rows", writes.size(),
              number);
  findings.damaged += writes.size();
  const StripeRef stripe = co_await parts_.versions.get(number);
  if (state_.dry_run || !stripe || !stripe->table) co_return;
  Patch patch{*stripe->table, writes, {}};
  for (const auto& [block, bytes] : writes)
    patch.table.checksums[block] = block_checksum(bytes.data());
  const Status status = co_await commit_patch(change, stripe, std::move(patch));
  if (status) findings.repaired += writes.size();
  lacked_room_ = lacked_room_ || lacked_room(status);
}

Task<> Scrub::check_stripe(uint64_t number, Findings& findings) {
  const ReadAhead::Choice all_strips = [&](const Stripe& outline) {
    return whole_strips(parts_.roster, outline, outline.layout().width());
  };
  StripeVisit visit = co_await parts_.writer.visit(number, all_strips);
  if (!parts_.writer.has_blocks(number, visit)) co_return;
  const StripeRef& stripe = visit.stripe;
  if (visit.images.empty()) {
    visit.images = all_strips(*stripe);
    co_await read_images(parts_.context.runtime, *stripe->slot, visit.images, Patience::wait);
  }
  if (visit.table_at_home) co_await check_tables(*stripe, visit.images, findings);

  const std::vector<uint32_t> stored = block_run(0, stripe->layout().stored_blocks());
  StripeFetch fetch = parts_.reader.fetch(stripe, std::move(visit.images));
  co_await fetch.read_stored(stored);
  co_await parts_.repair.review_losses(fetch);
  findings.damaged += fetch.damaged().size();
  std::vector<BlockWrite> wrong = find_disagreeing_blocks(fetch);
  const bool repairs = wrong.empty() && !state_.dry_run;
  fetch.count_errors(repairs ? MemberDamage::none : MemberDamage::found);
  if (!wrong.empty()) {
    // The next scrub mends any other damage, against rows that agree.
    co_await mend_rows(visit.change, number, std::move(wrong), findings);
  } else if (repairs) {
    const auto mended = co_await parts_.repair.repair_blocks(visit.change, fetch, stored);
    if (mended) findings.repaired += *mended;
    lacked_room_ = lacked_room_ || lacked_room(mended);
  }
}

}  // namespace nmraid
