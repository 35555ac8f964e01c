#include <algorithm>

#include "array/index/walks.h"
#include "array/volume/volume_commands.h"
#include "async/random_id.h"

// Making a mark, or a rollback's base:
//   1. Wait for the trims that bypass the cache, and give the volumes an index.
//   2. Begin a new era. Its writes are cached and logged as usual, and do not go home.
//   3. Flush.
//   4. Commit the edit, and let the writes go.
//
// Invariant: a mark or a base is committed after all earlier writes are durable, and before any
// later one is committed.

namespace nmraid {

namespace {

constexpr uint64_t kStripesOfANewKeep = 16;

}  // namespace

Status begin_keep(StripeOwners::Supply& supply, VolumeRecord& volume) {
  if (supply.grow_keep(volume, kStripesOfANewKeep)) return {};
  return fail(Errc::no_space,
              "the array's map has no place left for snapshots; destroy a volume, or make an array "
              "with a larger --growth-limit");
}

Task<Status> VolumeCommands::begin_eras(SetRef set, std::vector<StateRef> volumes, unsigned eras,
                                        EraEditor editor) {
  WriteCache& cache = set->cache();
  CatalogEdit trial;
  const VolumeSet::Editor give_indexes = [&](CatalogEdit& edit) -> Status {
    trial = {};
    if (Status allowed = editor(trial, era_of(cache.last_ticket()) + 1); !allowed) return allowed;
    StripeOwners::Supply supply = set->owners().supply();
    for (const StateRef& volume : volumes) {
      if (volume->indexed()) continue;
      if (Status begun = begin_keep(supply, edit.volumes.emplace_back(volume->record)); !begun)
        return begun;
    }
    return {};
  };
  std::set<uint32_t> ids;
  for (const StateRef& volume : volumes) ids.insert(volume->record.id);
  co_await table_.begin_marking(ids);
  Status status = co_await set->edit(give_indexes);

  const Era first = era_of(cache.last_ticket()) + 1;
  if (status && set->session().stopped()) status = set->session().problem();
  if (status && first + eras > kLastEra)
    status = fail(
        Errc::refused,
        "the array has made all the snapshots that it can count; copy the volumes to a new one");
  if (status) {
    cache.reach(first + eras - 1);
    table_.cache().hold_from(first);
    for (const MarkRecord& mark : trial.marks) {
      if (mark.keeps) set->find(mark.volume)->coming_snapshot = first;
    }
    status = co_await table_.cache().flush();
  }
  const VolumeSet::Editor commit = [&](CatalogEdit& edit) { return editor(edit, first); };
  if (status) status = co_await set->edit(commit);
  for (const StateRef& volume : volumes) {
    volume->coming_snapshot = kPresent;
    set->ledger().recount(*volume);
  }
  table_.end_marking();
  co_return status;
}

Result<MarkRecord> VolumeCommands::new_mark(VolumeSet& set, const NewMark& mark, Era era) const {
  if (const Status named = check_volume_name(mark.name.mark); !named) return named.error();
  const VolumeState& volume = *set.find(mark.name.volume);
  if (volume.find_mark(mark.name.mark) != nullptr)
    return fail(Errc::refused, "{} exists already; choose another name",
                set.title(mark.name.text()));
  MarkRecord record{.volume = volume.record.id,
                    .era = era,
                    .name = mark.name.mark,
                    .uuid = mark.uuid.value_or(random_uuid(pool_.runtime())),
                    .unix_seconds = mark.unix_seconds.value_or(pool_.runtime().unix_seconds()),
                    .size = volume.record.size,
                    .bookmark = mark.bookmark,
                    .keeps = !mark.bookmark};
  if (const Status noted = change_notes(record.notes, mark.notes, kMaxMarkNotes); !noted)
    return noted.error();
  return record;
}

Task<Status> VolumeCommands::check_room_for_marks(SetRef set, std::vector<StateRef> volumes) {
  size_t marks = volumes.size();
  for (const auto& [name, id] : set->names()) marks += set->find(id)->mark_names.size();
  if (marks > kMaxMarks)
    co_return fail(Errc::refused,
                   "an array has at most {} snapshots and bookmarks; destroy some first",
                   kMaxMarks);
  for (const StateRef& volume : volumes) {
    if (volume->record.size == 0 || set->ledger().available(*volume) > 0) continue;
    co_await settle_claims(set);
    // Writes that have come in meanwhile have claims again.
    if (set->ledger().available_when_settled(*volume) == 0 && set->session().format() >= 3)
      co_return set->lacks_room("a snapshot of " + set->title(volume->record.name), 1);
  }
  co_return Status();
}

Task<Status> VolumeCommands::mark(std::vector<NewMark> marks) {
  const Result<Command> command = co_await begin_command();
  if (!command) co_return command.error();
  VolumeSet& set = *command->set;
  std::vector<StateRef> volumes;
  for (const NewMark& mark : marks) {
    const VolumeName name{mark.name.volume};
    const Result<Target> target = look_up(name);
    if (!target) co_return target.error();
    if (std::ranges::count(volumes, target->volume) > 0)
      co_return fail(Errc::invalid, "{} is named twice; one command takes one snapshot of a volume",
                     set.title(name.volume));
    volumes.push_back(target->volume);
  }
  if (Status room = co_await check_room_for_marks(command->set, volumes); !room) co_return room;
  const EraEditor editor = [&](CatalogEdit& edit, Era era) -> Status {
    for (size_t i = 0; i < marks.size(); ++i) {
      Result<MarkRecord> record = new_mark(set, marks[i], era);
      if (!record) return record.error();
      edit.marks.push_back(std::move(*record));
      if (marks[i].volume_notes.empty()) continue;
      Notes& notes = edit.volumes.emplace_back(volumes[i]->record).notes;
      if (Status noted = change_notes(notes, marks[i].volume_notes, kMaxVolumeNotes); !noted)
        return noted;
    }
    return {};
  };
  co_return co_await begin_eras(command->set, volumes, 1, editor);
}

Task<Status> VolumeCommands::rollback(VolumeName snapshot, std::string undo) {
  const Result<Command> command = co_await begin_command();
  if (!command) co_return command.error();
  VolumeSet& set = *command->set;
  const Result<Target> target = look_up(snapshot, Wanted::snapshot);
  if (!target) co_return target.error();
  const MarkRecord source = *target->mark;
  const VolumeName name{snapshot.volume};
  const std::vector<StateRef> volumes(1, target->volume);
  Status status;
  if (!undo.empty()) status = co_await check_room_for_marks(command->set, volumes);
  if (!status)
    co_return Error{status.error().code, status.error().message + ". Or roll back with --no-undo"};
  const bool damaged = co_await has_lost_pages(command->set, target->volume);
  if (set.session().stopped()) co_return set.session().problem();
  if (damaged) {
    co_return fail(
        Errc::io,
        "a part of the record of the snapshots of {} cannot be read, so a rollback could "
        "never end; bring back any absent members, or clone the snapshot to get what is "
        "left of it",
        set.title(name.volume));
  }
  if (is_open({source.volume, kPresent})) co_return in_use(name);

  const EraEditor editor = [&](CatalogEdit& edit, Era era) -> Status {
    if (!undo.empty()) {
      Result<MarkRecord> present = new_mark(set, {{name.volume, undo}}, era);
      if (!present) return present.error();
      edit.marks.push_back(std::move(*present));
    }
    VolumeRecord& record = edit.volumes.emplace_back(target->volume->record);
    if (record.bases.size() >= VolumeRecord::kMaxBases)
      return fail(
          Errc::busy,
          "{} has not finished its earlier rollbacks; wait until 'pending' in its status is 0",
          set.title(name.volume));
    record.bases.push_back({era + 1, record.id, source.era});
    record.size = source.size;
    return {};
  };
  closed_ = name;
  in_doubt_ = ViewId{source.volume, kPresent};
  status = co_await begin_eras(command->set, volumes, 2, editor);
  closed_.reset();
  if (status || !set.session().stopped()) in_doubt_.reset();
  prefetcher_.forget_all();
  co_return status;
}

// Nobody can write to it before it exists, so its base needs no era of its own.
Task<Status> VolumeCommands::clone(VolumeName snapshot, std::string name, VolumeSettings settings) {
  settings.thin = true;
  return edit([=, this](VolumeSet& set, CatalogEdit& edit) -> Status {
    const Result<Target> source = look_up(snapshot, Wanted::snapshot);
    if (!source) return source.error();
    Result<VolumeRecord> made = new_volume(set, name, source->mark->size, settings);
    if (!made) return made.error();
    VolumeRecord& record = edit.volumes.emplace_back(std::move(*made));
    record.bases = {{era_of(set.cache().last_ticket()), source->mark->volume, source->mark->era}};
    StripeOwners::Supply supply = set.owners().supply();
    const Status numbered = set.number_homes(supply, record);
    return numbered ? begin_keep(supply, record) : numbered;
  });
}

Task<Status> VolumeCommands::flatten(std::string volume) {
  return edit([=, this](VolumeSet&, CatalogEdit& edit) -> Status {
    const Result<Target> target = look_up({volume});
    if (!target) return target.error();
    const VolumeRecord& record = target->volume->record;
    if (!record.bases.empty() && !target->volume->is_rollback(record.bases.front()))
      edit.volumes.emplace_back(record).flattening = true;
    return {};
  });
}

Task<Status> VolumeCommands::set_mark(VolumeName mark, MarkChange change) {
  return edit_closed(
      change.drop_data ? mark : VolumeName(), [=, this](VolumeSet&, CatalogEdit& edit) -> Status {
        const Result<Target> target = look_up(mark, Wanted::mark);
        if (!target) return target.error();
        if (Status allowed = change.drop_data ? check_destroy(mark, false) : Status(); !allowed)
          return allowed;
        MarkRecord& record = edit.marks.emplace_back(*target->mark);
        record.held = change.held.value_or(record.held);
        record.bookmark = record.bookmark || change.drop_data;
        return change_notes(record.notes, change.notes, kMaxMarkNotes);
      });
}

}  // namespace nmraid
