#include "backup/service/receiver.h"

#include <algorithm>

#include "backup/service/anchors.h"
#include "backup/service/target.h"
#include "backup/service/walk.h"
#include "base/log.h"

namespace nmraid::backup {
namespace {

constexpr uint64_t kCheckpointEvery = 32 * kMiB;
constexpr uint64_t kBytesInFlight = 8 * kMiB;

// Whether `contents` fits the digest in `frame`. If not, the error is `corrupt`.
Task<Status> check_digest(const Site& site, Volume& contents, Frame frame) {
  const Result<Digest> digest = decode<Digest>(frame);
  if (!digest) co_return digest.error();
  if (Status sound = check_extents(digest->extents, contents.size()); !sound) co_return sound;
  const Result<bool> fits = co_await fits_digest(site, contents, *digest);
  if (!fits) co_return fits.error();
  if (*fits) co_return Status();
  co_return fail(Errc::corrupt,
                 "the copy differs from the source between the offsets {} and {}; scrub both "
                 "arrays, and test both hosts' memory",
                 digest->extents.front().offset, digest->extents.back().end());
}

// Writes the frames of one stream to a target that is prepared.
class StreamWriter {
 public:
  StreamWriter(const Site& site, uint32_t volume_id, std::shared_ptr<Volume> contents,
               const Receive& receive)
      : site_(&site),
        volume_id_(volume_id),
        contents_(std::move(contents)),
        receive_(&receive),
        position_(receive.offset),
        in_flight_(*site.loop, kBytesInFlight),
        writers_(*site.loop) {}

  // Up to the End. When it returns, no write is under way.
  Task<Status> take_all(Channel& channel) {
    Status outcome;
    for (bool ended = false; outcome && !ended;) {
      const Result<Frame> frame = co_await channel.read();
      if (!frame) {
        outcome = frame.error();
        break;
      }
      ended = frame->type == FrameType::end;
      outcome = co_await take(*frame);
    }
    // A cut link need not cost what has arrived.
    if (!outcome && outcome.error().code == Errc::gone && receive_->resumable) {
      static_cast<void>(co_await checkpoint());
    }
    co_await writers_.join();
    co_return outcome;
  }

 private:
  Task<Status> take(Frame frame) {
    if (frame.type == FrameType::changes && !checking_) co_return co_await take_changes(frame);
    if (!std::exchange(checking_, true)) {
      const Status saved = co_await checkpoint();
      if (!saved) co_return saved;
    }
    if (frame.type == FrameType::digest) co_return co_await check_digest(*site_, *contents_, frame);
    const Result<End> end = decode<End>(frame);
    co_return end && end->data_bytes == data_bytes_ ? Status() : unexpected_frame(frame);
  }

  Task<Status> take_changes(Frame frame) {
    const Result<Batch> batch = decode_batch(frame, receive_->header.size);
    if (!batch) co_return batch.error();
    if (batch->extents.front().offset < position_) {
      if (!receive_->by_name) co_return unexpected_frame(frame);
      co_await writers_.join();
    }
    const bool blank = !receive_->header.incremental() && !receive_->by_name;
    size_t taken = 0;
    for (const Extent& extent : batch->extents) {
      if (extent.zeros && blank) continue;
      const Buffer data = batch->data.slice(taken, extent.zeros ? 0 : extent.length);
      taken += data.size();
      const uint64_t weight = std::max<uint64_t>(data.size(), kBytesInFlight / kRequestsAtOnce);
      Semaphore::Permit permit = co_await in_flight_.acquire(weight);
      if (!written_) co_return written_;
      writers_.start(write(extent, data, std::move(permit)));
    }
    position_ = batch->extents.back().end();
    data_bytes_ += taken;
    unsaved_ += taken;
    if (!receive_->resumable || unsaved_ < kCheckpointEvery) co_return Status();
    co_return co_await checkpoint();
  }

  Task<> write(Extent extent, Buffer data, Semaphore::Permit permit) {
    Task<Status> request = extent.zeros ? contents_->zero(extent.range(), Volume::Zeroing::release)
                                        : contents_->write(extent.offset, data);
    const Status done = co_await std::move(request);
    if (!done) written_ = done;
    permit.release();
  }

  // The flush comes first, or a power cut could leave a hole before the offset.
  Task<Status> checkpoint() {
    co_await writers_.join();
    if (written_) written_ = co_await contents_->flush();
    if (!written_ || !receive_->resumable || std::exchange(unsaved_, 0) == 0) co_return written_;
    const Result<VolumeInfo> volume = site_->find(volume_id_);
    if (!volume) co_return volume.error();
    Receiving receiving = Receiving::of(*volume).value_or(Receiving());
    receiving.offset = position_ / kBlockSize * kBlockSize;
    co_return co_await store_receiving(*site_, volume->name, receiving);
  }

  const Site* site_;
  uint32_t volume_id_;
  std::shared_ptr<Volume> contents_;
  const Receive* receive_;
  // Where the last batch ended.
  uint64_t position_;
  uint64_t data_bytes_ = 0;
  uint64_t unsaved_ = 0;
  // The changes are over.
  bool checking_ = false;
  // The first failure sticks.
  Status written_;
  Semaphore in_flight_;
  TaskGroup writers_;
};

// An rbd stream lacks what a snapshot here needs.
Status complete_header(const Site& site, Receive& receive) {
  Header& header = receive.header;
  if (Status sound = check_header(header); !sound) return sound;
  if (!receive.by_name) {
    const bool sound = header.uuid != Uuid{} && header.size % kBlockSize == 0 &&
                       header.incremental() == (header.since_uuid != Uuid{});
    return sound ? Status() : fail(Errc::corrupt, "the stream's header contradicts itself");
  }
  site.loop->fill_random(header.uuid);
  header.unix_seconds = site.loop->unix_seconds();
  header.size = round_up(header.size, kBlockSize);
  if (header.name.empty()) header.name = "rbd-" + time_stamp(header.unix_seconds);
  return {};
}

Task<Status> write_stream(const Site& site, Channel& channel, uint32_t id, const Receive& receive) {
  const Result<VolumeInfo> volume = site.find(id);
  if (!volume) co_return volume.error();
  auto contents = site.volumes->open({volume->name}, Volumes::Access::always_writable);
  if (!contents) co_return contents.error();
  const Ok ok;
  const Status ready = co_await channel.say(ok);
  if (!ready) co_return ready;
  StreamWriter writer(site, id, std::move(*contents), receive);
  co_return co_await writer.take_all(channel);
}

// The snapshot and the end of the receive are one commit.
Task<Result<std::string>> seal_target(const Site& site, VolumeInfo volume, Header header) {
  const uint64_t now = site.loop->unix_seconds();
  NewMark mark{.name = {volume.name, free_mark_name(volume, header.name)},
               .uuid = header.uuid,
               .unix_seconds = header.unix_seconds,
               .notes = {{kArrivedKey, std::to_string(now)}},
               .volume_notes = {{kReceivingKey, ""}, {kReceivedKey, tag_of(header.uuid)}}};
  if (header.scheduled) mark.notes[kScheduledKey] = "1";
  const std::vector<NewMark> marks = {mark};
  const Status taken = co_await site.volumes->mark(marks);
  if (!taken) co_return taken.error();
  co_return mark.name.mark;
}

}  // namespace

Task<Result<std::string>> receive_stream(const Site& site, Channel& channel, std::string volume,
                                         Receive receive) {
  if (Status sound = complete_header(site, receive); !sound) co_return sound.error();
  const Result<uint32_t> id = co_await prepare_target(site, volume, receive);
  if (!id) co_return id.error();
  const Status written = co_await write_stream(site, channel, *id, receive);
  const Result<VolumeInfo> target = site.find(*id);
  if (!target) co_return target.error();
  if (written) co_return co_await seal_target(site, *target, receive.header);
  if (!receive.resumable || written.error().code == Errc::corrupt) {
    const Status undone = co_await abort_receive(site, target->name);
    if (!undone) log_warning("{} stays shut: {}", target->name, undone.error().message);
  }
  co_return written.error();
}

Task<Status> compare_snapshot(const Site& site, Channel& channel, VolumeInfo volume, Uuid uuid) {
  const MarkInfo* mark = find_mark(volume, uuid);
  if (mark == nullptr || mark->bookmark) {
    co_return fail(Errc::not_found, "{} no longer has the data of the snapshot to compare",
                   site.whole(volume.name));
  }
  const Result<std::shared_ptr<Volume>> snapshot = site.volumes->open({volume.name, mark->name});
  if (!snapshot) co_return snapshot.error();
  const Ok ok;
  Status equal = co_await channel.say(ok);
  while (equal) {
    const Result<Frame> frame = co_await channel.read();
    if (!frame) co_return frame.error();
    if (frame->type == FrameType::end) break;
    equal = co_await check_digest(site, **snapshot, *frame);
  }
  co_return equal;
}

}  // namespace nmraid::backup
