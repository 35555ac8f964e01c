#include "backup/service/walk.h"

#include <algorithm>

#include "backup/service/notes.h"
#include "base/checksum.h"

namespace nmraid::backup {
namespace {

// It leaves room in a batch for the extents that blocks of zeros add.
constexpr size_t kMaxPieces = 1024;
// Reading so little costs no more than asking whether it is a hole.
constexpr uint64_t kShortRange = 16 * kKiB;
constexpr Duration kPauseForAWrite = std::chrono::milliseconds(20);

Task<> read_into(Volume& contents, ByteRange range, uint8_t* target, Semaphore::Permit permit,
                 Status& outcome) {
  const Result<Buffers> data = co_await contents.read(range);
  permit.release();
  if (data) {
    gather(*data, target);
  } else {
    outcome = data.error();
  }
}

// Our reads go ahead of the sweep that a write waits for. A far longer wait has another cause.
bool holds_up_a_write(const Site& site) {
  using namespace std::chrono_literals;
  const Duration wait = site.volumes->write_wait();
  return wait > 400ms && wait < 3s;
}

}  // namespace

Task<Result<Extents>> Walk::next() {
  Extents batch;
  uint64_t room = kMaxBatchData;
  while (room > 0 && batch.size() < kMaxPieces) {
    if (pieces_.empty()) {
      if (ranges_.empty() && unasked_.length == 0) break;
      Task<Status> search = ranges_.empty() ? find_ranges() : find_holes();
      const Status found = co_await std::move(search);
      if (!found) co_return found.error();
      continue;
    }
    Extent& piece = pieces_.front();
    const uint64_t length = piece.zeros ? piece.length : std::min(piece.length, room);
    add_extent(batch, {piece.offset, length, piece.zeros});
    if (!piece.zeros) room -= length;
    piece.offset += length;
    piece.length -= length;
    if (piece.length == 0) pieces_.pop_front();
  }
  co_return batch;
}

Task<Status> Walk::find_ranges() {
  if (!interval_) {
    ranges_.push_back(std::exchange(unasked_, {}));
    co_return Status();
  }
  co_await yield(*site_->loop);
  // Marks may be renamed while the walk goes on.
  const Result<VolumeInfo> volume = site_->find(interval_->volume_id);
  if (!volume) co_return volume.error();
  const MarkInfo* since = find_mark(*volume, interval_->since);
  const MarkInfo* until = interval_->until ? find_mark(*volume, *interval_->until) : nullptr;
  if (since == nullptr || (interval_->until && until == nullptr)) {
    co_return fail(Errc::not_found, "a snapshot of {} was destroyed meanwhile", volume->name);
  }
  // What the volume has grown by is new, whether or not it was written.
  if (unasked_.offset >= since->size) {
    interval_.reset();
    co_return Status();
  }
  const ByteRange asked{unasked_.offset, std::min(unasked_.end(), since->size) - unasked_.offset};
  const VolumeName start{volume->name, since->name};
  const std::string last = until != nullptr ? until->name : "";
  const Result<ChangedRanges> changed = co_await site_->volumes->changed(start, last, asked);
  if (!changed) co_return changed.error();
  const uint64_t end = std::min(changed->end, asked.end());
  for (const ByteRange& range : changed->ranges) {
    const uint64_t from = std::max(range.offset, asked.offset), to = std::min(range.end(), end);
    if (from < to) ranges_.push_back({from, to - from});
  }
  unasked_ = {end, unasked_.end() - end};
  co_return Status();
}

Task<Status> Walk::find_holes() {
  ByteRange range = ranges_.front();
  ranges_.pop_front();
  if (range.length <= kShortRange) {
    pieces_.push_back({range.offset, range.length, false});
    co_return Status();
  }
  co_await yield(*site_->loop);
  const Result<std::vector<Volume::Extent>> found = co_await contents_->extents(range);
  if (!found) co_return found.error();
  for (const Volume::Extent& extent : *found) {
    const uint64_t length = std::min(extent.length, range.length);
    if (length > 0) pieces_.push_back({range.offset, length, extent.hole});
    range = {range.offset + length, range.length - length};
  }
  if (range.length > 0) ranges_.push_front(range);
  co_return Status();
}

Task<Result<Buffer>> load(const Site& site, Volume& contents, const Extents& extents,
                          Semaphore& reads) {
  while (holds_up_a_write(site)) co_await sleep_for(*site.loop, kPauseForAWrite);
  const Buffer data = Buffer::allocate(data_in(extents));
  uint8_t* target = data.data();
  Status outcome;
  TaskGroup readers(*site.loop);
  for (const Extent& extent : extents) {
    if (extent.zeros || !outcome) continue;
    Semaphore::Permit permit = co_await reads.acquire();
    readers.start(read_into(contents, extent.range(), target, std::move(permit), outcome));
    target += extent.length;
  }
  co_await readers.join();
  if (!outcome) co_return outcome.error();
  co_return data;
}

Task<Result<bool>> reads_as_zeros(const Site& site, Volume& contents, ByteRange range) {
  Walk walk(site, contents, range);
  Semaphore reads(*site.loop, kRequestsAtOnce);
  for (;;) {
    const Result<Extents> extents = co_await walk.next();
    if (!extents) co_return extents.error();
    if (extents->empty()) co_return true;
    const Result<Buffer> data = co_await load(site, contents, *extents, reads);
    if (!data) co_return data.error();
    if (!data->empty() && !all_zeros(data->span())) co_return false;
  }
}

Task<Result<bool>> fits_digest(const Site& site, Volume& contents, const Digest& digest) {
  Semaphore reads(*site.loop, kRequestsAtOnce);
  const Result<Buffer> data = co_await load(site, contents, digest.extents, reads);
  if (!data) co_return data.error();
  if (hash64(data->span()) != digest.hash) co_return false;
  for (const Extent& extent : digest.extents) {
    if (!extent.zeros) continue;
    const Result<bool> zeros = co_await reads_as_zeros(site, contents, extent.range());
    if (!zeros || !*zeros) co_return zeros;
  }
  co_return true;
}

Task<Result<bool>> written_since(const Site& site, const VolumeInfo& volume, const MarkInfo& mark) {
  if (volume.size != mark.size) co_return true;
  const VolumeName since{volume.name, mark.name};
  for (uint64_t offset = 0; offset < volume.size;) {
    const ByteRange rest{offset, volume.size - offset};
    const Result<ChangedRanges> changed = co_await site.volumes->changed(since, "", rest);
    if (!changed) co_return changed.error();
    if (!changed->ranges.empty()) co_return true;
    offset = changed->end;
    co_await yield(*site.loop);
  }
  co_return false;
}

Task<Result<bool>> reads_as(const Site& site, const VolumeInfo& volume, const MarkInfo& mark) {
  const Result<bool> written = co_await written_since(site, volume, mark);
  if (!written) co_return written;
  if (!*written || mark.bookmark || volume.size != mark.size) co_return !*written;

  const Result<std::shared_ptr<Volume>> present = site.volumes->open({volume.name});
  if (!present) co_return present.error();
  const Result<std::shared_ptr<Volume>> past = site.volumes->open({volume.name, mark.name});
  if (!past) co_return past.error();
  Walk walk(site, **past, {0, mark.size}, Interval{volume.id, identity_of(mark)});
  Semaphore reads(*site.loop, kRequestsAtOnce);
  for (;;) {
    const Result<Extents> extents = co_await walk.next();
    if (!extents) co_return extents.error();
    if (extents->empty()) co_return true;
    const Result<Buffer> data = co_await load(site, **past, *extents, reads);
    if (!data) co_return data.error();
    const Digest digest{*extents, hash64(data->span())};
    const Result<bool> fits = co_await fits_digest(site, **present, digest);
    if (!fits || !*fits) co_return fits;
  }
}

}  // namespace nmraid::backup
