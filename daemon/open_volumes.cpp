#include "daemon/open_volumes.h"

#include <algorithm>
#include <utility>

#include "backup/service/notes.h"
#include "base/log.h"
#include "base/text.h"
#include "daemon/volume_users.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

constexpr const char* kDeviceUser = "its block device";

// The marks that an export has bitmaps for: all of a volume's, and those before a snapshot.
std::span<const MarkInfo> earlier_marks(const OpenVolumes::Found& found) {
  const std::vector<MarkInfo>& marks = found.volume.marks;
  return {marks.begin(), std::ranges::find(marks, found.name.mark, &MarkInfo::name)};
}

}  // namespace

class OpenVolumes::Hold final : public NbdExport {
 public:
  Hold(OpenVolumes& owner, std::string key, User user)
      : owner_(&owner), key_(std::move(key)), open_(&owner.open_.at(key_)), user_(std::move(user)) {
    open_->users.insert(user_.id);
  }
  Hold(const Hold&) = delete;
  Hold& operator=(const Hold&) = delete;
  ~Hold() override { owner_->release(key_, user_); }

  Volume& volume() const override { return *open_->handle; }
  std::string name() const override { return owner_->export_name(open_->name); }
  std::string key() const override { return key_; }

  bool claim_writing() override {
    if (open_->shared) return true;
    if (!open_->writer) open_->writer = user_;
    if (is_only_writer()) return true;
    if (!std::exchange(refused_, true)) {
      log_warning(
          "{0} may not write to {1} while {2} does; to allow both, run 'nmraid set {1} "
          "--shared'",
          user_.title, name(), open_->writer->title);
    }
    return false;
  }
  bool is_only_writer() const override { return open_->writer && open_->writer->id == user_.id; }

  std::vector<NbdBitmap> bitmaps() const override {
    std::vector<NbdBitmap> list;
    if (const Result<Found> found = owner_->find_key(key_)) {
      for (const MarkInfo& mark : earlier_marks(*found)) {
        list.push_back({mark.name, to_string(mark.uuid)});
      }
    }
    return list;
  }

  Task<Result<NbdChanges>> changes(std::string bitmap_key, ByteRange range) override {
    const Result<Found> found = owner_->find_key(key_);
    if (!found) co_return found.error();
    const std::span<const MarkInfo> marks = earlier_marks(*found);
    // From the newest, which is the one that a backup asks for.
    const auto mark = std::find_if(marks.rbegin(), marks.rend(), [&](const MarkInfo& one) {
      return to_string(one.uuid) == bitmap_key;
    });
    if (mark == marks.rend()) co_return fail(Errc::not_found, "the bitmap's snapshot is destroyed");
    const VolumeName since{found->name.volume, mark->name};
    const uint64_t start = range.offset / kBlockSize * kBlockSize;
    const ByteRange blocks{start, round_up(range.end(), kBlockSize) - start};
    Result<ChangedRanges> changed =
        co_await owner_->volumes_->changed(since, found->name.mark, blocks);
    if (!changed) co_return changed.error();
    co_return NbdChanges{std::move(changed->ranges), changed->end};
  }

 private:
  OpenVolumes* owner_;
  std::string key_;
  Open* open_;
  User user_;
  bool refused_ = false;
};

void OpenVolumes::Open::follow(const Found& found) {
  name = found.name;
  shared = found.volume.settings.shared || !name.mark.empty();
  if (shared) {
    writer.reset();
  } else if (users.contains(kDeviceUser)) {
    writer = User{kDeviceUser, kDeviceUser};
  }
}

std::vector<std::string> OpenVolumes::names() const {
  std::vector<std::string> list;
  for (const VolumeInfo& volume : volumes_->list(/*with_marks=*/true)) {
    if (!backup::is_being_received(volume)) {
      if (volume.name == kMainVolume) list.push_back(array_name_);
      list.push_back(whole_name(array_name_, {volume.name}));
    }
    for (const MarkInfo& mark : volume.marks) {
      if (!mark.bookmark) list.push_back(whole_name(array_name_, {volume.name, mark.name}));
    }
  }
  return list;
}

OpenedExport OpenVolumes::open(std::string_view name, const Peer& client) {
  const Error unknown{Errc::not_found, "there is no such export; 'nbdinfo --list' names them"};
  const Result<WholeName> whole = parse_whole_name(name.empty() ? array_name_ : name);
  if (!whole || whole->array != array_name_) return unknown;
  const Result<Found> found = find(whole->within);
  if (found) return hold_for_client(*found, client);
  return found.error().code == Errc::not_found ? unknown : found.error();
}

OpenedExport OpenVolumes::open_key(const std::string& key, const Peer& client) {
  const Result<Found> found = find_key(key);
  if (!found) return found.error();
  return hold_for_client(*found, client);
}

OpenedExport OpenVolumes::hold_for_client(const Found& found, const Peer& client) {
  // Not by the title: a process can change its name.
  const std::string id =
      fmt::format("{} {} {}", client.address, client.uid.value_or(0), client.pid);
  return hold(found, {id, client.title()});
}

OpenedExport OpenVolumes::open_for_device(const Found& found) {
  OpenedExport opened = hold(found, {kDeviceUser, kDeviceUser});
  if (!opened) return opened;
  Open& open = open_.at(found.key);
  if (open.writer && open.writer->id != kDeviceUser) {
    return fail(Errc::busy,
                "{1} writes to {0}; end that first, or allow both with 'nmraid set {0} --shared'",
                export_name(found.name), open.writer->title);
  }
  open.follow(found);
  return opened;
}

OpenedExport OpenVolumes::hold(const Found& found, User user) {
  if (found.name.mark.empty() && backup::is_being_received(found.volume)) {
    return fail(Errc::busy,
                "{} is shut until a receive or sync into it has ended; if one was cut short, run "
                "it again",
                export_name(found.name));
  }
  if (!open_.contains(found.key)) {
    Result<std::shared_ptr<Volume>> handle = volumes_->open(found.name);
    if (!handle) return handle.error();
    open_[found.key].handle = std::move(*handle);
  }
  open_.at(found.key).follow(found);
  return std::shared_ptr<NbdExport>(std::make_shared<Hold>(*this, found.key, std::move(user)));
}

void OpenVolumes::release(const std::string& key, const User& user) {
  Open& open = open_.find(key)->second;
  open.users.erase(open.users.find(user.id));
  if (open.writer && !open.users.contains(open.writer->id)) open.writer.reset();
  if (open.users.empty()) open_.erase(key);
}

Result<OpenVolumes::Found> OpenVolumes::find(const VolumeName& name) const {
  Result<VolumeInfo> volume = volumes_->find(name.volume);
  if (!volume) return volume.error();
  if (name.mark.empty()) return Found{key_of(*volume), name, std::move(*volume)};
  const auto mark = std::ranges::find(volume->marks, name.mark, &MarkInfo::name);
  if (mark == volume->marks.end()) {
    return fail(Errc::not_found, "there is no snapshot {}; see 'nmraid list {} --snapshots'",
                export_name(name), whole_name(array_name_, {name.volume}));
  }
  if (mark->bookmark) {
    return fail(Errc::refused, "{} is a bookmark, which keeps no data; use a snapshot",
                export_name(name));
  }
  std::string key = fmt::format("{}+{}+{}", array_name_, volume->id, to_string(mark->uuid));
  return Found{std::move(key), name, std::move(*volume)};
}

Result<OpenVolumes::Found> OpenVolumes::find_key(const std::string& key) const {
  const Error gone{Errc::not_found, "the volume or snapshot has been destroyed"};
  const std::vector<std::string> parts = split(key, '+');
  const auto id = parts.size() > 1 ? parse_number<uint32_t>(parts[1]) : std::optional<uint32_t>(0);
  if (!id || parts.empty() || parts[0] != array_name_) return gone;
  Result<VolumeInfo> volume = find_id(*id);
  if (!volume) return gone;
  if (parts.size() < 3) return Found{key, {volume->name}, std::move(*volume)};
  const auto mark = std::find_if(
      volume->marks.rbegin(), volume->marks.rend(),
      [&](const MarkInfo& one) { return !one.bookmark && to_string(one.uuid) == parts[2]; });
  if (mark == volume->marks.rend()) return gone;
  return Found{key, {volume->name, mark->name}, std::move(*volume)};
}

Result<VolumeInfo> OpenVolumes::find_id(uint32_t id) const {
  Result<VolumeInfo> volume = volumes_->find(last_names_[id]);
  if (volume && volume->id == id) return volume;
  last_names_.clear();
  for (const VolumeInfo& one : volumes_->list(/*with_marks=*/false)) last_names_[one.id] = one.name;
  return volumes_->find(last_names_[id]);
}

std::string OpenVolumes::key_of(const VolumeInfo& volume) const {
  return volume.id == 0 ? array_name_ : fmt::format("{}+{}", array_name_, volume.id);
}

std::string OpenVolumes::export_name(const VolumeName& name) const {
  return name.text() == kMainVolume ? array_name_ : whole_name(array_name_, name);
}

void OpenVolumes::follow() {
  for (auto& [key, open] : open_) {
    if (const Result<Found> found = find_key(key)) open.follow(*found);
  }
}

std::map<std::string, VolumeName> OpenVolumes::in_use(const VolumeName& name,
                                                      bool with_snapshots) const {
  std::map<std::string, VolumeName> used;
  for (const auto& [key, open] : open_) {
    if (open.name == name ||
        (with_snapshots && name.mark.empty() && open.name.volume == name.volume)) {
      used[key] = open.name;
    }
  }
  return used;
}

}  // namespace nmraid
