#include "backup/service/target.h"

#include "backup/service/anchors.h"
#include "backup/service/walk.h"
#include "base/checksum.h"
#include "base/text.h"
#include "host/volume_names.h"

namespace nmraid::backup {
namespace {

uint64_t first_copy_id(const Site& site, const std::string& name) {
  return hash64(bytes_of(site.array_uuid + name)) | 1;
}

std::string advice_to_move_aside(const Site& site, const std::string& name) {
  if (name == kMainVolume) return "name a new volume as the target, such as " + site.whole("copy");
  return fmt::format("to keep both, run 'nmraid rename {0} {0}-old', and send it all again",
                     site.whole(name));
}

Error unrelated_target(const Site& site, const std::string& name) {
  return fail(Errc::refused, "{} exists, and has no snapshot in common with the source; {}",
              site.whole(name), advice_to_move_aside(site, name));
}

const MarkInfo* starting_mark(const VolumeInfo& volume, const Receive& receive) {
  if (!receive.header.incremental()) return nullptr;
  return receive.by_name ? find_mark(volume, receive.header.since_name)
                         : find_mark(volume, receive.header.since_uuid);
}

// What the lists of marks say against the stream. `volume` is null if there is none.
Status check_marks(const Site& site, const std::string& name, const VolumeInfo* volume,
                   const Receive& receive) {
  const Header& header = receive.header;
  if (header.incremental() && (volume == nullptr || starting_mark(*volume, receive) == nullptr)) {
    const bool namesake = volume != nullptr && find_mark(*volume, header.since_name) != nullptr;
    return fail(Errc::not_found,
                "the stream holds the changes since the snapshot '{}', and {} {}; receive the "
                "streams before it first",
                header.since_name, site.whole(name),
                namesake ? "has only another one of that name" : "lacks that");
  }
  if (volume == nullptr) return {};
  const MarkInfo* known = receive.by_name ? nullptr : find_mark(*volume, header.uuid);
  if (known != nullptr) {
    return fail(Errc::refused, "{} is this stream's snapshot already, so nothing was done",
                site.whole(name, known->name));
  }
  if (!header.incremental() && !volume->marks.empty()) return unrelated_target(site, name);
  if (!receive.resumable && find_mark(*volume, header.name) != nullptr) {
    return fail(Errc::refused, "{0} exists; run 'nmraid rename {0} {0}-old' first",
                site.whole(name, header.name));
  }
  return {};
}

// A client that has only just left may still count.
Task<Status> wait_until_unused(const Site& site, std::string name) {
  constexpr Duration kPause = std::chrono::milliseconds(50);
  for (int tries = 0; tries < 20 && !site.check_unused(name); ++tries) {
    co_await sleep_for(*site.loop, kPause);
  }
  co_return site.check_unused(name);
}

Task<Status> let_clients_in(const Site& site, std::string name) {
  const VolumeChange change{.notes = {{kReceivingKey, ""}}};
  co_return co_await site.volumes->set(name, change);
}

Task<Status> zero_all(const Site& site, VolumeInfo volume) {
  const auto contents = site.volumes->open({volume.name}, Volumes::Access::always_writable);
  if (!contents) co_return contents.error();
  if (volume.size == 0) co_return Status();
  const ByteRange all{0, volume.size};
  const Status zeroed = co_await (*contents)->zero(all, Volume::Zeroing::release);
  if (!zeroed) co_return zeroed;
  co_return co_await (*contents)->flush();
}

Task<Status> roll_back(const Site& site, VolumeInfo volume, Uuid identity) {
  const MarkInfo* mark = find_mark(volume, identity);
  if (mark == nullptr || mark->bookmark) {
    co_return fail(Errc::refused, "{} no longer has the data of the stream's starting snapshot; {}",
                   site.whole(volume.name), advice_to_move_aside(site, volume.name));
  }
  const VolumeName snapshot{volume.name, mark->name};
  co_return co_await site.volumes->rollback(snapshot, "");
}

Task<Status> make_target(const Site& site, std::string name, Header header) {
  const Receiving receiving{.writing = true, .made = true, .uuid = header.uuid};
  VolumeSettings settings{.thin = true,
                          .read_only = true,
                          .sector_size = header.sector_size,
                          .notes = {{kReceivingKey, receiving.text()},
                                    {kCopyIdKey, std::to_string(first_copy_id(site, name))}}};
  if (header.hide_contents) settings.notes[kHideContentsKey] = "yes";
  co_return co_await site.volumes->create(name, header.size, settings);
}

// With clients shut out, sees to it that the volume reads as `receiving.since`, and can go back
// there.
Task<Status> claim_shut_target(const Site& site, std::string name, Receiving receiving,
                               bool force) {
  const Result<VolumeInfo> volume = site.volumes->find(name);
  if (!volume) co_return volume.error();
  Status fit = site.check_unused(name);
  if (!fit) co_return fit;
  fit = co_await check_unchanged(site, *volume, receiving.since);
  const MarkInfo* since = find_mark(*volume, receiving.since);
  if (!fit && fit.error().code == Errc::refused && force && since != nullptr) {
    fit = co_await roll_back(site, *volume, receiving.since);
  }
  if (!fit) co_return fit;

  receiving.writing = true;
  const Notes notes = {{kReceivingKey, receiving.text()},
                       {kCopyIdKey, std::to_string(describe_volume(site, name).copy_id)}};
  if (since == nullptr || !since->bookmark) {
    VolumeChange change{.notes = notes};
    if (since == nullptr) change.read_only = true;
    co_return co_await site.volumes->set(name, change);
  }
  const std::vector<NewMark> stand_in = {
      {.name = {name, free_mark_name(*volume, kHelperPrefix + tag_of(receiving.since))},
       .notes = {{kHelperKey, "1"}, {kStandsForKey, to_string(receiving.since)}},
       .volume_notes = notes}};
  co_return co_await site.volumes->mark(stand_in);
}

Task<Status> claim_target(const Site& site, VolumeInfo volume, Receive receive) {
  const MarkInfo* since = starting_mark(volume, receive);
  const Receiving receiving{.since = since != nullptr ? identity_of(*since) : Uuid{},
                            .uuid = receive.header.uuid};
  Status claimed = co_await wait_until_unused(site, volume.name);
  if (claimed) claimed = co_await store_receiving(site, volume.name, receiving);
  if (!claimed) co_return claimed;
  claimed = co_await claim_shut_target(site, volume.name, receiving, receive.force);
  if (claimed) co_return claimed;
  const Status undone = co_await abort_receive(site, volume.name);
  co_return undone ? claimed : undone;
}

Task<Status> allow_any_shrink(uint64_t /*new_size*/) {
  co_return Status();
}

Task<Status> start_afresh(const Site& site, std::string name, Receive receive) {
  Status ready = co_await abort_receive(site, name);
  if (!ready) co_return ready;
  const Result<VolumeInfo> volume = site.volumes->find(name);
  if (volume) co_return co_await claim_target(site, *volume, receive);
  co_return co_await make_target(site, name, receive.header);
}

}  // namespace

Description describe_volume(const Site& site, const std::string& name) {
  Description description{.copy_id = first_copy_id(site, name)};
  const Result<VolumeInfo> volume = site.volumes->find(name);
  if (!volume) return description;
  description.exists = true;
  if (const uint64_t id = note_number(volume->settings.notes, kCopyIdKey)) description.copy_id = id;
  for (const MarkInfo& mark : volume->marks) {
    description.marks.push_back({identity_of(mark), mark.name, mark.bookmark});
  }
  if (const auto receiving = Receiving::of(*volume)) {
    description.receiving = true;
    description.receiving_uuid = receiving->uuid;
    description.receiving_since = receiving->since;
    description.offset = receiving->offset;
  }
  return description;
}

Task<Status> check_unchanged(const Site& site, VolumeInfo volume, Uuid since) {
  const MarkInfo* mark = find_mark(volume, since);
  if (mark == nullptr) {
    if (since != Uuid{} || !volume.marks.empty() || volume.origin) {
      co_return unrelated_target(site, volume.name);
    }
    const Result<std::shared_ptr<Volume>> contents = site.volumes->open({volume.name});
    if (!contents) co_return contents.error();
    const ByteRange all{0, volume.size};
    const Result<bool> blank = co_await reads_as_zeros(site, **contents, all);
    if (!blank) co_return blank.error();
    co_return *blank ? Status() : unrelated_target(site, volume.name);
  }
  const Result<bool> same = co_await reads_as(site, volume, *mark);
  if (!same) co_return same.error();
  if (*same) co_return Status();
  const std::string advice =
      mark->bookmark ? advice_to_move_aside(site, volume.name)
                     : fmt::format(
                           "to keep both versions, run 'nmraid rollback {}', which saves "
                           "the present one as a snapshot, and try again",
                           site.whole(volume.name, mark->name));
  co_return fail(Errc::refused, "{} has changed since '{}', which it shares with the source; {}",
                 site.whole(volume.name), mark->name, advice);
}

Task<Result<uint32_t>> prepare_target(const Site& site, std::string name, Receive receive) {
  const Header& header = receive.header;
  Status ready = check_header(header);
  if (ready) ready = check_name_part(header.name, "snapshot");
  Result<VolumeInfo> volume = site.volumes->find(name);
  if (ready) ready = check_marks(site, name, volume ? &*volume : nullptr, receive);
  if (!ready) co_return ready.error();

  if (receive.offset == 0) {
    ready = co_await start_afresh(site, name, receive);
    if (!ready) co_return ready.error();
    volume = site.volumes->find(name);
  } else if (const auto begun = volume ? Receiving::of(*volume) : std::nullopt;
             !begun || !begun->writing || begun->uuid != header.uuid ||
             begun->since != header.since_uuid || begun->offset < receive.offset) {
    co_return fail(Errc::busy, "another receive into {} came in between; run the command again",
                   site.whole(name));
  }
  if (!volume) co_return volume.error();
  if (volume->size == header.size) co_return volume->id;
  const ShrinkCheck check = allow_any_shrink;
  const std::optional<uint64_t> size = header.size;
  ready = co_await site.volumes->resize(name, size, true, check);
  if (ready) co_return volume->id;
  const Status undone = co_await abort_receive(site, name);
  co_return undone ? ready.error() : undone.error();
}

Task<Status> abort_receive(const Site& site, std::string name) {
  const Result<VolumeInfo> volume = site.volumes->find(name);
  std::optional<Receiving> receiving = volume ? Receiving::of(*volume) : std::nullopt;
  if (!receiving) co_return Status();
  if (receiving->made && volume->marks.empty()) {
    const VolumeName whole{name};
    co_return co_await site.volumes->destroy(whole, false);
  }
  Status undone;
  // After a power cut in the middle, nobody may resume on top of what is undone.
  if (std::exchange(receiving->offset, 0) != 0) {
    undone = co_await store_receiving(site, name, *receiving);
  }
  if (undone && receiving->writing) {
    Task<Status> undo = receiving->since == Uuid{} ? zero_all(site, *volume)
                                                   : roll_back(site, *volume, receiving->since);
    undone = co_await std::move(undo);
  }
  if (!undone) co_return undone;
  co_return co_await let_clients_in(site, name);
}

Task<Status> store_receiving(const Site& site, std::string name, Receiving receiving) {
  const VolumeChange change{.notes = {{kReceivingKey, receiving.text()}}};
  co_return co_await site.volumes->set(name, change);
}

}  // namespace nmraid::backup
