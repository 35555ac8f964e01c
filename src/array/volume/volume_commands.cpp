#include "array/volume/volume_commands.h"

#include <algorithm>
#include <bit>

#include "base/log.h"

namespace nmraid {

namespace {

constexpr size_t kMaxGroupLength = 64;

Status apply_change(VolumeRecord& record, const VolumeChange& change) {
  record.thin = change.thin.value_or(record.thin);
  record.read_only = change.read_only.value_or(record.read_only);
  record.shared = change.shared.value_or(record.shared);
  record.sector_size = change.sector_size.value_or(record.sector_size);
  record.group = change.group.value_or(record.group);
  const uint32_t sector = record.sector_size;
  if (sector != 0 && (!std::has_single_bit(sector) || sector < 512 || sector > kBlockSize))
    return fail(Errc::invalid, "the sector size must be a power of two from 512 to 4096");
  if (record.group.size() > kMaxGroupLength)
    return fail(Errc::invalid, "a group's name has at most {} characters", kMaxGroupLength);
  return change_notes(record.notes, change.notes, kMaxVolumeNotes);
}

Status check_size(uint64_t size) {
  if (size == 0) return fail(Errc::invalid, "the volume needs a size of at least 4K");
  if (size > kMaxVolumeSize)
    return fail(Errc::invalid, "a volume holds at most {}", format_size(kMaxVolumeSize));
  return {};
}

}  // namespace

Status check_volume_name(const std::string& name) {
  const auto unfit = [](unsigned char c) { return c == '/' || c == '@' || c < ' ' || c == 127; };
  if (!name.empty() && name.size() <= kMaxVolumeNameLength && std::ranges::none_of(name, unfit))
    return {};
  return fail(Errc::invalid, "'{}' is no name: a name has 1 to {} characters, and no '/' or '@'",
              printable(name), kMaxVolumeNameLength);
}

Status change_notes(Notes& notes, const Notes& change, size_t limit) {
  for (const auto& [key, value] : change) {
    notes.erase(key);
    if (!value.empty()) notes[key] = value;
  }
  size_t size = 0;
  for (const auto& [key, value] : notes) size += key.size() + value.size() + 8;
  if (size <= limit) return {};
  return fail(Errc::invalid, "these settings take {} bytes, and {} can be stored; shorten them",
              size, limit);
}

VolumeCommands::VolumeCommands(VolumeTable& table, ResizeAlone resize_alone)
    : table_(table),
      pool_(table.pool()),
      resize_alone_(std::move(resize_alone)),
      prefetcher_(table),
      turn_(pool_.runtime(), 1),
      sizing_main_(pool_.runtime(), 1) {
  main_ = std::make_unique<OpenVolume>(pool_.runtime(), view_of({}), traffic_[0], nullptr,
                                       Access::as_set);
}

Task<Result<VolumeCommands::Command>> VolumeCommands::begin_command() {
  Semaphore::Permit turn = co_await turn_.acquire();
  const Status writable = co_await pool_.wait_until_writable();
  if (!writable) co_return writable.error();
  co_return Command{table_.set(), std::move(turn)};
}

Task<Status> VolumeCommands::edit(std::function<Status(VolumeSet&, CatalogEdit&)> editor) {
  const VolumeName none;
  co_return co_await edit_closed(none, std::move(editor));
}

Task<Status> VolumeCommands::edit_closed(VolumeName name,
                                         std::function<Status(VolumeSet&, CatalogEdit&)> editor) {
  const Result<Command> command = co_await begin_command();
  if (!command) co_return command.error();
  const VolumeSet::Editor in_set = [&](CatalogEdit& edit) { return editor(*command->set, edit); };
  const std::function<Task<Status>()> attempt = [&] { return command->set->edit(in_set); };
  closed_ = name;
  const Status status = co_await table_.reserve(command->set, attempt);
  closed_.reset();
  co_return status;
}

// Whatever the drain has done, the caller's next look at the room decides.
Task<> VolumeCommands::settle_claims(SetRef set) {
  if (set->ledger().has_estimates()) static_cast<void>(co_await table_.cache().drain());
}

Result<VolumeCommands::Target> VolumeCommands::look_up(const VolumeName& name,
                                                       Wanted wanted) const {
  const VolumeSet& set = *table_.set();
  const std::string title = printable(set.title(name.text()));
  const std::string& array = set.session().label().name;
  Target target{set.find(name.volume)};
  if (!target.volume) {
    return fail(Errc::not_found, "there is no volume {}; 'nmraid list {}' shows the volumes",
                printable(set.title(name.volume)), array);
  }
  if (name.mark.empty() && wanted == Wanted::either) return target;
  if (name.mark.empty())
    return fail(Errc::invalid, "{0} is a volume; name a snapshot, as in {0}@monday", title);
  target.mark = target.volume->find_mark(name.mark);
  if (target.mark == nullptr) {
    return fail(Errc::not_found, "there is no snapshot {}; 'nmraid list {} --snapshots' shows them",
                title, set.title(name.volume));
  }
  if (wanted == Wanted::snapshot && target.mark->bookmark)
    return fail(Errc::invalid, "{} is a bookmark, which keeps no data; name a snapshot", title);
  return target;
}

std::shared_ptr<ArrayVolume> VolumeCommands::view_of(ViewId view) {
  if (const auto found = views_.find(view); found != views_.end() && !found->second.expired())
    return found->second.lock();
  std::erase_if(views_, [](const auto& item) { return item.second.expired(); });
  std::erase_if(tokens_, [](const auto& item) { return item.second.expired(); });
  auto volume = std::make_shared<ArrayVolume>(table_, prefetcher_, view);
  views_[view] = volume;
  return volume;
}

bool VolumeCommands::is_open(ViewId view) const {
  const auto found = tokens_.find(view);
  return found != tokens_.end() && !found->second.expired();
}

Error VolumeCommands::in_use(const VolumeName& name) const {
  return fail(Errc::busy, "{} is in use; detach it and end its clients first",
              table_.set()->title(name.text()));
}

Result<std::shared_ptr<Volume>> VolumeCommands::open(const VolumeName& name, Access access) {
  const Result<Target> target =
      look_up(name, name.mark.empty() ? Wanted::either : Wanted::snapshot);
  if (!target) return target.error();
  if (closed_ && closed_->volume == name.volume &&
      (closed_->mark.empty() || closed_->mark == name.mark)) {
    return fail(Errc::busy, "a command is changing {}; try again in a moment",
                table_.set()->title(name.text()));
  }
  const ViewId view = target->view();
  if (view == in_doubt_ && !pool_.session()->read_only()) {
    return fail(Errc::busy,
                "an outage has cut a rollback of {} short; try again when the array has resumed",
                table_.set()->title(name.text()));
  }
  std::shared_ptr<ArrayVolume> inner = view_of(view);
  std::shared_ptr<const ViewId> token = tokens_[view].lock();
  if (!token) tokens_[view] = token = std::make_shared<const ViewId>(view);
  return std::shared_ptr<Volume>(std::make_shared<OpenVolume>(
      pool_.runtime(), std::move(inner), traffic_[view.volume], std::move(token), access));
}

Result<VolumeRecord> VolumeCommands::new_volume(VolumeSet& set, const std::string& name,
                                                uint64_t size,
                                                const VolumeSettings& settings) const {
  if (const Status named = check_volume_name(name); !named) return named.error();
  if (const Status sized = check_size(size); !sized) return sized.error();
  if (set.find(name))
    return fail(Errc::refused, "{} exists already; choose another name", set.title(name));
  const uint32_t id = set.catalog().pages().front().next_volume;
  if (set.names().size() >= kMaxVolumes || id == UINT32_MAX)
    return fail(Errc::refused, "an array has at most {} volumes; destroy one first", kMaxVolumes);
  VolumeRecord record{.id = id, .name = name, .size = round_up(size, kBlockSize)};
  const VolumeChange all{settings.thin,        settings.read_only, settings.shared,
                         settings.sector_size, settings.group,     settings.notes};
  if (const Status applied = apply_change(record, all); !applied) return applied.error();
  const uint64_t slots = std::max<uint64_t>(set.ledger().reserved_for(record), 1);
  if (slots > set.ledger().free()) return set.lacks_room(set.title(name), slots);
  return record;
}

Task<Status> VolumeCommands::create(std::string name, uint64_t size, VolumeSettings settings) {
  return edit([=, this](VolumeSet& set, CatalogEdit& edit) -> Status {
    Result<VolumeRecord> record = new_volume(set, name, size, settings);
    if (!record) return record.error();
    StripeOwners::Supply supply = set.owners().supply();
    return set.number_homes(supply, edit.volumes.emplace_back(std::move(*record)));
  });
}

Task<Status> VolumeCommands::set(std::string volume, VolumeChange change) {
  return edit([=, this](VolumeSet&, CatalogEdit& edit) -> Status {
    const Result<Target> target = look_up({volume});
    if (!target) return target.error();
    return apply_change(edit.volumes.emplace_back(target->volume->record), change);
  });
}

Task<Status> VolumeCommands::resize(std::string volume, std::optional<uint64_t> size, bool force,
                                    ShrinkCheck check) {
  const VolumeName name{volume};
  const Result<Command> command = co_await begin_command();
  if (!command) co_return command.error();
  const Result<Target> target = look_up(name);
  if (!target) co_return target.error();
  if (!command->set->session().has_catalog())
    co_return co_await resize_alone_(size, force, std::move(check));

  const VolumeRecord& record = target->volume->record;
  Semaphore::Permit sizing;
  if (record.id == 0) sizing = co_await sizing_main_.acquire();
  const uint64_t stripe_size = pool_.geometry().stripe_size();
  if (!size) co_await settle_claims(command->set);
  const uint64_t has =
      record.thin ? target->volume->account.homes : divide_up(record.size, stripe_size);
  const uint64_t wanted =
      size.value_or(std::max(record.size, (has + command->set->ledger().free()) * stripe_size));
  if (const Status sized = check_size(wanted); !sized) co_return sized;
  const std::shared_ptr<ArrayVolume> view = view_of(target->view());
  co_return co_await view->set_size(round_up(wanted, kBlockSize), force, std::move(check));
}

Task<Status> VolumeCommands::grow_main(uint64_t size) {
  const bool overtaken = !sizing_main_.idle();
  const auto sizing = co_await sizing_main_.acquire();
  if (overtaken) co_return Status();
  co_return co_await main().set_size(size, false);
}

Task<Status> VolumeCommands::rename(VolumeName from, VolumeName to) {
  return edit([=, this](VolumeSet& set, CatalogEdit& edit) -> Status {
    const Result<Target> target = look_up(from);
    if (!target) return target.error();
    if (from.mark.empty() != to.mark.empty() || (!from.mark.empty() && from.volume != to.volume))
      return fail(Errc::invalid,
                  "a snapshot stays with its volume, and a volume stays a volume; to make a volume "
                  "of a snapshot, clone it");
    if (Status named = check_volume_name(from.mark.empty() ? to.volume : to.mark); !named)
      return named;
    if (look_up(to))
      return fail(Errc::refused, "{} exists already; choose another name", set.title(to.text()));
    if (target->mark != nullptr) {
      edit.marks.emplace_back(*target->mark).name = to.mark;
      return {};
    }
    if (target->volume->record.id == 0)
      return fail(Errc::refused, "{} cannot be renamed", set.title(from.volume));
    edit.volumes.emplace_back(target->volume->record).name = to.volume;
    return {};
  });
}

Status VolumeCommands::check_destroy(const VolumeName& name, bool recursive) const {
  const Result<Target> target = look_up(name);
  if (!target) return target.error();
  const VolumeSet& set = *table_.set();
  const VolumeState& volume = *target->volume;
  const auto check_mark = [&](const MarkRecord& mark) -> Status {
    const VolumeName whole{name.volume, mark.name};
    if (mark.held) {
      return fail(Errc::refused, "{0} is held; let it go with 'nmraid release {0}' first",
                  set.title(whole.text()));
    }
    return is_open({mark.volume, mark.era}) ? in_use(whole) : Status();
  };
  if (target->mark != nullptr) return check_mark(*target->mark);
  if (volume.record.id == 0) {
    return fail(
        Errc::refused,
        "{0} cannot be destroyed; to free its room, trim it and run 'nmraid set {0} --thin'",
        set.title(name.volume));
  }
  if (is_open(target->view())) return in_use(name);
  for (const auto& [mark_name, era] : volume.mark_names) {
    const MarkRecord& mark = volume.marks.at(era);
    if (!recursive && !mark.bookmark) {
      return fail(Errc::refused, "{} has snapshots; add --recursive to destroy them too",
                  set.title(name.volume));
    }
    if (Status allowed = check_mark(mark); !allowed) return allowed;
  }
  return {};
}

Task<Status> VolumeCommands::destroy(VolumeName name, bool recursive) {
  return edit_closed(name, [=, this](VolumeSet&, CatalogEdit& edit) -> Status {
    if (Status allowed = check_destroy(name, recursive); !allowed) return allowed;
    const Target target = *look_up(name);
    if (target.mark != nullptr) {
      edit.marks.emplace_back(*target.mark).name.clear();
    } else {
      edit.volumes.emplace_back(target.volume->record).name.clear();
    }
    return {};
  });
}

}  // namespace nmraid
