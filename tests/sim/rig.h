#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

#include "sim/machine.h"

namespace nmraid::sim {

struct Load {
  bool writes = false;
  uint64_t request = kMiB;
  unsigned depth = 8;
  // Of random requests. With 0, the load goes once through the volume, in order.
  uint64_t random_requests = 0;
};

inline Buffer filled(uint8_t byte, uint64_t size = kBlockSize) {
  Buffer buffer = Buffer::allocate(size);
  std::fill_n(buffer.data(), size, byte);
  return buffer;
}

// A volume of 1 MiB, with strips of four blocks.
inline constexpr uint64_t kSmallStrip = 16 * kKiB;

// A running array for tests that follow a script. Every read is checked.
class Rig {
 public:
  struct Options {
    Shape shape{CodeKind::rs, 4, 2};
    // Nothing: all that fits.
    std::optional<uint64_t> size = 32 * kMiB;
    uint64_t memory = ArrayOptions().memory;
    uint64_t strip_size = CreateOptions().strip_size;
    uint64_t log_size = 0;
    uint64_t member_size = 1024 * kGiB;
    unsigned extra_members = 0;
    // When given, these are the members.
    std::vector<uint64_t> member_sizes{};
    bool spinning = false;
    uint32_t format = kNewestFormat;
  };

  explicit Rig(const Options& options);
  ~Rig();

  // Returns bytes a second. Writes end with a flush.
  double run(const Load& load);
  // These go around the checks of run().
  void write(uint64_t offset, const Buffer& data);
  void flush();
  Buffer read(ByteRange range);
  Status trim(ByteRange range);
  // The blocks that are coded with the one at `offset`, data first.
  std::vector<RowBlock> row(uint64_t offset);
  void damage(const RowBlock& block, Damage how = Damage::bad_sector);
  Disk& disk_of(const RowBlock& block) { return *machine.find(block.path); }
  MemberStatus member(const Disk& disk);
  bool holds(uint64_t offset, const Buffer& data);
  // Waits until nothing is pending.
  void rest();
  // With empty caches.
  void restart();
  // Cuts data off if need be.
  Status resize(std::optional<uint64_t> size);
  MemberId id_of(size_t index);
  void fail(size_t index);
  void add(Disk& disk);
  Disk& blank_disk();
  // Returns how many seconds that took.
  double wait_for_jobs();
  // The sum over all disks since the last call, which resets every disk's counts.
  Counts take_counts();

  Disk& disk(size_t index) { return *machine.disks().at(index); }
  Engine& engine() { return machine.engine(); }

  Machine machine;

 private:
  Task<Status> drive(Load load);
  Task<> request(ByteRange range, bool writes);

  Options options_;
  Random random_{1};
  // Each block of the volume is one byte, repeated.
  std::vector<uint8_t> contents_;
};

inline Rig::Options small_array(unsigned data, unsigned parity) {
  return {.shape = {CodeKind::rs, data, parity},
          .size = kMiB,
          .memory = 8 * kMiB,
          .strip_size = kSmallStrip,
          .member_size = 32 * kMiB};
}

}  // namespace nmraid::sim
