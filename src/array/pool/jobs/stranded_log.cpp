// The stripes concerned are those that the member's own commit headers patch. It may lack the last
// header, so the journal has checked the rows of that commit, and listed what was lost of them.
//
// Invariant: a block is written only where the member has missed its stripe, so that it is a last
// resort, and only if it has the checksum that the stripe's table now asks for.

#include "array/pool/jobs/stranded_log.h"

#include <map>
#include <set>

#include "base/checksum.h"

namespace nmraid {

namespace {

constexpr uint32_t kLogBlocksAtOnce = 256;
constexpr size_t kStripesRescuedAtOnce = 16;

}  // namespace

Task<std::set<uint64_t>> StrandedLog::patched_stripes(const Survey& survey) const {
  const Manifest& own = *survey.manifest;
  const LogAreas areas = own.log_areas(parts_.context.geometry());
  std::set<uint64_t> stripes;
  Buffers pages;
  for (uint32_t position = 0; position < areas.header_blocks; ++position) {
    pages.push_back(co_await read_leniently(parts_.context.runtime, survey.drive,
                                            areas.header_start(0) + position, 1));
    if (!commit_of_page(pages.back(), parts_.context.array(), own.checkpoint.log_id, position))
      break;
    if (pages.size() < record_pages(pages.front())) continue;
    const auto commit =
        decode_commit(parts_.context.geometry(), std::exchange(pages, {}), own.format());
    if (!commit) break;
    for (const StripeChange& change : commit->changes) {
      if (!change.in_redo_log.empty()) stripes.insert(change.stripe);
    }
  }
  co_return stripes;
}

Task<StrandedLog::LogIndex> StrandedLog::index_redo_log(DriveRef drive, LogAreas areas) const {
  LogIndex index;
  for (uint32_t at = 0; at < areas.redo_blocks; at += kLogBlocksAtOnce) {
    const uint32_t count = std::min(kLogBlocksAtOnce, areas.redo_blocks - at);
    const Buffer blocks =
        co_await read_leniently(parts_.context.runtime, drive, areas.redo_start() + at, count);
    for (uint32_t i = 0; i < count; ++i)
      index[block_checksum(blocks.data() + i * kBlockSize)] = at + i;
  }
  co_return index;
}

Task<> StrandedLog::rescue_stripe(const Member& member, DriveRef drive, uint64_t log_start,
                                  const LogIndex& index, uint64_t number) const {
  Runtime& runtime = parts_.context.runtime;
  const StripeRef stripe = co_await parts_.versions.get(number);
  if (!stripe || !stripe->table || !member.missed(number, stripe->entry)) co_return;
  for (uint32_t block = 0; block < stripe->layout().stored_blocks(); ++block) {
    const uint32_t checksum = stripe->table->checksums[block];
    if (stripe->slot->seat_of(block) != member.seat || !index.contains(checksum)) continue;
    const Buffer home = co_await read_leniently(runtime, drive, stripe->slot->home(block), 1);
    if (block_checksum(home.data()) == checksum) continue;
    const Buffer logged =
        co_await read_leniently(runtime, drive, log_start + index.at(checksum), 1);
    if (block_checksum(logged.data()) != checksum || parts_.condition.stopped()) continue;
    IoBatch batch(runtime);
    batch.give_up_without_room();
    batch.write(*drive, stripe->slot->home(block), {logged});
    co_await batch.wait();
  }
}

Task<> StrandedLog::rescue_stranded_log(MemberRef member, const Survey& survey) const {
  if (!survey.manifest || member->spare()) co_return;
  std::set<uint64_t> stripes = co_await patched_stripes(survey);
  const uint64_t stripe_size = parts_.context.geometry().stripe_size();
  for (const ByteRange lost : parts_.damage.lost().ranges()) {
    for (uint64_t at = lost.offset / stripe_size; at * stripe_size < lost.end(); ++at)
      stripes.insert(at);
  }
  if (stripes.empty()) co_return;
  const LogAreas areas = survey.manifest->log_areas(parts_.context.geometry());
  const LogIndex index = co_await index_redo_log(survey.drive, areas);
  TaskGroup group(parts_.context.runtime);
  for (const uint64_t number : stripes) {
    group.start(rescue_stripe(*member, survey.drive, areas.redo_start(), index, number));
    co_await group.join(kStripesRescuedAtOnce);
  }
  co_await group.join();
  // A failure has closed the drive.
  IoBatch none(parts_.context.runtime);
  if (!parts_.condition.stopped()) static_cast<void>(co_await finish_writes(none, survey.drive));
}

}  // namespace nmraid
