// Volumes and their commands where they meet halts, starts and one another.

#include <gtest/gtest.h>

#include <deque>

#include "array/api/extract.h"
#include "format/index_page.h"
#include "sim/editor.h"
#include "sim/volume_rig.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kBlocksInTwoEras = 64;
constexpr uint64_t kStrideOfTwoEras = 4;

void unplug_every_disk(VolumeRig& rig) {
  for (Disk* disk : rig.machine.disks()) disk->unplug();
}

void plug_in_every_disk(VolumeRig& rig) {
  for (Disk* disk : rig.machine.disks()) disk->plugged_in = true;
}

TEST(VolumeSeams, AnOutageDoesNotReportTheCatalogAsLost) {
  unsigned losses = 0;
  VolumeRig rig(array_for_volumes(3, 1));
  rig.create("v", 64);
  rig.machine.options.on_event = [&losses](const Event& event) {
    if (event.kind == EventKind::data_lost) ++losses;
  };
  rig.restart();
  for (const size_t first : {0U, 1U, 2U}) {
    rig.disk(first).unplug();
    rig.disk(first + 1).unplug();
    EXPECT_FALSE(rig.attempt(rig.marking("v@a")));
    rig.machine.clock.run_for(20s);
    plug_in_every_disk(rig);
    rig.machine.clock.run_for(2min);
    rig.put("v", 0, 1);
  }
  EXPECT_EQ(losses, 0U);
}

// The intent log has each block as 1 and then as 2, and the cache holds too little of it. `mishap`
// comes with the start's write of that number.
Status start_with_two_eras(VolumeRig& rig, uint64_t write, const std::function<void()>& mishap) {
  for (uint8_t era = 1; era <= 2; ++era) {
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i) rig.put("main", i * kStrideOfTwoEras, era);
    rig.snapshot(fmt::format("main@{}", era));
  }
  rig.machine.crash(Crash::power_cut);
  rig.machine.use_part_of_cache(5);
  rig.disk(0).on_request = [&](const IoRequest& io) {
    if (io.kind == IoKind::write && --write == 0) rig.machine.clock.after(0s, mishap);
  };
  Status started = rig.machine.start();
  rig.disk(0).on_request = nullptr;
  return started;
}

TEST(VolumeSeams, AStartThatWaitsForAFullMemberShowsNoOlderEra) {
  VolumeRig rig;
  ASSERT_TRUE(start_with_two_eras(rig, 1, [&rig] {
    for (Disk* disk : rig.machine.disks()) disk->ailments.full = true;
  }));
  ASSERT_FALSE(rig.engine().status().write_problem.empty());
  for (uint64_t i = 0; i < kBlocksInTwoEras; ++i) {
    ASSERT_EQ(rig.get("main", i * kStrideOfTwoEras), 2);
    ASSERT_EQ(rig.get("main@2", i * kStrideOfTwoEras), 2);
    ASSERT_EQ(rig.get("main@1", i * kStrideOfTwoEras), 1);
  }
}

TEST(VolumeSeams, ASmallWriteAfterAHaltedStartBringsBackNoOlderEra) {
  constexpr uint64_t kSector = 512;
  constexpr uint64_t kStride = kStrideOfTwoEras * kBlockSize;
  for (uint64_t write = 1;; write += 1 + write / 4) {
    SCOPED_TRACE(write);
    VolumeRig rig;
    ASSERT_TRUE(start_with_two_eras(rig, write, [&rig] { unplug_every_disk(rig); }));
    if (!rig.engine().status().halted) break;
    std::deque<std::optional<Status>> outcomes;
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i)
      rig.launch(rig.machine.volume().write(i * kStride, filled(9, kSector)),
                 outcomes.emplace_back());
    rig.machine.clock.run_for(10ms);
    plug_in_every_disk(rig);
    rig.wait_for_calls();
    rig.machine.clock.run_for(20s);
    for (uint64_t i = 0; i < kBlocksInTwoEras; ++i)
      ASSERT_TRUE(rig.holds(i * kStride + kSector, filled(2, kBlockSize - kSector)));
  }
}

TEST(VolumeSeams, ARollbackThatAnOutageCutsShortChangesNoOpenVolume) {
  for (uint64_t steps = 0;; ++steps) {
    SCOPED_TRACE(steps);
    VolumeRig rig;
    rig.put("main", 0, 1);
    rig.snapshot("main@a");
    rig.put("main", 0, 2);
    std::optional<Status> rolled_back;
    rig.launch(rig.volumes().rollback({"main", "a"}, ""), rolled_back);
    rig.machine.clock.run_steps(steps);
    if (rolled_back) break;
    unplug_every_disk(rig);
    rig.wait_for_calls();
    EXPECT_TRUE(rig.has("main@a"));
    const int seen = rig.has("main") ? rig.get("main", 0) : VolumeRig::kUnreadable;
    plug_in_every_disk(rig);
    rig.machine.clock.run_for(20s);
    ASSERT_TRUE(rig.has("main"));
    ASSERT_TRUE(seen == VolumeRig::kUnreadable || seen == rig.get("main", 0));
  }
}

// With the rest of its row, which lies at the same place on every member.
void spoil_first_index_page(VolumeRig& rig) {
  demand_success(rig.machine.stop(), "stop");
  const IndexOwner owner{Editor(rig.machine).label().array, 0};
  std::set<uint64_t> rows;
  for (const Disk* disk : rig.machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (decode_index_page(Editor::read(*disk, block), owner, 1)) rows.insert(block);
    }
  }
  Random random(1);
  for (Disk* disk : rig.machine.disks()) {
    for (const uint64_t row : rows) disk->medium.damage(row, Damage::garbage, random);
  }
  demand_success(rig.machine.start(), "start");
}

// It ends while the members are being probed, so none is dropped.
TEST(VolumeSeams, ASpellOfReadErrorsCostsASnapshotNoBlock) {
  for (const bool table_cached : {false, true}) {
    VolumeRig rig;
    rig.put("main", 0, 1, rig.stripe);
    rig.snapshot("main@a");
    rig.settle();
    rig.restart();
    rig.get("main", table_cached ? 0 : rig.stripe);
    rig.put("main", 0, 2);
    const std::vector<Disk*> disks = rig.machine.disks();
    bool begun = false;
    for (Disk* disk : disks) {
      disk->ailments.failed_reads = 1000;
      disk->on_request = [&, disk](const IoRequest& request) {
        const bool probes = request.offset >= disk->size - 2 * kMiB;
        disk->ailments.extra_latency = probes ? 200ms : 0ms;
        if (!probes || std::exchange(begun, true)) return;
        for (Disk* each : disks)
          rig.machine.clock.after(150ms, [each] { each->ailments.failed_reads = 0; });
      };
    }
    rig.machine.clock.run_for(30s);
    for (Disk* disk : disks) disk->on_request = nullptr;
    ASSERT_TRUE(begun);
    EXPECT_EQ(rig.get("main@a", 0), 1);
    EXPECT_EQ(rig.get("main", 1), 1);
  }
}

TEST(VolumeSeams, ARollbackThatCouldNeverEndIsRefused) {
  VolumeRig rig;
  rig.put("main", 0, 1);
  rig.snapshot("main@a");
  rig.put("main", 0, 2);
  rig.settle();
  spoil_first_index_page(rig);
  ASSERT_EQ(rig.get("main@a", 0), VolumeRig::kUnreadable);

  EXPECT_FALSE(rig.attempt(rig.volumes().rollback({"main", "a"}, "undo")));
  EXPECT_EQ(rig.get("main", 0), 2);
  EXPECT_TRUE(rig.attempt(rig.putting("main", 0, 3)));
  rig.destroy("main@a");
  rig.machine.clock.run_for(5min);
  EXPECT_TRUE(rig.attempt(rig.putting("main", 0, 4)));
  EXPECT_EQ(rig.volumes().find("main")->kept, 0U);
}

TEST(VolumeSeams, AGrowthThatWaitedForAMoveDoesNotUndoALaterResize) {
  Rig::Options options = array_for_volumes();
  options.size.reset();
  options.member_size = 12 * kMiB;
  options.log_size = kMiB;
  for (uint64_t steps = 0;; steps += 16) {
    SCOPED_TRACE(steps);
    VolumeRig rig(options);
    const uint64_t blocks = rig.machine.volume().size() / kBlockSize;
    rig.put("main", 0, 1, blocks);
    rig.settle();
    rig.must(rig.engine().pause_jobs(true));
    rig.add(rig.blank_disk());
    const uint64_t most = rig.engine().status().max_size;
    rig.must(rig.engine().resize(most - rig.stripe * kBlockSize, false));
    ASSERT_NE(rig.engine().status().volume.growing_to, 0U);
    rig.create("v", 1);
    rig.must(rig.engine().pause_jobs(false));
    rig.machine.clock.run_steps(steps);
    if (rig.engine().status().volume.growing_to == 0) break;
    rig.put("main", blocks - 1, 2);
    rig.must(rig.engine().resize(most, false));
    rig.wait_for_jobs();
    ASSERT_EQ(rig.machine.volume().size(), most);
  }
}

// Gives several commands for one volume at once. They take turns, so those that succeed count in
// the order in which they were given.
class CrowdedVolume {
 public:
  explicit CrowdedVolume(uint64_t seed) : random_(seed) {
    rig_.must(rig_.volumes().resize("main", kMostBlocks * kBlockSize, true, {}));
    volumes_["main"].contents.resize(kMostBlocks);
  }

  void play_round() {
    for (auto& [name, volume] : volumes_) write_some(name, volume.contents);
    const std::string name = std::next(volumes_.begin(), random_.below(volumes_.size()))->first;
    for (uint64_t count = random_.between(2, 6); count > 0; --count) give_any(name);
    rig_.wait_for_calls();
    for (const Given& given : std::exchange(given_, {})) {
      if (given.outcome && *given.outcome) given.effect();
    }
    rig_.machine.clock.run_steps(random_.skewed(600));
    if (random_.percent(20)) rig_.crash_and_start(Crash::kill);
    if (random_.percent(20)) extract_after_power_cut();
    for (const auto& [view, contents] : views()) EXPECT_EQ(read(view), contents) << view;
  }

  // Returns the room that is still in use.
  uint64_t destroy_all() {
    for (const auto& [name, volume] : volumes_) {
      for (const auto& [mark, snapshot] : volume.snapshots) {
        rig_.must(rig_.volumes().set_mark({name, mark}, {.held = false}));
        rig_.destroy(VolumeName{name, mark}.text());
      }
      if (name != "main") rig_.destroy(name);
    }
    rig_.put("main", 0, 0, volumes_.at("main").contents.size());
    rig_.settle();
    return rig_.volumes().space().used;
  }

 private:
  static constexpr uint64_t kMostBlocks = 60;

  // A byte for each block.
  using Image = std::vector<uint8_t>;
  struct Snapshot {
    Image contents;
    bool held = false;
  };
  struct Expected {
    Image contents;
    std::map<std::string, Snapshot> snapshots{};
  };
  struct Given {
    std::function<void()> effect;
    std::optional<Status> outcome{};
  };

  void write_some(const std::string& name, Image& contents) {
    const uint64_t first = random_.below(contents.size());
    const uint64_t count = random_.between(1, std::min<uint64_t>(20, contents.size() - first));
    const auto byte = static_cast<uint8_t>(random_.percent(25) ? 0 : random_.between(1, 255));
    rig_.put(name, first, byte, count);
    std::ranges::fill(std::span(contents).subspan(first, count), byte);
  }

  void give(Task<Status> call, std::function<void()> effect) {
    given_.push_back({std::move(effect)});
    rig_.launch(std::move(call), given_.back().outcome);
  }

  void give_any(const std::string& name) {
    Volumes& engine = rig_.volumes();
    const VolumeName mark{name, fmt::format("s{}", random_.below(3))};
    const std::string other = fmt::format("v{}", random_.below(3));
    const uint64_t blocks = random_.between(1, kMostBlocks);
    const bool held = random_.percent(50);
    const auto volume = [this, name]() -> Expected& { return volumes_.at(name); };
    const auto snapshot = [=]() -> Snapshot& { return volume().snapshots.at(mark.mark); };
    switch (random_.below(10)) {
      case 0:
        return give(engine.rollback(mark, ""), [=] { volume().contents = snapshot().contents; });
      case 1:
        return give(engine.clone(mark, other, {}),
                    [=, this] { volumes_[other] = {snapshot().contents}; });
      case 2:
        return give(engine.resize(name, blocks * kBlockSize, true, {}),
                    [=] { volume().contents.resize(blocks); });
      case 3:
        return give(engine.flatten(name), [] {});
      case 4:
        return give(engine.rename({name}, {other}), [=, this] {
          volumes_[other] = volume();
          volumes_.erase(name);
        });
      case 5:
        return give(engine.set_mark(mark, {.held = held}), [=] { snapshot().held = held; });
      case 6:
        return give(engine.destroy(mark, false), [=] {
          EXPECT_FALSE(snapshot().held);
          volume().snapshots.erase(mark.mark);
        });
      case 7:
        return give(engine.destroy({name}, true), [=, this] {
          for (const auto& [gone, one] : volume().snapshots) EXPECT_FALSE(one.held) << gone;
          volumes_.erase(name);
        });
      default:
        return give(rig_.marking(mark.text()),
                    [=] { volume().snapshots[mark.mark] = {volume().contents}; });
    }
  }

  std::map<std::string, Image> views() const {
    std::map<std::string, Image> all;
    for (const auto& [name, volume] : volumes_) {
      all[name] = volume.contents;
      for (const auto& [mark, snapshot] : volume.snapshots)
        all[VolumeName{name, mark}.text()] = snapshot.contents;
    }
    return all;
  }

  Image read(const std::string& view) {
    const auto handle = rig_.volumes().open(VolumeRig::named(view));
    demand_success(handle, "open");
    const auto runs = rig_.machine.clock.run("a read", (*handle)->read({0, (*handle)->size()}));
    demand_success(runs, "a read");
    Image found;
    for (const Buffer& run : *runs) {
      for (uint64_t at = 0; at < run.size(); at += kBlockSize) found.push_back(run.data()[at]);
    }
    return found;
  }

  void extract_after_power_cut() {
    Machine& machine = rig_.machine;
    rig_.flush();
    machine.crash(Crash::power_cut);
    for (const auto& [view, contents] : views()) {
      Image found;
      ExtractSink sink;
      sink.begin = [&](uint64_t size) {
        found.resize(size / kBlockSize);
        return Status();
      };
      sink.write = [&](uint64_t offset, const Buffer& run) {
        for (uint64_t at = 0; at < run.size(); at += kBlockSize)
          found.at((offset + at) / kBlockSize) = run.data()[at];
        return Status();
      };
      const VolumeName name = VolumeRig::named(view);
      EXPECT_TRUE(machine.clock.run(
          "extract", extract_array(machine.clock, machine.candidates(), sink, name)));
      EXPECT_EQ(found, contents) << "extract " << view;
      for (Disk* disk : machine.disks()) disk->drop_handle();
    }
    demand_success(machine.start(), "start");
  }

  VolumeRig rig_;
  Random random_;
  std::map<std::string, Expected> volumes_;
  std::deque<Given> given_;
};

TEST(VolumeSeams, CommandsThatOverlapOnOneVolumeTakeTurns) {
  for (uint64_t seed = 0; seed < 10; ++seed) {
    SCOPED_TRACE(seed);
    CrowdedVolume crowd(seed);
    for (int round = 0; round < 40 && !HasFailure(); ++round) crowd.play_round();
    ASSERT_EQ(crowd.destroy_all(), 0U);
  }
}

}  // namespace
}  // namespace nmraid::sim
