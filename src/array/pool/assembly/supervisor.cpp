// While the store is writable, the supervisor only opens the members that may come back by
// themselves. Once it has halted:
//   1. Open whichever absent members answer.
//   2. Wait until no write of the old store can reach a member any more.
//   3. Load a new store, as after a power cut.
//   4. Use it if it is writable and has all that the old one committed. Else go on waiting.
//
// Invariants: one store writes at a time. The array never goes back in time under its clients.

#include "array/pool/assembly/supervisor.h"

#include <algorithm>

#include "array/pool/assembly/activate.h"
#include "array/pool/assembly/first_load.h"
#include "array/pool/assembly/store_session.h"
#include "array/pool/members/election.h"

namespace nmraid {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstDelay = 100ms;
constexpr Duration kLongestDelay = 2s;
constexpr Duration kQuietSpell = 30s;

// Whether the member's path is worth opening again. A store with many seats can outlive an outage,
// and then lacks room for new stripes. So it looks for its members, as a halted one does.
bool awaited(const Store& store, const Member& member) {
  if (member.drive || member.presence == Presence::ejected) return false;
  if (member.expected_back()) return true;
  if (member.spare() || member.absence == Absence::turned_away || !store.writable()) return false;
  return short_of_seats(store.roster, store.manifest) &&
         (!member.kept_out() || store.pressure.wants_move());
}

std::vector<MemberRef> members_to_look_for(const Store& store) {
  std::vector<MemberRef> members = store.roster.members();
  std::erase_if(members, [&](const MemberRef& member) { return !awaited(store, *member); });
  return members;
}

}  // namespace

StorePhase Supervisor::phase() const {
  const Condition& condition = holder_.store()->condition;
  if (condition.halted()) return StorePhase::halted;
  return condition.read_only() ? StorePhase::read_only : StorePhase::running;
}

SupervisorAction Supervisor::next_action() const {
  const Store& store = *holder_.store();
  const auto awaits = [&](const MemberRef& member) { return awaited(store, *member); };
  return decide(SupervisorFacts{phase(), options_.read_only,
                                std::ranges::any_of(store.roster.members(), awaits),
                                worth_reloading_});
}

Task<> Supervisor::run(Loaded first, PoolUser& user) {
  user_ = &user;
  options_.uuid = to_string(first.store->context.array());
  options_.force = false;
  if (!first.store->stopped()) co_await activate_store(std::move(first));
  first = {};
  Duration delay = kFirstDelay;
  Duration last_try{};
  while (!holder_.stopping()) {
    const bool halted = holder_.store()->condition.halted();
    if (halted && std::exchange(announced_, holder_.store().get()) != holder_.store().get()) {
      holder_.store()->context.emit(LogLevel::error, EventKind::array_failed,
                                    "writes have stopped: " + holder_.store()->condition.reason());
      worth_reloading_ = true;
    }
    review_late_members();
    if (next_action() == SupervisorAction::wait) {
      co_await holder_.wake().wait();
      continue;
    }
    const bool calm = holder_.runtime().now() - last_try > kQuietSpell;
    delay = calm ? kFirstDelay : std::min(delay * 2, kLongestDelay);
    co_await holder_.pause(delay);
    if (holder_.stopping()) break;
    if (next_action() == SupervisorAction::reload) {
      co_await recover();
    } else {
      worth_reloading_ = false;
      co_await reconnect();
    }
    last_try = holder_.runtime().now();
  }
}

Task<> Supervisor::activate_store(Loaded loaded) {
  co_await activate(std::move(loaded), *user_, holder_.session());
  shun_faulty_ = holder_.store()->condition.halted();
}

void Supervisor::review_late_members() {
  for (const MemberRef& member : holder_.store()->roster.members()) {
    if (member->review_lateness(holder_.runtime().now())) holder_.wake().notify();
  }
}

Task<> Supervisor::open_into(std::string path, std::vector<DriveRef>& drives) {
  auto device = co_await opener_.open(path);
  if (!device && !only_slow(device.error())) {
    for (const MemberRef& member : holder_.store()->roster.members()) {
      if (member->path == path && member->yield_seat()) holder_.wake().notify();
    }
  }
  if (!device) co_return;
  Candidate candidate{path, std::move(*device)};
  drives.push_back(std::make_shared<Drive>(holder_.runtime(), std::move(candidate), timeout_));
}

Task<std::vector<DriveRef>> Supervisor::open_absent(bool all) {
  std::erase_if(returned_, [](const DriveRef& drive) { return !drive->is_open(); });
  const bool shunning = std::exchange(shun_faulty_, false);
  std::set<std::string> paths;
  if (all && !shunning) paths = lacking_;
  for (const MemberRef& member : holder_.store()->roster.members()) {
    if (shunning && member->presence == Presence::failed && member->health.dropouts > 0) continue;
    const bool absent = !member->drive || !member->drive->is_open();
    if (all ? absent && member->presence != Presence::ejected
            : awaited(*holder_.store(), *member) && !member->still_silent()) {
      paths.insert(member->path);
    }
  }
  for (const MemberRef& member : holder_.store()->roster.members()) {
    if (member->drive && member->drive->is_open()) paths.erase(member->drive->path());
  }
  for (const DriveRef& drive : returned_) paths.erase(drive->path());
  std::vector<DriveRef> drives;
  TaskGroup group(holder_.runtime());
  for (const std::string& path : paths) group.start(open_into(path, drives));
  co_await group.join();
  co_return drives;
}

Task<> Supervisor::reconnect() {
  const StoreRef store = holder_.store();
  const std::vector<MemberRef> wanted = members_to_look_for(*store);
  const std::vector<DriveRef> drives = co_await open_absent(false);
  for (const DriveRef& drive : drives) {
    if (!store->writable()) break;
    auto survey = co_await survey_drive(holder_.runtime(), drive);
    if (!survey || survey->label.array != store->context.array()) continue;
    const MemberRef member = store->roster.find(survey->label.member);
    if (std::ranges::count(wanted, member) == 0 || member->drive) continue;
    if (survey->manifest && lineage(*survey->manifest, store->manifest) != Lineage::ancestor) {
      log_warning("{} was written elsewhere; 'nmraid add --force' overwrites it", member->title());
      member->absence = Absence::turned_away;
      holder_.wake().notify();
      continue;
    }
    const Status status = co_await store->admission.take_back(member, std::move(*survey), false);
    if (status) continue;
    log_warning("{}", status.error().message);
    if (status.error().code == Errc::refused) member->absence = Absence::turned_away;
    // Its seat may be free for a spare now.
    holder_.wake().notify();
  }
  close_unused(*store, drives);
}

Task<> Supervisor::recover() {
  const StoreRef store = holder_.store();
  const std::vector<DriveRef> drives = co_await open_absent(store->condition.halted());
  for (const DriveRef& drive : drives) {
    const auto survey = co_await survey_drive(holder_.runtime(), drive);
    if (survey && survey->label.array == store->context.array()) {
      returned_.push_back(drive);
      drives_seen_[survey->label.member] = drive;
      worth_reloading_ = true;
    } else {
      drive->close();
    }
  }
  if (!std::exchange(worth_reloading_, false) || holder_.stopping()) co_return;
  holder_.begin_reload();
  co_await reload();
  holder_.end_reload();
  ++reloads_;
  holder_.wake().notify();
}

// How far the next store must have come. One that halted before its first manifest may have found a
// header or a manifest that was never durable. Nobody was told of that, so it need not come back.
PoolProgress Supervisor::reached() const {
  const Store& store = *holder_.store();
  const bool unsettled = store.condition.halted() && !store.keeper.has_published();
  return unsettled && last_settled_ ? *last_settled_ : store.progress();
}

// Returns whether the halted store has let one of them go, for which nobody has looked yet.
bool Supervisor::note_lacking(const Store& fresh) {
  if (fresh.manifest.epoch < reached().epoch) return false;
  const std::set<std::string> known = std::exchange(lacking_, {});
  bool let_go = false;
  for (const MemberRef& member : fresh.roster.members()) {
    if (member->drive || member->presence != Presence::active) continue;
    lacking_.insert(member->path);
    let_go =
        let_go || (!holder_.store()->roster.find(member->uuid) && !known.contains(member->path));
  }
  return let_go && holder_.store()->condition.halted();
}

bool Supervisor::may_take_over(const Loaded& loaded) {
  const Store& fresh = *loaded.store;
  const uint64_t cache = user_->cache_in_use();
  const ReloadVerdict verdict =
      decide(ReloadFacts{phase(), fresh.progress().covers(reached()),
                         cache != 0 && fresh.manifest.cache_id != cache, !fresh.stopped()});
  if (verdict == ReloadVerdict::served_elsewhere) {
    Condition& condition = holder_.store()->condition;
    condition.explain("another daemon has served the array meanwhile; unmount, stop and start it");
    log_error("{}", condition.reason());
  } else if (verdict != ReloadVerdict::too_old) {
    lacks_only_majority_ =
        fresh.stopped() && std::ranges::all_of(loaded.objections, [](Objection it) {
          return it == Objection::no_majority || it == Objection::left_behind;
        });
  }
  return verdict == ReloadVerdict::take_over;
}

Task<> Supervisor::reload() {
  const StoreRef old = holder_.store();
  co_await old->gate.wait_for_changes();
  {
    // Taking the lock once waits for a commit or a checkpoint that was under way at the halt.
    const auto lock = co_await old->journal.lock();
  }
  std::vector<DriveRef> drives = returned_;
  for (const MemberRef& member : old->roster.members()) {
    if (member->drive) drives.push_back(member->drive);
  }
  for (const DriveRef& drive : drives) {
    while (drive->writing()) co_await sleep_for(holder_.runtime(), kFirstDelay);
  }
  std::erase_if(drives, [](const DriveRef& drive) { return !drive->is_open(); });
  options_.own_cache_id = user_->cache_in_use();
  auto loaded = co_await load_store(holder_.runtime(), holder_.wake(), options_, drives);
  lacks_only_majority_ = false;
  if (loaded && note_lacking(*loaded->store)) {
    worth_reloading_ = true;
    co_return;
  }
  if (loaded && !may_take_over(*loaded)) co_return;
  // Only now: with too few members, its reads would report data as lost that is only out of reach.
  if (loaded) {
    StoreSession session(loaded->store);
    const Status studied = co_await user_->study(session);
    if (!studied) loaded = studied.error();
  }
  if (!loaded) log_warning("cannot go on yet: {}", loaded.error().message);
  if (!loaded && loaded.error().code == Errc::io) worth_reloading_ = true;
  if (!loaded || !may_take_over(*loaded) || holder_.stopping()) co_return;

  if (last_settled_ || old->keeper.has_published()) last_settled_ = reached();
  const StoreRef store = loaded->store;
  holder_.use(store);
  store->keeper.inherit_dead_ends(old->keeper);
  user_->meet(*holder_.session());
  announced_ = nullptr;
  lacking_.clear();
  std::erase_if(returned_,
                [&](const DriveRef& drive) { return std::ranges::count(drives, drive) != 0; });
  close_unused(*store, drives);
  for (const MemberRef& member : store->roster.members()) {
    const MemberRef before = old->roster.find(member->uuid);
    if (member->drive || !before) {
      member->expect_back(member->drive && member->drive->device().remote());
      continue;
    }
    member->expect_back(before->expected_back() ||
                        (before->drive && before->drive->device().remote()));
    member->late = before->late;
    member->discarding_drive = before->discarding_drive;
  }
  options_.welcome.clear();
  holder_.wake().notify();
  if (store->stopped()) co_return;
  co_await activate_store(std::move(*loaded));
  if (!store->writable()) co_return;
  store->context.emit(LogLevel::info, EventKind::array_resumed,
                      "enough members are back; writes go on");
  for (const DriveRef& drive : std::exchange(returned_, {})) drive->close();
}

DriveRef Supervisor::waiting_drive(const Uuid& member) const {
  const auto seen = drives_seen_.find(member);
  const DriveRef drive = seen == drives_seen_.end() ? nullptr : seen->second.lock();
  return drive && drive->is_open() && std::ranges::count(returned_, drive) != 0 ? drive : nullptr;
}

Task<bool> Supervisor::offer(DriveRef drive, const Uuid& member) {
  require(!options_.read_only, "a store that is read-only by choice is not reloaded");
  drives_seen_[member] = drive;
  options_.welcome.insert(drive->path());
  returned_.push_back(std::move(drive));
  // A reload that is under way began without this drive.
  for (unsigned tries = 0; tries < 2 && phase() != StorePhase::running && !holder_.stopping();
       ++tries) {
    worth_reloading_ = true;
    holder_.wake().notify();
    for (const uint64_t before = reloads_; reloads_ == before && !holder_.stopping();) {
      co_await holder_.wake().wait();
    }
  }
  co_return holder_.store()->writable();
}

void Supervisor::close_drives() {
  for (const DriveRef& drive : returned_) drive->close();
  const std::vector<MemberRef> members = holder_.store()->roster.members();
  for (const MemberRef& member : members) {
    if (member->drive) member->drive->close();
  }
}

}  // namespace nmraid
