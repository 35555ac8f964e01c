// Loading a store:
//   1. Survey the drives, and elect the manifest that holds.
//   2. Attach the members, and give a gap to each whose own manifest is behind.
//   3. Replay the commits into memory, and index the intent log.
//   4. Read the whole map, to learn which slots are in use, and then the lists of the backlog.
//   5. Decide whether writing would be safe.
//
// Invariant: nothing here writes to a member.

#include "array/pool/assembly/load.h"

#include <algorithm>
#include <array>

#include "array/pool/assembly/load_backlog.h"
#include "array/pool/members/election.h"

namespace nmraid {
namespace {

constexpr size_t kLeavesAtOnce = 32;

Task<> survey_into(Runtime& runtime, DriveRef drive, std::optional<Result<Survey>>& result) {
  result = co_await survey_drive(runtime, std::move(drive));
}

Task<Result<std::vector<Survey>>> survey_all(Runtime& runtime, std::vector<DriveRef> drives) {
  std::vector<std::optional<Result<Survey>>> results(drives.size());
  TaskGroup group(runtime);
  for (size_t i = 0; i < drives.size(); ++i)
    group.start(survey_into(runtime, drives[i], results[i]));
  co_await group.join();
  std::vector<Survey> surveys;
  for (size_t i = 0; i < drives.size(); ++i) {
    Result<Survey>& result = *results[i];
    if (result) {
      surveys.push_back(std::move(*result));
    } else if (result.error().code == Errc::unsupported) {
      co_return fail(Errc::unsupported, "{}: {}", drives[i]->path(), result.error().message);
    } else {
      log_warning("skipping {}: {}", drives[i]->path(), result.error().message);
    }
  }
  co_return surveys;
}

// Whether the member has the last commit header that the newest checkpoint covers.
Task<bool> saw_previous_log(Store& store, DriveRef drive) {
  const Checkpoint& checkpoint = store.manifest.checkpoint;
  if (checkpoint.previous_log_pages == 0) co_return true;
  const uint64_t position = checkpoint.previous_log_pages - 1;
  const Buffer page = co_await read_leniently(
      store.context.runtime, drive, store.context.geometry().header_start(0) + position, 1);
  co_return commit_of_page(page, store.context.array(), checkpoint.previous_log_id, position) ==
      checkpoint.commit;
}

// A member whose manifest is not the newest was cut off while that was written, or is an old copy.
Task<> check_currency(Store& store, Member& member, const Survey& survey) {
  if (survey.manifest && !store.manifest.newer_than(*survey.manifest)) co_return;
  const Checkpoint& checkpoint = store.manifest.checkpoint;
  const uint64_t log_id = survey.manifest ? survey.manifest->checkpoint.log_id : 0;
  const bool recent = member.presence == Presence::active && survey.manifest &&
                      (log_id == checkpoint.log_id || log_id == checkpoint.previous_log_id);
  const MemberRecord* own = recent ? survey.manifest->find_member(member.uuid) : nullptr;
  bool current = own != nullptr && own->gaps == member.gaps;
  if (current && log_id != checkpoint.log_id)
    current = co_await saw_previous_log(store, survey.drive);
  if (!current) add_own_gaps(member, survey, recent);
}

bool usable(const Store& store, const Member& member, const Survey& survey,
            const LoadOptions& options) {
  if (!survey.drive->is_open()) return false;
  if (options.read_only) return true;
  const std::string& path = survey.drive->path();
  if (member.presence == Presence::ejected && !options.welcome.contains(path)) {
    log_warning("skipping {}: it was failed by the admin; 'nmraid add' takes it back", path);
    return false;
  }
  if (member.spare()) return true;
  const uint64_t needed = store.space.size_for(member.seat);
  if (survey.drive->device().size() >= needed) return true;
  log_warning("skipping {}: it has shrunk below the {} bytes that it needs", path, needed);
  return false;
}

Task<> attach_members(Store& store, std::vector<Survey>& surveys, const LoadOptions& options) {
  for (const Survey& survey : surveys) {
    const MemberRef member = store.roster.find(survey.label.member);
    if (!usable(store, *member, survey, options)) continue;
    co_await check_currency(store, *member, survey);
    if (!survey.drive->is_open()) continue;
    store.roster.attach(member, survey.drive);
    member->manifest_side = survey.manifest ? survey.manifest_side ^ 1 : 0;
  }
  // Only a member that returns needs its own manifest again.
  for (Survey& survey : surveys) {
    if (store.roster.find(survey.label.member)->online()) survey.manifest.reset();
  }
}

Task<> count_slots(Loaded& loaded, uint64_t first, bool& consistent) {
  Store& store = *loaded.store;
  LeafRef leaf = co_await store.map.leaf(first);
  if (!leaf) {
    loaded.map_damaged = true;
    leaf = store.map.give_up_leaf(first);
  }
  for (uint64_t stripe = first; stripe < first + kLeafEntries; ++stripe) {
    const SlotId slot = leaf->entry(stripe).slot;
    if (slot != kNoSlot) store.map.written().set(stripe, true);
    if (slot == kLostSlot) {
      store.damage.restore_lost(store.reservations.range_of(stripe));
    } else if (slot != kNoSlot && !store.space.load_slot(slot)) {
      consistent = false;
    }
  }
}

Task<bool> scan_map(Loaded& loaded) {
  Store& store = *loaded.store;
  bool consistent = true;
  TaskGroup group(store.context.runtime);
  for (uint64_t first = store.map.skip_empty_leaves(0); first != kAllStripes;
       first = store.map.skip_empty_leaves(first + kLeafEntries)) {
    group.start(count_slots(loaded, first, consistent));
    co_await group.join(kLeavesAtOnce);
  }
  co_await group.join();
  store.map.set_digest(store.space.mapped_digest());
  co_return store.space.finish_loading() && consistent;
}

// A member that was away while nothing was committed has nothing to catch up on.
void forget_empty_gaps(Store& store) {
  for (const MemberRef& member : store.roster.members()) {
    if (!member->drive) continue;
    const size_t forgotten = std::erase_if(
        member->gaps, [&](const Gap& gap) { return gap.since > store.journal.last_commit(); });
    // The map's pages may have been given other homes meanwhile.
    if (forgotten > 0 && store.manifest.map_has_moved) member->add_gap(Gap::map_only());
  }
}

bool lacks_flushed_writes(const Store& store, const LoadOptions& options) {
  const bool in_cache =
      options.own_cache_id != 0 && options.own_cache_id == store.manifest.cache_id;
  return (store.recovered.incomplete() && !in_cache) || store.backlog.incomplete();
}

// Why the array must not be written to, the weightiest first.
std::vector<Objection> objections(const Loaded& loaded, const LoadOptions& options,
                                  const RunRecord& last_run, bool vouched, bool consistent) {
  const Store& store = *loaded.store;
  if (options.read_only) return {Objection::by_choice};
  if (!consistent) return {Objection::contradiction};
  if (loaded.incomplete) return {Objection::incomplete};
  std::vector<Objection> found;

  if (!vouched && !has_quorum(store.roster.members())) found.push_back(Objection::no_majority);
  if (left_behind(store.roster.members(), store.manifest.epoch, last_run))
    found.push_back(Objection::left_behind);
  if (store.space.margin(SeatHealth::behind) < 0) found.push_back(Objection::out_of_date);
  if (lacks_flushed_writes(store, options)) found.push_back(Objection::intent_log);
  if (loaded.map_damaged || loaded.replayed.broken) found.push_back(Objection::metadata);
  return found;
}

// Takes away what --force can, and says so if data is missing then.
void overrule(const Context& context, std::vector<Objection>& objections) {
  constexpr std::array kFinal = {Objection::by_choice, Objection::contradiction,
                                 Objection::incomplete};
  if (objections.empty() || std::ranges::count(kFinal, objections.front()) != 0) return;
  if (objections != std::vector{Objection::no_majority}) {
    context.emit(LogLevel::error, EventKind::data_lost,
                 "the start was forced although the members here lack some of the data; "
                 "check the file system");
  }
  objections.clear();
}

std::string explain(Objection objection) {
  const std::string advice = "; add the missing members, or start with --force";
  switch (objection) {
    case Objection::by_choice:
      return "the array was started read-only";
    case Objection::contradiction:
      return "the map contradicts itself; copy the data out, and report this";
    case Objection::incomplete:
      return "more members are missing than the array can lose; add them again";
    case Objection::no_majority:
      return "the members here are not a majority, so the missing ones may have run without them "
             "and hold newer data" +
             advice;
    case Objection::left_behind:
      return "the members here hold old data, because the array went on without them on this host" +
             advice;
    case Objection::out_of_date:
      return "too many members are missing or out of date" + advice;
    case Objection::intent_log:
      return "the members here cannot give all of the intent log or the backlog, so the last "
             "flushed writes may be missing" +
             advice + " to go on with older data in their place";
    case Objection::metadata:
      break;
  }
  return "no member here can read part of the map or the log" + advice + " to accept the loss";
}

Task<Result<Loaded>> load_once(Runtime& runtime, Signal& wake, LoadOptions options,
                               std::vector<DriveRef> drives) {
  auto surveys = co_await survey_all(runtime, std::move(drives));
  if (!surveys) co_return surveys.error();
  auto election =
      elect(std::move(*surveys), {options.name, options.uuid, options.read_only, options.recall});
  if (!election) co_return election.error();

  Context context{runtime,
                  election->members[0].label,
                  MemoryPlan(options.memory),
                  options.on_event,
                  options.leaves_of_a_small_map,
                  options.discard,
                  options.longest_wait,
                  options.remember};
  Loaded loaded;
  loaded.store = std::make_shared<Store>(context, election->manifest, election->epoch_claim, wake);
  loaded.surveys = std::move(election->members);
  Store& store = *loaded.store;
  HostRecord record;
  if (options.recall) record = options.recall(to_string(store.context.array()));
  for (const MemberRef& member : store.roster.members()) {
    store.roster.set_disk(*member, record.disks[to_string(member->uuid)]);
  }
  co_await attach_members(store, loaded.surveys, options);
  co_await store.map.load(store.manifest.checkpoint.roots);
  auto replayed = co_await replay_log(store);
  if (!replayed) co_return replayed.error();
  loaded.replayed = std::move(*replayed);
  loaded.map_damaged = loaded.replayed.map_damaged;
  co_await store.recovered.load(store.manifest, store.reservations);
  const bool consistent = co_await scan_map(loaded);
  co_await load_backlog(store);
  bool vouched = false;
  if (!options.read_only)
    vouched = co_await store.recorder.recall(record.run, store.manifest.epoch);
  if (store.stopped()) {
    co_return fail(Errc::io, "a member failed while the array was being read; try again");
  }
  forget_empty_gaps(store);
  // The groups of a leaf that is away are not known, so their margin says nothing of it.
  loaded.incomplete = store.space.margin(SeatHealth::absent) < 0 ||
                      (loaded.map_damaged && store.map.out_of_reach());
  loaded.objections = objections(loaded, options, record.run, vouched, consistent);
  co_return loaded;
}

}  // namespace

Task<Result<Loaded>> read_store(Runtime& runtime, Signal& wake, LoadOptions options,
                                std::vector<DriveRef> drives) {
  const auto closed = [](const DriveRef& drive) { return !drive->is_open(); };
  for (;;) {
    Result<Loaded> loaded = co_await load_once(runtime, wake, options, drives);
    if (loaded || loaded.error().code != Errc::io) co_return loaded;
    // A member that fails meanwhile spoils the load, which the others may do without it.
    if (std::erase_if(drives, closed) == 0 || drives.empty()) co_return loaded;
  }
}

void settle_objections(Loaded& loaded, bool force) {
  Store& store = *loaded.store;
  if (force) overrule(store.context, loaded.objections);
  store.condition.finish_loading();
  if (!loaded.objections.empty())
    store.condition.make_read_only(explain(loaded.objections.front()));
}

Task<Result<Loaded>> load_store(Runtime& runtime, Signal& wake, LoadOptions options,
                                std::vector<DriveRef> drives) {
  Result<Loaded> loaded = co_await read_store(runtime, wake, options, std::move(drives));
  if (loaded) settle_objections(*loaded, options.force);
  co_return loaded;
}

void close_unused(const Store& store, const std::vector<DriveRef>& drives) {
  for (const DriveRef& drive : drives) {
    if (std::ranges::count(store.roster.members(), drive, &Member::drive) == 0) drive->close();
  }
}

}  // namespace nmraid
