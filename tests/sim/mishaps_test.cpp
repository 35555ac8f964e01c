// Hand-overs, fills, the backlog and log members, each against each fault at every moment. One
// member has a bad sector that nobody has seen, and another is the one that goes.

#include <gtest/gtest.h>

#include <map>

#include "sim/editor.h"
#include "sim/every_moment.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

using BlockBytes = std::vector<int>;

struct Scene {
  void put(const std::string& name, uint64_t block, uint8_t byte, uint64_t count = 1) {
    rig.put(name, block, byte, count);
    std::fill_n(before[name].begin() + block, count, byte);
  }
  void snapshot(const std::string& name) {
    rig.snapshot("main@" + name);
    before["main@" + name] = before["main"];
  }
  void lay(uint64_t blocks) {
    before["main"].resize(blocks);
    put("main", 0, 1, blocks);
    rig.settle();
    rig.restart();
    row = rig.row(0);
  }
  // Salvage would get the other sectors of a block that has only a bad one.
  void spoil(const RowBlock& block) {
    if (!spoils) return;
    for (const Damage how : {Damage::garbage, Damage::bad_sector}) rig.damage(block, how);
  }
  void spill(uint8_t byte) {
    for (uint64_t block = 0; block < before["main"].size(); block += 2) put("main", block, byte);
    rig.flush();
    demand(rig.engine().status().backlog > 0, "nothing was spilled");
  }
  Task<Status> put_and_flush(uint8_t byte, uint64_t count) {
    const Status status = co_await rig.putting("main", 0, byte, count);
    if (!status || rig.machine.crashed()) co_return status;
    co_return co_await rig.machine.volume().flush();
  }
  void begin_put(uint8_t byte, uint64_t count) {
    after = before;
    std::fill_n(after["main"].begin(), count, byte);
    rig.launch(put_and_flush(byte, count), answer);
  }
  void check() {
    for (const auto& [name, bytes] : after) {
      for (uint64_t block = 0; block < bytes.size(); ++block) {
        const int found = rig.get(name, block);
        if (!(answer && *answer) && found == before[name][block]) continue;
        ASSERT_EQ(found, bytes[block]) << name << ", block " << block;
      }
    }
  }

  VolumeRig& rig;
  bool spoils = false;
  std::vector<RowBlock> row{};
  std::map<std::string, BlockBytes> before{};
  std::map<std::string, BlockBytes> after{};
  std::optional<Status> answer{};
};

void overwrite_whole(Scene& scene) {
  scene.lay(4 * scene.rig.stripe);
  scene.spoil(scene.row[1]);
  scene.snapshot("a");
  scene.begin_put(3, 4 * scene.rig.stripe);
}

void roll_back_whole(Scene& scene) {
  scene.lay(4 * scene.rig.stripe);
  scene.snapshot("a");
  scene.put("main", 0, 2, 4 * scene.rig.stripe);
  scene.snapshot("b");
  scene.rig.settle();
  scene.rig.restart();
  scene.spoil(scene.row[1]);
  scene.after = scene.before;
  scene.after["main"] = scene.before["main@a"];
  scene.rig.launch(scene.rig.volumes().rollback({"main", "a"}, ""), scene.answer);
}

void flatten_from_handed_slots(Scene& scene) {
  scene.lay(4 * scene.rig.stripe);
  scene.snapshot("a");
  scene.rig.must(scene.rig.volumes().clone({"main", "a"}, "copy", {.thin = true}));
  scene.before["copy"] = scene.before["main"];
  scene.put("main", 0, 2, 4 * scene.rig.stripe);
  scene.rig.settle();
  scene.spoil(scene.row[1]);
  scene.after = scene.before;
  scene.rig.launch(scene.rig.volumes().flatten("copy"), scene.answer);
}

// Of the handed slot, main@a reads only two blocks of data and one of zeros.
void compact_handed_slots(Scene& scene) {
  const uint64_t stripe = scene.rig.stripe;
  scene.lay(4 * stripe);
  scene.put("main", 1, 0);
  scene.snapshot("a");
  for (uint64_t first = 0; first < 4 * stripe; first += stripe)
    scene.put("main", first + 3, 2, stripe - 3);
  scene.rig.snapshot("main@b");
  scene.rig.settle();
  scene.rig.restart();
  scene.put("main", 0, 3, 4 * stripe);
  scene.rig.settle();
  scene.spoil(scene.row[0]);
  std::swap(scene.row[0], scene.row[1]);
  scene.after = scene.before;
  scene.rig.launch(scene.rig.volumes().destroy({"main", "b"}, true), scene.answer);
}

void lay_for_spills(Scene& scene) {
  scene.rig.machine.options.backlog = {0s};
  scene.lay(192);
}

void sweep_backlog(Scene& scene) {
  lay_for_spills(scene);
  scene.spill(2);
  scene.spoil(scene.row[1]);
  scene.begin_put(3, 1);
}

void overwrite_spilled(Scene& scene) {
  lay_for_spills(scene);
  scene.spill(2);
  scene.snapshot("a");
  scene.spoil(scene.row[1]);
  scene.begin_put(3, 2 * scene.rig.stripe);
}

void trim_spilled_after_snapshot(Scene& scene) {
  lay_for_spills(scene);
  scene.snapshot("a");
  scene.spill(2);
  scene.spoil(scene.row[1]);
  scene.begin_put(0, 2 * scene.rig.stripe);
}

void sweep_damaged_ring(Scene& scene) {
  lay_for_spills(scene);
  scene.put("main", 1, 9);
  scene.spill(2);
  const uint64_t first = Editor(scene.rig.machine).label().geometry.region_start(0);
  for (size_t index = 0; index < scene.row.size(); ++index) {
    Disk& disk = scene.rig.disk_of(scene.row[index]);
    for (const uint64_t block : disk.medium.blocks()) {
      if (block < first || !std::ranges::equal(Editor::read(disk, block).span(), filled(9).span()))
        continue;
      scene.spoil({.path = disk.path, .offset = block * kBlockSize});
      std::swap(scene.row[index], scene.row[1]);
      return scene.begin_put(3, 1);
    }
  }
  demand(false, "the block is not in the ring");
}

void patch_with_log_members(Scene& scene) {
  for (unsigned count = 0; count < 2; ++count) {
    Disk& fast = scene.rig.blank_disk();
    demand_success(scene.rig.machine.clock.run(
                       "add", scene.rig.engine().add({fast.path, *fast.open()}, {.log = true})),
                   "add");
  }
  scene.lay(4 * scene.rig.stripe);
  scene.spoil(scene.row[1]);
  scene.snapshot("a");
  scene.begin_put(3, scene.rig.stripe + 1);
}

enum class Mishap : uint8_t { drop_out, drop_and_cut, cut_and_absence, spare, outage, replacement };

void suffer(Scene& scene, Mishap mishap) {
  VolumeRig& rig = scene.rig;
  Disk& away = rig.disk_of(scene.row[0]);
  if (mishap == Mishap::replacement) {
    Disk& blank = rig.blank_disk();
    rig.must(rig.engine().replace(rig.member(away).id, {blank.path, *blank.open()}, false));
    rig.wait_for_jobs();
    rig.wait_for_calls();
    rig.settle();
    return rig.disk_of(scene.row[1]).unplug();
  }
  if (mishap == Mishap::outage) {
    for (const size_t index : {0, 1}) rig.disk_of(scene.row[index]).unplug();
    rig.machine.clock.run_for(2s);
    for (const size_t index : {0, 1}) rig.disk_of(scene.row[index]).plugged_in = true;
    return rig.machine.clock.run_for(10s);
  }
  away.unplug();
  if (mishap != Mishap::cut_and_absence) rig.machine.clock.run_for(5s);
  if (mishap == Mishap::drop_and_cut || mishap == Mishap::cut_and_absence) {
    rig.crash_and_start(Crash::power_cut);
    rig.machine.clock.run_for(5s);
  }
  if (rig.member(away).state == MemberState::active) {
    // An idle array has not noticed yet.
    rig.machine.spawn_caller(rig.engine().probe_member(rig.member(away).id));
    rig.machine.clock.run_for(1s);
  }
  if (mishap == Mishap::spare && rig.member(away).state != MemberState::active) {
    rig.add(rig.blank_disk());
    rig.machine.clock.run_for(20s);
  }
  away.plugged_in = true;
  const ArrayStatus status = rig.engine().status();
  const auto listed = std::ranges::find(status.members, away.path, &MemberStatus::path);
  const bool kept = std::ranges::count(status.replaced, away.path, &MemberStatus::path) > 0;
  if (kept || (listed != status.members.end() && listed->state != MemberState::active))
    rig.add(away);
  static_cast<void>(rig.attempt(rig.engine().wait_for_jobs()));
  // Writes are refused until the held ones have been tried again.
  rig.machine.clock.run_for(1s);
}

struct Plot {
  const char* name;
  void (*begin)(Scene&);
  Shape shape{CodeKind::rs, 2, 1};
  uint64_t memory = 8 * kMiB;
};

const Plot kPlots[] = {
    {"Overwrite", overwrite_whole},
    {"OverwriteXor", overwrite_whole, {CodeKind::xor_array, 2, 1}},
    {"OverwriteRw", overwrite_whole, {CodeKind::rw, 2, 2, 1}},
    {"Rollback", roll_back_whole},
    {"Flatten", flatten_from_handed_slots},
    {"Compaction", compact_handed_slots},
    {"Sweep", sweep_backlog, {CodeKind::rs, 2, 1}, 512 * kKiB},
    {"OverwriteSpilled", overwrite_spilled, {CodeKind::rs, 2, 1}, 512 * kKiB},
    {"TrimSpilled", trim_spilled_after_snapshot, {CodeKind::rs, 2, 1}, 512 * kKiB},
    {"DamagedRing", sweep_damaged_ring, {CodeKind::rs, 2, 1}, 512 * kKiB},
    {"LogMembers", patch_with_log_members},
};
const char* const kMishapNames[] = {"DropOut", "DropAndCut", "CutAndAbsence",
                                    "Spare",   "Outage",     "Replacement"};

class Mishaps : public testing::TestWithParam<std::tuple<Plot, int>> {};

TEST_P(Mishaps, LoseNothing) {
  const Plot plot = std::get<0>(GetParam());
  const auto mishap = static_cast<Mishap>(std::get<1>(GetParam()));
  Rig::Options options = array_for_volumes();
  options.shape = plot.shape;
  options.memory = plot.memory;
  const auto run = [&](VolumeRig& rig, uint64_t steps) {
    Scene scene{rig, mishap != Mishap::replacement};
    plot.begin(scene);
    const Duration end = rig.machine.clock.now() + 8s;
    for (; steps > 0 && rig.machine.clock.now() < end; --steps) rig.machine.clock.run_steps(1);
    const bool ended = steps > 0 || (scene.answer && rig.engine().status().pending == 0 &&
                                     rig.machine.clock.now() + 6s > end);
    suffer(scene, mishap);
    rig.wait_for_calls();
    rig.settle();
    scene.check();
    return ended || !rig.machine.running();
  };
  uint64_t moments = 0;
  at_every_moment(
      [&](VolumeRig& rig, uint64_t steps) { return run(rig, steps) || ++moments == 80; }, options);
}

INSTANTIATE_TEST_SUITE_P(, Mishaps,
                         testing::Combine(testing::ValuesIn(kPlots), testing::Range(0, 6)),
                         [](const auto& one) {
                           return std::string(std::get<0>(one.param).name) + "_" +
                                  kMishapNames[std::get<1>(one.param)];
                         });

}  // namespace
}  // namespace nmraid::sim
