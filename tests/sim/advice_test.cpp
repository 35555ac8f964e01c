// The admin's side as a property. Random commands overlap while members drop out, return, rot and
// lie.
//   - Each reply is checked against the disks. One that "may be taken out" is destroyed at once.
//   - Again and again, `can_lose` members are taken away, and all the data is read.
//   - In the end, perhaps after an outage, following the advice must lead to a healthy array.

#include "control/advice.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <set>
#include <sstream>

#include "control/names.h"
#include "control/results.h"
#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kDiskSize = 8 * kMiB;
constexpr Load kWriteAll{.writes = true, .request = 64 * kKiB};
constexpr Load kWriteSome{.writes = true, .request = 4 * kKiB, .depth = 1, .random_requests = 5};
constexpr Load kReadAll{.request = 64 * kKiB};

struct Coverage {
  unsigned disks_taken_out = 0;
  unsigned failed_replacements = 0;
  unsigned members_taken_away = 0;
  unsigned advice_followed = 0;
};

class Shift {
 public:
  Shift(uint64_t seed, Coverage& coverage)
      : random_(seed), rig_(blueprint()), coverage_(coverage) {}

  void work() {
    trace_clock = &clock();
    rig_.run(kWriteAll);
    demand_success(clock().run("limit", engine().limit_jobs(random_.skewed(16) * 64 * kKiB)),
                   "limit");
    for (uint64_t acts = random_.between(3, 25); acts > 0; --acts) {
      act();
      if (random_.percent(60)) clock().run_for(1ms * random_.skewed(4000));
    }
    if (random_.percent(30)) begin_outage();
    follow_advice();
    const ArrayStatus array = engine().status();
    demand(array.state == ArrayState::healthy && array.can_lose == array.shape.tolerance(),
           "the advice ends at an array that is {}, and can lose {}", name_of(array.state),
           array.can_lose);
    take_members_away();
  }

 private:
  Clock& clock() { return rig_.machine.clock; }
  Engine& engine() { return rig_.engine(); }
  Disk& disk_of(const MemberStatus& member) { return *rig_.machine.find(member.path); }
  static MemberKey key_of(const MemberStatus& member) { return {member.id, member.uuid}; }
  static Candidate offer(Disk& disk) { return {disk.path, *disk.open()}; }

  Shape any_shape() {
    return {CodeKind::rs, static_cast<unsigned>(random_.between(1, 3)),
            static_cast<unsigned>(random_.between(1, 2))};
  }

  Rig::Options blueprint() {
    return {.shape = any_shape(),
            .size = 512 * kKiB,
            .memory = kMiB,
            .strip_size = 8 * kKiB,
            .log_size = 128 * kKiB,
            .member_size = kDiskSize,
            .extra_members = static_cast<unsigned>(random_.below(3))};
  }

  void act() {
    const ArrayStatus array = engine().status();
    const MemberStatus member = random_.pick(array.members);
    const uint64_t kind = random_.below(100);
    if (kind < 50) {
      rig_.machine.spawn_caller(give_command(member));
    } else if (kind < 68) {
      if (array.can_lose > 0 || member.behind || member.reserve) unplug(member, array);
    } else if (kind < 80) {
      for (const MemberStatus& absent : array.members) plug_in(absent);
      for (const MemberStatus& absent : array.replaced) plug_in(absent);
    } else if (kind < 85) {
      rig_.run(kWriteSome);
    } else if (kind < 93) {
      if (array.state == ArrayState::healthy && !array.job && rig_.machine.callers() == 0)
        spoil(member);
    } else {
      take_members_away();
    }
  }

  void unplug(const MemberStatus& member, const ArrayStatus& array) {
    // After a restart, one that is behind may still be needed.
    if (is_away(member.state) || (array.can_lose == 0 && array.unprotected_places > 1)) return;
    trace("{} is unplugged", member.path);
    disk_of(member).plugged_in = false;
    engine().member_gone(member.id, "it was unplugged");
  }

  void plug_in(const MemberStatus& member) {
    Disk& disk = disk_of(member);
    if (disk.plugged_in || disk.in_use() || random_.percent(30)) return;
    trace("{} is plugged in", member.path);
    disk.plugged_in = true;
    rig_.machine.spawn_caller(add(&disk, {.returning_only = true}));
  }

  void spoil(const MemberStatus& member) {
    if (member.state != MemberState::active) return;
    Disk& disk = disk_of(member);
    const bool rots = random_.percent(50);
    trace("{} {}", member.path, rots ? "rots" : "drops every write");
    if (!rots) disk.ailments.dropped_writes = 100;
    rig_.run(kWriteAll);
    for (uint64_t offset = 0; rots && offset < engine().volume().size(); offset += kBlockSize) {
      const auto row = clock().run("locate", engine().locate(offset));
      const auto block = std::ranges::find(*row, disk.path, &RowBlock::path);
      if (block != row->end())
        disk.medium.damage(block->offset / kBlockSize, Damage::garbage, random_);
    }
    demand_success(clock().run("scrub", engine().scrub(rots && random_.percent(50))), "scrub");
    static_cast<void>(clock().run("a scrub", engine().wait_for_jobs(Awaited::scrub)));
  }

  Task<> give_command(MemberStatus member) {
    const uint64_t kind = random_.below(12);
    trace("command {} for {}", kind, member.path);
    if (kind < 3) {
      const AddOptions options{.spare = kind > 0};
      co_return co_await add(&rig_.blank_disk(), options);
    }
    if (kind < 5) co_return co_await replace(member);
    if (kind == 5) co_return co_await remove(member);
    if (kind == 6) co_return co_await fail(member);
    if (kind == 7) co_return co_await reshape(any_shape());
    if (kind == 8) static_cast<void>(co_await engine().scrub(random_.percent(30)));
    if (kind == 9) static_cast<void>(co_await engine().pause_jobs(random_.percent(70)));
    if (kind > 9) static_cast<void>(co_await engine().cancel_job());
  }

  Task<> add(Disk* disk, AddOptions options) {
    const Candidate candidate = offer(*disk);
    const auto added = co_await engine().add(candidate, options);
    if (!added || rig_.machine.going_down()) co_return;
    const std::vector<MemberStatus> members = engine().status().members;
    const auto member = std::ranges::find(members, added->id, &MemberStatus::id);
    demand(member != members.end() && member->path == disk->path && !is_away(member->state),
           "{} is reported as member {}, and is not", disk->path, added->id);
  }

  Task<> fail(MemberStatus member) {
    const MemberKey key = key_of(member);
    const Status failed = co_await engine().fail(key);
    if (!failed || rig_.machine.going_down()) co_return;
    const ArrayStatus array = engine().status();
    const MemberStatus* now = member_with(array, member.uuid);
    demand(now != nullptr && now->kept_out, "'fail' has missed {}", member.path);
  }

  Task<> replace(MemberStatus old) {
    const Candidate candidate = offer(rig_.blank_disk());
    const MemberKey key = key_of(old);
    const Status started = co_await engine().replace(key, candidate, false);
    if (!started || rig_.machine.going_down()) co_return;
    const std::vector<MemberStatus> members = engine().status().members;
    const MemberStatus successor = *std::ranges::find(members, candidate.path, &MemberStatus::path);
    static_cast<void>(co_await engine().wait_for_jobs(Awaited::redundancy));
    if (rig_.machine.going_down()) co_return;
    if (check_replaced(engine().status(), old, successor)) co_return take_out(old);
    ++coverage_.failed_replacements;
  }

  Task<> remove(MemberStatus member) {
    const MemberKey key = key_of(member);
    const Status started = co_await engine().remove(key);
    if (!started) co_return;
    static_cast<void>(co_await engine().wait_for_jobs(Awaited::layout));
    if (!rig_.machine.going_down() && check_removed(engine().status(), member)) take_out(member);
  }

  Task<> reshape(Shape shape) {
    const auto started = co_await engine().reshape(shape, false);
    if (!started) co_return;
    static_cast<void>(co_await engine().wait_for_jobs(Awaited::layout));
    if (rig_.machine.going_down()) co_return;
    const ArrayStatus array = engine().status();
    if (!check_reshaped(array, shape) || array.state != ArrayState::healthy) co_return;
    demand(array.can_lose == shape.tolerance(), "a finished reshape to {} can lose {}",
           to_string(shape), array.can_lose);
  }

  void take_out(const MemberStatus& member) {
    if (!may_be_taken_out(engine().status(), member)) return;
    trace("{} is taken out", member.path);
    rig_.machine.retire(disk_of(member));
    ++coverage_.disks_taken_out;
  }

  void take_members_away() {
    Machine& machine = rig_.machine;
    ArrayStatus array = engine().status();
    machine.crash(Crash::power_cut);
    std::erase_if(array.members,
                  [](const MemberStatus& it) { return it.state != MemberState::active; });
    random_.shuffle(array.members);
    array.members.resize(std::min<size_t>(array.members.size(), array.can_lose));
    for (const MemberStatus& member : array.members) disk_of(member).plugged_in = false;
    trace("without {} members", array.members.size());
    coverage_.members_taken_away += array.can_lose;
    machine.options.read_only = true;
    demand_success(machine.start(), "a start without the members that could be lost");
    rig_.run(kReadAll);
    demand_success(machine.stop(), "stop");
    for (const MemberStatus& member : array.members) disk_of(member).plugged_in = true;
    machine.options.read_only = false;
    machine.options.force = true;
    demand_success(machine.start(), "start");
  }

  // All active members lose their cables, which the admin can plug in again.
  void begin_outage() {
    const auto damaged = [](const MemberStatus& it) { return it.damage != MemberDamage::none; };
    outage_met_damage_ = std::ranges::any_of(engine().status().members, damaged);

    for (const MemberStatus& member : engine().status().members) {
      if (member.state != MemberState::active) continue;
      trace("{} comes loose", member.path);
      loose_.insert(member.path);
      disk_of(member).plugged_in = false;
      engine().member_gone(member.id, "its cable is loose");
    }
  }

  void follow_advice() {
    for (unsigned round = 0; round < 60; ++round) {
      // Commands that were given earlier take their turns meanwhile.
      clock().run_for(1s);
      demand(outage_met_damage_ || engine().status().volume.lost.empty(), "data is listed as lost");
      const std::vector<Advice> advice = advise(engine().status());
      const auto next =
          std::ranges::find_if(advice, [this](const Advice& it) { return applies(it); });
      if (next == advice.end() && !engine().status().job) return;
      trace("advice: {}", next == advice.end() ? "none" : next->problem + " " + next->command);
      if (next == advice.end()) {
        static_cast<void>(clock().run("a job", engine().wait_for_jobs()));
        continue;
      }
      demand_success(run_command(words_of(next->command)), next->command);
      ++coverage_.advice_followed;
    }
    broken("the advice never ends");
  }

  static std::vector<std::string> words_of(const std::string& command) {
    std::vector<std::string> words;
    std::istringstream stream(command);
    for (std::string word; stream >> word;) words.push_back(word);
    return words;
  }

  MemberStatus named(const std::string& word) {
    ArrayStatus array = engine().status();
    array.members.insert(array.members.end(), array.replaced.begin(), array.replaced.end());
    for (const MemberStatus& member : array.members) {
      if (word == std::to_string(member.id) || (word == member.path && !is_away(member.state)))
        return member;
    }
    broken("the advice names " + word + ", which is no member in use");
  }

  // Reconnects a disk that is only loose. For one that is dead, "if it works again" does not apply.
  bool applies(const Advice& advice) {
    const std::vector<std::string> words = words_of(advice.command);
    if (words.empty()) return false;
    if (words[1] != "add" || words[3] == "NEW_MEMBER") return true;
    Disk& disk = disk_of(named(words[3]));
    if (loose_.erase(disk.path) != 0) disk.plugged_in = true;
    return disk.plugged_in;
  }

  Status run_command(const std::vector<std::string>& words) {
    const std::string& verb = words[1];
    if (verb == "add") {
      Disk& disk = words[3] == "NEW_MEMBER" ? rig_.blank_disk() : disk_of(named(words[3]));
      // The array has found it by itself, and is reading its label.
      if (disk.in_use()) return {};
      const auto added = clock().run("add", engine().add(offer(disk), {}));
      return added ? Status() : added.error();
    }
    if (verb == "reshape") {
      const Shape shape{*parse_code_kind(words[4]), static_cast<unsigned>(std::stoul(words[6])),
                        static_cast<unsigned>(std::stoul(words[8]))};
      const auto started = clock().run("reshape", engine().reshape(shape, false));
      return started ? Status() : started.error();
    }
    if (verb == "replace") {
      return clock().run(
          "replace", engine().replace(key_of(named(words[3])), offer(rig_.blank_disk()), false));
    }
    if (verb == "remove") return clock().run("remove", engine().remove(key_of(named(words[3]))));
    if (verb == "stop") {
      // That of a halted array fails, and stops it all the same. The next advice is this start.
      static_cast<void>(rig_.machine.stop());
      rig_.machine.options.force = true;
      return rig_.machine.start();
    }
    if (verb == "rebuild") return clock().run("rebuild", engine().rebuild());
    if (verb == "scrub") return clock().run("scrub", engine().scrub(false));
    demand(verb == "job", "an array that takes writes is advised to {}", verb);
    if (words[3] == "resume") return clock().run("resume", engine().pause_jobs(false));
    // The rebuild that was under way may have lost a member before the advice was asked for.
    const Status ended = clock().run("wait", engine().wait_for_jobs(Awaited::redundancy));
    return std::exchange(waited_, true) ? ended : Status();
  }

  Random random_;
  Rig rig_;
  Coverage& coverage_;
  std::set<std::string> loose_;
  // The array may then resume on a damaged member, and list blocks as lost until the rest are back.
  bool outage_met_damage_ = false;
  bool waited_ = false;
};

uint64_t from_environment(const char* name, uint64_t otherwise) {
  const char* text = std::getenv(name);
  return text == nullptr ? otherwise : std::stoull(text);
}

// NMRAID_SEED is the first seed, and NMRAID_SHIFTS their number. A single one is traced.
TEST(Advice, RepliesAreTrueAndFollowingItEndsHealthy) {
  const uint64_t first = from_environment("NMRAID_SEED", 1);
  const uint64_t shifts = from_environment("NMRAID_SHIFTS", 150);
  if (shifts == 1) tracing = Tracing::story;
  Coverage coverage;
  for (uint64_t seed = first; seed < first + shifts; ++seed) {
    fmt::print(stderr, "\rNMRAID_SEED={} ", seed);
    Shift(seed, coverage).work();
  }
  trace_clock = nullptr;
  if (shifts < 100) return;
  EXPECT_GT(coverage.disks_taken_out, shifts / 10);
  EXPECT_GT(coverage.failed_replacements, shifts / 50);
  EXPECT_GT(coverage.members_taken_away, shifts);
  EXPECT_GT(coverage.advice_followed, shifts / 2);
}

}  // namespace
}  // namespace nmraid::sim
