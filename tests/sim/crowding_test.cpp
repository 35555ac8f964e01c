// Volumes that fill their members, through random changes of members, shape and size. Whatever the
// engine accepts must end, and no write may fail meanwhile.

#include <gtest/gtest.h>

#include <algorithm>

#include "sim/report.h"
#include "sim/rig.h"
#include "sim/shapes.h"
#include "unit/seed.h"

namespace nmraid::sim {
namespace {

constexpr uint64_t kStrip = 4 * kKiB;
constexpr uint64_t kLeastMember = 7 * kMiB + 512 * kKiB;
constexpr unsigned kMostMembers = 10;

class CrowdedArray {
 public:
  explicit CrowdedArray(Random random) : random_(random), rig_(blueprint()) {}

  // Returns how many changes the engine has accepted.
  unsigned live() {
    unsigned accepted = 0;
    for (unsigned round = 0; round < 8; ++round) {
      if (random_.percent(70)) fill();
      const bool paused = random_.percent(30);
      do {
        accepted += change() ? 1 : 0;
        demand_success(clock().run("pause", engine().pause_jobs(paused)), "pause");
      } while (random_.percent(30));
      if (random_.percent(50)) fill();
      demand_success(clock().run("resume", engine().pause_jobs(false)), "resume");
      rig_.wait_for_jobs();
      const ArrayStatus status = engine().status();
      demand(status.can_lose == status.shape.tolerance(), "an old shape is left");
      demand(std::ranges::none_of(status.members, &MemberStatus::leaving), "a member has not left");
      rig_.run({.request = stripe_size()});
    }
    fill();
    rig_.run({.request = stripe_size()});
    return accepted;
  }

 private:
  Clock& clock() { return rig_.machine.clock; }
  Engine& engine() { return rig_.engine(); }
  uint64_t stripe_size() { return engine().status().stripe_size; }
  uint64_t member_size() { return kLeastMember + random_.between(0, spread_) * 64 * kKiB; }
  void fill() { rig_.run({.writes = true, .request = stripe_size()}); }

  Rig::Options blueprint() {
    Rig::Options options{
        .size = {}, .memory = 2 * kMiB, .strip_size = kStrip, .log_size = 128 * kKiB};
    options.member_sizes.resize(random_.between(3, 8));
    for (uint64_t& size : options.member_sizes) size = member_size();
    CreateOptions plan{.name = "sim", .strip_size = kStrip, .log_size = options.log_size};
    do {
      plan.shape = random_shape(random_, static_cast<unsigned>(options.member_sizes.size()), 20);
    } while (!plan_array(plan, options.member_sizes));
    options.shape = plan.shape;
    return options;
  }

  Status change() {
    const ArrayStatus status = engine().status();
    const auto members = static_cast<unsigned>(status.members.size());
    const uint64_t kind = random_.below(6);
    if (kind == 0 && members < kMostMembers) {
      rig_.add(rig_.machine.new_disk(member_size()));
      trace("add");
      return random_.percent(50) ? resize({}) : Status();
    }
    if (kind == 1) return resize({});
    if (kind == 2) {
      const MemberStatus leaver = random_.pick(status.members);
      // Its rebuild would fail, and rightly.
      if (leaver.state != MemberState::active) return fail(Errc::busy, "it is not complete");
      const MemberId member = leaver.id;
      trace("remove member {}", member);
      return shrinking_until_it_fits(
          [&] { return clock().run("remove", engine().remove(member)); });
    }
    if (kind == 3) {
      const MemberId member = random_.pick(status.members).id;
      trace("replace member {}", member);
      Disk& blank = rig_.machine.new_disk(kLeastMember + spread_ * 64 * kKiB);
      const Candidate candidate{blank.path, *blank.open()};
      return clock().run("replace", engine().replace(member, candidate, false));
    }
    const Shape shape = random_shape(random_, members, 30);
    trace("reshape to {}", to_string(shape));
    return shrinking_until_it_fits([&]() -> Status {
      const auto report = clock().run("reshape", engine().reshape(shape, false));
      return report ? Status() : report.error();
    });
  }

  Status resize(std::optional<uint64_t> size) {
    trace("resize to {}", size ? std::to_string(*size) : "the most");
    return rig_.resize(size);
  }

  // Follows the advice of a refusal, which ends in the size that fits and a quotation mark.
  template <typename Command>
  Status shrinking_until_it_fits(Command command) {
    Status status = command();
    if (status || status.error().message.find("nmraid resize") == std::string::npos) return status;
    const std::string& advice = status.error().message;
    status = resize(std::stoull(advice.substr(advice.rfind(' '))));
    if (status) demand_success(command(), "a command after the resize that it asked for");
    return status;
  }

  Random random_;
  uint64_t spread_ = random_.pick<uint64_t>({0, 2, 8, 24});
  Rig rig_;
};

TEST(Crowding, EveryAcceptedChangeOfAFullVolumeEnds) {
  const uint64_t arrays = fuzz_rounds(100);
  const uint64_t first = test_seed();
  uint64_t accepted = 0;
  for (uint64_t seed = first; seed < first + arrays; ++seed) {
    fmt::print(stderr, "seed {}\n", seed);
    accepted += CrowdedArray(Random(Random(seed).next())).live();
  }
  EXPECT_GT(accepted, arrays * 4);
}

}  // namespace
}  // namespace nmraid::sim
