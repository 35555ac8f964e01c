#include "backup/service/sender.h"

#include <deque>

#include "backup/service/anchors.h"
#include "backup/service/notes.h"
#include "backup/service/walk.h"
#include "base/checksum.h"
#include "base/log.h"

namespace nmraid::backup {
namespace {

constexpr size_t kBatchesAhead = 8;

// Reads several batches at once, and writes their frames in order.
class FramePump {
 public:
  FramePump(const Site& site, Channel& channel, Volume& snapshot, FrameType type, bool compress)
      : site_(&site),
        channel_(&channel),
        snapshot_(&snapshot),
        type_(type),
        compress_(compress),
        reads_(*site.loop, kRequestsAtOnce),
        loaders_(*site.loop),
        loaded_(*site.loop) {}

  // Returns the bytes of data.
  Task<Result<uint64_t>> run(Walk walk) {
    Status outcome;
    while (outcome) {
      Result<Extents> extents = co_await walk.next();
      if (!extents) outcome = extents.error();
      if (!extents || extents->empty()) break;
      loaders_.start(prepare(std::move(*extents), queue_.emplace_back()));
      if (queue_.size() == kBatchesAhead) outcome = co_await write_oldest();
    }
    while (outcome && !queue_.empty()) outcome = co_await write_oldest();
    co_await loaders_.join();
    if (!outcome) co_return outcome.error();
    co_return data_bytes_;
  }

 private:
  using Slot = std::optional<Result<Frame>>;

  Task<> prepare(Extents extents, Slot& slot) {
    const Result<Buffer> data = co_await load(*site_, *snapshot_, extents, reads_);
    if (data) {
      Frame frame;
      size_t size = 0;
      const Runtime::Callback pack = [&] {
        if (type_ == FrameType::digest) {
          frame = encode(Digest{extents, hash64(data->span())});
          return;
        }
        const Batch batch = without_zero_blocks({extents, *data});
        size = batch.data.size();
        frame = encode_batch(batch, compress_);
      };
      co_await offload(*site_->loop, pack);
      data_bytes_ += size;
      slot.emplace(std::move(frame));
    } else {
      slot.emplace(data.error());
    }
    loaded_.notify();
  }

  Task<Status> write_oldest() {
    while (!queue_.front()) co_await loaded_.wait();
    const Result<Frame> frame = std::move(*queue_.front());
    queue_.pop_front();
    if (!frame) co_return frame.error();
    co_return co_await channel_->write(*frame);
  }

  const Site* site_;
  Channel* channel_;
  Volume* snapshot_;
  FrameType type_;
  bool compress_;
  Semaphore reads_;
  TaskGroup loaders_;
  Signal loaded_;
  std::deque<Slot> queue_;
  uint64_t data_bytes_ = 0;
};

Task<Result<uint64_t>> estimate_data(Walk walk) {
  for (uint64_t bytes = 0;;) {
    const Result<Extents> extents = co_await walk.next();
    if (!extents) co_return extents.error();
    if (extents->empty()) co_return bytes;
    bytes += data_in(*extents);
  }
}

Result<Header> header_for(const Site& site, const VolumeInfo& volume, const Send& send) {
  const MarkInfo* mark = find_mark(volume, send.uuid);
  const MarkInfo* since = find_mark(volume, send.since);
  if (mark == nullptr || (since == nullptr && send.since != Uuid{})) {
    return fail(Errc::not_found, "a snapshot of {} was destroyed meanwhile; run the command again",
                site.whole(volume.name));
  }
  const std::string name = site.whole(volume.name, mark->name);
  if (mark->bookmark) {
    return fail(Errc::invalid, "{} is a bookmark, and has no data; name a snapshot", name);
  }
  if (since != nullptr && since >= mark) {
    return fail(Errc::invalid, "'{}' is not older than {}; start from an earlier snapshot",
                since->name, name);
  }
  if (send.offset > mark->size || send.offset % kBlockSize != 0) {
    return fail(Errc::invalid, "a stream of {} cannot go on at {}", name, send.offset);
  }
  return Header{.uuid = send.uuid,
                .since_uuid = send.since,
                .size = mark->size,
                .unix_seconds = mark->unix_seconds,
                .sector_size = volume.settings.sector_size,
                .scheduled = mark->notes.contains(kScheduledKey),
                .hide_contents = volume.settings.notes.contains(kHideContentsKey),
                .name = mark->name,
                .since_name = since != nullptr ? since->name : ""};
}

// An array that is full or read-only must still give up its data, so a failure only warns.
Task<> store_source_notes(const Site& site, std::string volume, Notes notes) {
  const VolumeChange change{.notes = std::move(notes)};
  const Status stored = co_await site.volumes->set(volume, change);
  if (!stored) {
    log_warning("cannot record what the next sync of {} needs: {}", volume, stored.error().message);
  }
}

}  // namespace

Task<Status> send_stream(const Site& site, Channel& channel, VolumeInfo volume, Send send) {
  const Result<Header> header = header_for(site, volume, send);
  if (!header) co_return header.error();
  const Result<std::shared_ptr<Volume>> snapshot = site.volumes->open({volume.name, header->name});
  if (!snapshot) co_return snapshot.error();
  if (send.copy_id != 0) {
    const Notes notes =
        keep_for_target(volume, send.copy_id, send.since, send.uuid, site.loop->unix_seconds());
    co_await store_source_notes(site, volume.name, notes);
  }
  const Status begun = co_await channel.say(*header);
  if (!begun) co_return begun;

  std::optional<Interval> interval;
  if (header->incremental()) interval = Interval{volume.id, send.since, send.uuid};
  const Walk rest(site, **snapshot, {send.offset, header->size - send.offset}, interval);
  const Walk all(site, **snapshot, {0, header->size}, interval);
  Result<uint64_t> bytes = uint64_t{0};
  if (send.changes) {
    FramePump pump(site, channel, **snapshot, FrameType::changes, send.compress);
    bytes = co_await pump.run(rest);
  } else if (!send.digests) {
    bytes = co_await estimate_data(rest);
  }
  if (!bytes) co_return bytes.error();
  if (send.digests) {
    FramePump pump(site, channel, **snapshot, FrameType::digest, false);
    const Result<uint64_t> proved = co_await pump.run(all);
    if (!proved) co_return proved.error();
  }
  const End end{*bytes};
  co_return co_await channel.say(end);
}

Task<Result<std::string>> take_snapshot(const Site& site, VolumeInfo volume, Take take) {
  if (Receiving::of(volume)) co_return std::string();
  if (const MarkInfo* last = find_mark(volume, take.unless_as)) {
    const Result<bool> same = co_await reads_as(site, volume, *last);
    if (!same) co_return same.error();
    // A receive may have begun meanwhile.
    const Result<VolumeInfo> now = site.find(volume.id);
    if (!now) co_return now.error();
    if (*same || Receiving::of(*now)) co_return std::string();
    volume = *now;
  }
  const std::string prefix = take.scheduled ? "auto-" : kHelperPrefix;
  const std::string name = free_mark_name(volume, prefix + time_stamp(site.loop->unix_seconds()));
  const std::vector<NewMark> marks = {
      {.name = {volume.name, name}, .notes = {{take.scheduled ? kScheduledKey : kHelperKey, "1"}}}};
  const Status taken = co_await site.volumes->mark(marks);
  if (taken) co_return name;
  co_return fail(taken.error().code, "cannot take a snapshot of {}: {}{}", site.whole(volume.name),
                 taken.error().message,
                 take.scheduled ? "" : "; --no-snapshot sends only those that exist");
}

Task<> record_sent(const Site& site, VolumeInfo volume, Sent sent, bool append_only) {
  const uint64_t now = site.loop->unix_seconds();
  Notes notes = keep_for_target(volume, sent.copy_id, sent.uuid, sent.uuid, now);
  notes[kSentKey] = std::to_string(now);
  if (sent.scheduled) notes[kScheduleSentKey] = tag_of(sent.uuid);
  co_await store_source_notes(site, volume.name, notes);
  co_await drop_helpers(*site.volumes, volume.name, sent.uuid, !append_only);
}

}  // namespace nmraid::backup
