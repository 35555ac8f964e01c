#pragma once

#include <functional>
#include <string>

#include "sim/report.h"
#include "sim/rig.h"

namespace nmraid::sim {

inline Rig::Options array_for_volumes(unsigned data = 2, unsigned parity = 1) {
  Rig::Options options = small_array(data, parity);
  options.format = 3;
  return options;
}

// A Rig whose volumes and marks go by names like "web" and "web@monday". Each block is one byte,
// repeated.
class VolumeRig : public Rig {
 public:
  static constexpr int kUnreadable = -1;

  explicit VolumeRig(const Options& options = array_for_volumes())
      : Rig(options), stripe(engine().status().stripe_size / kBlockSize) {}

  static VolumeName named(const std::string& text) {
    const size_t at = text.find('@');
    return {text.substr(0, at), at == std::string::npos ? "" : text.substr(at + 1)};
  }

  Volumes& volumes() { return machine.volumes(); }
  Status attempt(Task<Status> call) { return machine.clock.run("a call", std::move(call)); }
  void must(Task<Status> call) { demand_success(attempt(std::move(call)), "a call"); }

  void create(const std::string& name, uint64_t blocks, bool thin = true) {
    must(volumes().create(name, blocks * kBlockSize, {.thin = thin}));
  }
  Task<Status> marking(const std::string& name, bool bookmark = false) {
    return volumes().mark({NewMark{named(name), bookmark}});
  }
  void snapshot(const std::string& name) { must(marking(name)); }
  void destroy(const std::string& name) { must(volumes().destroy(named(name), true)); }
  bool has(const std::string& name) { return static_cast<bool>(volumes().open(named(name))); }

  // A byte of 0 trims.
  Task<Status> putting(std::string name, uint64_t block, uint8_t byte, uint64_t count = 1) {
    const auto volume = volumes().open(named(name));
    if (!volume) co_return volume.error();
    const ByteRange range{block * kBlockSize, count * kBlockSize};
    if (byte == 0) co_return co_await (*volume)->zero(range, Volume::Zeroing::release);
    co_return co_await (*volume)->write(range.offset, filled(byte, range.length));
  }
  void put(const std::string& name, uint64_t block, uint8_t byte, uint64_t count = 1) {
    must(putting(name, block, byte, count));
  }

  Task<int> getting(std::string name, uint64_t block) {
    const auto volume = volumes().open(named(name));
    demand_success(volume, "open");
    const ByteRange range{block * kBlockSize, kBlockSize};
    const auto data = co_await (*volume)->read(range);
    if (!data) co_return kUnreadable;
    const Bytes bytes = data->front().span();
    demand(std::ranges::equal(bytes, filled(bytes[0]).span()), "a block is not whole");
    co_return bytes[0];
  }
  int get(const std::string& name, uint64_t block) {
    return machine.clock.run("a read", getting(name, block));
  }

  // Until writes are home, and walks have ended.
  void settle() {
    flush();
    rest();
    machine.clock.run_for(std::chrono::seconds(30));
  }

  // Lets the call run beside the script. `outcome` gets an answer that has reached the caller.
  void launch(Task<Status> call, std::optional<Status>& outcome) {
    machine.spawn_caller(deliver(std::move(call), &outcome));
  }
  void wait_for_calls() {
    machine.clock.run_until("a call", [this] { return machine.callers() == 0; });
  }
  void crash_and_start(Crash how) {
    machine.crash(how);
    demand_success(machine.start(), "start");
  }

  // In blocks.
  const uint64_t stripe;

 private:
  Task<> deliver(Task<Status> call, std::optional<Status>* outcome) {
    const Status status = co_await call;
    if (!machine.crashed()) *outcome = status;
  }
};

}  // namespace nmraid::sim
