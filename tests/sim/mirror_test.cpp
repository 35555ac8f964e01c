// Which half of a mirror may start alone, by the host's record.

#include <gtest/gtest.h>

#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {
namespace {

struct MirrorRig : Rig {
  explicit MirrorRig(unsigned each = 1, uint32_t format = 2, bool remote = false)
      : Rig(shaped(each, format)), half(each) {
    for (Disk* disk : machine.disks()) disk->remote = remote;
    machine.keep_host_record();
    restart();
    write(0, filled(1));
    flush();
  }

  static Options shaped(unsigned each, uint32_t format) {
    Options options = small_array(each, each);
    options.format = format;
    return options;
  }

  // Half 0 has the lowest id.
  void unplug(unsigned which) {
    for (unsigned i = 0; i < half; ++i) disk(which * half + i).unplug();
  }
  void plug_in() {
    for (Disk* disk : machine.disks()) disk->plugged_in = true;
  }
  // Returns whether it takes writes.
  bool start_only(unsigned which) {
    if (machine.running()) machine.crash(Crash::power_cut);
    plug_in();
    unplug(1 - which);
    return machine.start() && !machine.volume().read_only();
  }
  Task<Status> write_durably(uint8_t byte) {
    const Buffer data = filled(byte);
    const Status status = co_await machine.volume().write(0, data);
    if (!status || machine.going_down()) co_return nmraid::fail(Errc::io, "it is not flushed");
    co_return co_await machine.volume().flush();
  }
  Task<> write_durably(uint8_t byte, std::optional<Status>& outcome) {
    outcome = co_await write_durably(byte);
  }

  unsigned half;
};

TEST(Mirror, EitherHalfStartsAloneAndThenTheOtherDoesNot) {
  for (const unsigned half : {1, 2}) {
    for (const unsigned survivor : {0, 1}) {
      MirrorRig rig(half);
      ASSERT_TRUE(rig.start_only(survivor));
      ASSERT_TRUE(rig.holds(0, filled(1)));
      rig.write(0, filled(2));
      rig.flush();
      EXPECT_FALSE(rig.start_only(1 - survivor));
      rig.machine.crash(Crash::power_cut);
      rig.plug_in();
      ASSERT_TRUE(rig.machine.start());
      EXPECT_TRUE(rig.holds(0, filled(2)));
      rig.wait_for_jobs();
      EXPECT_TRUE(rig.start_only(1 - survivor));
      EXPECT_TRUE(rig.holds(0, filled(2)));
    }
  }
}

// One half drops out under a write, the power goes after `steps`, and only that half comes back.
// Returns whether the write had been answered.
bool cut_after_a_dropout(uint32_t format, unsigned lost, uint64_t steps) {
  MirrorRig rig(1, format);
  rig.unplug(lost);
  std::optional<Status> written;
  rig.machine.spawn_caller(rig.write_durably(2, written));
  rig.machine.clock.run_until("a write", [&] { return written || steps-- == 0; });
  const bool answered = written && *written;
  if (rig.start_only(lost)) {
    EXPECT_FALSE(answered) << "an old half takes writes";
    rig.write(0, filled(3));
    rig.flush();
    EXPECT_FALSE(rig.start_only(1 - lost)) << "both halves take writes";
    rig.machine.crash(Crash::power_cut);
    rig.plug_in();
    EXPECT_TRUE(rig.machine.start() && rig.holds(0, filled(3)));
  } else {
    EXPECT_TRUE(rig.start_only(1 - lost)) << "neither half takes writes";
    EXPECT_TRUE(rig.holds(0, filled(2)) || (!answered && rig.holds(0, filled(1))));
  }
  return answered;
}

TEST(Mirror, NoPowerCutLetsBothHalvesGoOn) {
  for (const uint32_t format : {1, 2}) {
    for (const unsigned lost : {0, 1}) {
      for (uint64_t steps = 0; !cut_after_a_dropout(format, lost, steps); ++steps)
        ASSERT_FALSE(HasFailure()) << "format " << format << ", step " << steps;
    }
  }
}

TEST(Mirror, EitherHalfSurvivesAPowerCutInAStart) {
  for (const unsigned survivor : {0, 1}) {
    bool cut = true;
    for (uint64_t steps = 0; cut; steps += 3) {
      MirrorRig rig;
      rig.machine.crash(Crash::power_cut);
      cut = !rig.machine.start_or_crash(steps, Crash::power_cut);
      ASSERT_TRUE(rig.start_only(survivor)) << steps;
      ASSERT_TRUE(rig.holds(0, filled(1))) << steps;
    }
  }
}

TEST(Mirror, AHalfThatIsBeingTakenBackIsNotVouchedFor) {
  bool cut = true;
  for (uint64_t steps = 0; cut; steps += 3) {
    MirrorRig rig;
    ASSERT_TRUE(rig.start_only(0));
    rig.write(0, filled(2));
    rig.flush();
    rig.machine.crash(Crash::power_cut);
    rig.plug_in();
    cut = !rig.machine.start_or_crash(steps, Crash::power_cut);
    ASSERT_TRUE(!rig.start_only(1) || rig.holds(0, filled(2))) << steps;
  }
}

TEST(Mirror, WithoutARecordThatHoldsTheLowestIdDecides) {
  for (unsigned trouble = 0; trouble < 4; ++trouble) {
    MirrorRig rig(1, 2, trouble == 0);
    if (trouble == 1) rig.machine.record = {};
    if (trouble == 2) rig.machine.record_writes_left = 0;
    if (trouble == 3) {
      // Another host runs the array.
      const RunRecord ours = rig.machine.record;
      rig.restart();
      rig.machine.record = ours;
    }
    EXPECT_FALSE(rig.start_only(1)) << trouble;
    EXPECT_TRUE(rig.holds(0, filled(1))) << trouble;
    EXPECT_TRUE(rig.start_only(0)) << trouble;
  }
}

TEST(Mirror, AHalfThatCannotRecordItsStartTakesNoWrites) {
  MirrorRig rig;
  rig.machine.record_writes_left = 1;
  rig.start_only(1);
  EXPECT_FALSE(rig.machine.clock.run("a write", rig.write_durably(2)));
}

}  // namespace
}  // namespace nmraid::sim
