#include "array/pool/jobs/metadata_check.h"

#include "array/pool/members/survey.h"

namespace nmraid {
namespace {

constexpr size_t kPagesCheckedAtOnce = 64;

}  // namespace

// Returns the pages of which the member has no good copy at `start`.
Task<std::vector<StripeMap::Page>> MetadataCheck::bad_pages(
    DriveRef drive, uint64_t start, const std::vector<StripeMap::Page>& pages) const {
  const Buffer blocks = Buffer::allocate(pages.size() * kBlockSize);
  IoBatch batch(parts_.context.runtime);
  for (size_t i = 0; i < pages.size(); ++i) {
    batch.read(*drive, start + pages[i].block, block_at(blocks, i));
  }
  co_await batch.wait();
  std::vector<StripeMap::Page> bad;
  for (size_t i = 0; i < pages.size() && drive->is_open(); ++i) {
    if (batch.error(i) != 0 || !matches_ref(block_at(blocks, i), pages[i].ref))
      bad.push_back(pages[i]);
  }
  co_return bad;
}

Task<> MetadataCheck::check_pages(MemberRef member, unsigned copy,
                                  std::vector<StripeMap::Page> pages, CheckMode mode,
                                  Findings& findings) const {
  const DriveRef drive = member->drive;
  if (!member->online()) co_return;
  const uint64_t start = parts_.context.geometry().map_start(copy);
  const auto bad = co_await bad_pages(drive, start, pages);
  findings.damaged += bad.size();
  for (size_t i = 0; i < bad.size() && mode != CheckMode::fill; ++i) {
    parts_.roster.count_error(*member, &MemberRecord::checksum_errors);
  }
  if (bad.empty() || mode == CheckMode::report) co_return;
  IoBatch writes(parts_.context.runtime);
  bool written = true;
  for (const StripeMap::Page& page : bad) {
    const Buffer good = co_await parts_.map.read_page(page);
    written = written && !good.empty();
    if (good.empty()) findings.unreadable_pages.push_back(page.block);
    if (!good.empty()) parts_.roster.write(writes, *member, start + page.block, {good});
  }
  co_await writes.wait();
  if (mode == CheckMode::fill) co_return;
  const auto still_bad = co_await bad_pages(drive, start, bad);
  findings.repaired += bad.size() - still_bad.size();
  if (written && !still_bad.empty()) note_failed_repair(*member, drive);
}

Task<> MetadataCheck::check_homes(std::vector<MemberRef> members, const MapHomes& homes,
                                  const std::vector<StripeMap::Page>& pages, CheckMode mode,
                                  Findings& findings) const {
  TaskGroup group(parts_.context.runtime);
  for (const MemberRef& member : members) {
    for (const unsigned copy : {0U, 1U}) {
      std::vector<StripeMap::Page> own = pages;
      std::erase_if(
          own, [&](StripeMap::Page page) { return !homes.has(member->seat, page.block, copy); });
      group.start(check_pages(member, copy, std::move(own), mode, findings));
    }
  }
  co_await group.join();
}

// How many of the member's labels and current manifests are bad, and where the labels are.
Task<std::pair<uint64_t, std::vector<uint64_t>>> MetadataCheck::inspect(MemberRef member) const {
  const auto places =
      Geometry::label_blocks(member->drive->device().size(), parts_.context.label.version);
  std::pair<uint64_t, std::vector<uint64_t>> found{2, {places.begin(), places.end()}};
  auto survey = co_await survey_drive(parts_.context.runtime, member->drive);
  if (survey && survey->label.member == member->uuid) {
    adopt_label(*survey, parts_.context.label);
    found.second = survey->bad_labels;
    if (survey->manifest && !parts_.manifest.newer_than(*survey->manifest)) {
      found.first = survey->bad_manifests;
    }
  }
  if (member->spare()) found.first = 0;
  found.first += found.second.size();
  co_return found;
}

// Mends the labels only. Adds the member to `damaged`, with how much is, when anything is.
Task<> MetadataCheck::check_records(MemberRef member, CheckMode mode,
                                    std::vector<std::pair<MemberRef, uint64_t>>& damaged) const {
  if (!member->drive) co_return;
  const auto [count, labels] = co_await inspect(member);
  if (count == 0 || !member->drive || parts_.condition.stopped()) co_return;
  damaged.emplace_back(member, count);
  parts_.roster.count_error(*member, &MemberRecord::checksum_errors);
  if (mode == CheckMode::report) co_return;
  Label label = parts_.context.label;
  label.member = member->uuid;
  // A failure drops the member.
  static_cast<void>(co_await write_labels(parts_.context.runtime, member->drive, label, labels));
}

void MetadataCheck::note_failed_repair(Member& member, const DriveRef& drive) const {
  if (member.drive != drive || parts_.condition.stopped()) return;
  parts_.roster.count_error(member, &MemberRecord::checksum_errors, MemberDamage::unrepairable);
}

Task<Findings> MetadataCheck::check_map(std::vector<MemberRef> members, CheckMode mode) const {
  Findings findings;
  for (uint64_t cursor = 0; !parts_.condition.stopped();) {
    co_await yield(parts_.context.runtime);
    // A checkpoint would change the references.
    const auto lock = co_await parts_.journal.lock();
    const auto pages = parts_.map.next_pages(cursor, kPagesCheckedAtOnce);
    if (pages.empty()) break;
    co_await check_homes(members, parts_.manifest.map_homes, pages, mode, findings);
  }
  co_return findings;
}

Task<Status> MetadataCheck::fill_map(std::vector<MemberRef> members) const {
  const Findings findings = co_await check_map(std::move(members), CheckMode::fill);
  if (findings.unreadable_pages.empty() || parts_.condition.stopped()) co_return Status();
  const auto lock = co_await parts_.journal.lock();
  bool restored = true;
  for (const uint64_t block : findings.unreadable_pages) {
    restored = parts_.map.rewrite_from_memory(block) && restored;
  }
  co_await parts_.journal.checkpoint(lock);
  if (restored) co_return Status();
  co_return fail(Errc::io,
                 "no member here can read part of the map; bring back the members that are away");
}

Task<> MetadataCheck::move_map_on() const {
  const auto lock = co_await parts_.journal.lock();
  MapHomes homes = parts_.map.wanted_homes();
  uint64_t& cursor = parts_.map.cursor_toward(homes);
  const auto pages = parts_.map.next_pages(cursor, kPagesCheckedAtOnce);
  Findings findings;
  // While every member has every page, there is nothing to copy.
  if (!pages.empty() && !parts_.manifest.map_homes.everywhere()) {
    co_return co_await check_homes(parts_.roster.members(), homes, pages, CheckMode::fill,
                                   findings);
  }
  cursor = 0;
  co_await parts_.roster.flush_all();
  if (parts_.condition.stopped()) co_return;
  const edit::MoveMap moved{std::move(homes)};
  co_await parts_.keeper.apply(moved, lock);
}

Task<Findings> MetadataCheck::check_member_records(CheckMode mode) const {
  Findings findings;
  const auto lock = co_await parts_.journal.lock();
  const std::vector<MemberRef> members = parts_.roster.members();
  std::vector<std::pair<MemberRef, uint64_t>> damaged;
  TaskGroup group(parts_.context.runtime);
  for (const MemberRef& member : members) group.start(check_records(member, mode, damaged));
  co_await group.join();
  for (const auto& [member, count] : damaged) findings.damaged += count;
  if (mode == CheckMode::report) co_return findings;
  // Both sides, since damage to the older one cannot be told from a write that was cut short.
  co_await parts_.keeper.publish(lock);
  co_await parts_.keeper.publish(lock);
  for (const auto& [member, before] : damaged) {
    if (!member->drive) continue;
    const DriveRef drive = member->drive;
    const auto after = co_await inspect(member);
    if (after.first > 0) note_failed_repair(*member, drive);
    findings.repaired += beyond(before, after.first);
  }
  co_return findings;
}

}  // namespace nmraid
