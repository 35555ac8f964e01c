#pragma once

#include <cstdint>
#include <set>

#include "sim/world.h"

namespace nmraid::sim {

// Uses the volume in every way, side by side, and checks each answer against the model.
class Clients {
 public:
  explicit Clients(World& world);

  // Starts a few clients, each of which ends by itself.
  void launch();
  // Starts one that rewrites, trims and reads a few stripes, and returns those.
  ByteRange launch_rewrites();
  // How many trims such clients have begun.
  uint64_t trims() const { return trims_; }
  // Starts one that reads the window in order, again and again.
  void launch_stream(ByteRange window);
  // Reads its first blocks all at once, which is enough to have the rest read ahead.
  void launch_burst(ByteRange window);
  void let_finish();

  // Reads the whole volume. With `lenient`, what is not flushed may be missing, and may come back.
  void verify(bool lenient = false);
  // The same for a volume that may have lost blocks. Returns those.
  std::vector<uint64_t> verify_survivors();
  void overwrite(ByteRange range);
  void flush_now();
  Status try_overwrite(ByteRange range);
  Status try_flush();

  // Keeps clients below `size`, and returns when no call reaches past it.
  Task<> fence(uint64_t size);
  void lift_fence(uint64_t size) { fences_.erase(fences_.find(size)); }
  void lift_fences() { fences_.clear(); }

 private:
  Task<> client(uint64_t calls);
  Task<> random_call();
  Task<> stream_through(ByteRange window);
  Task<> read_once(ByteRange range);
  Task<> rewrite_and_trim(ByteRange window);
  uint64_t limit();
  Task<Status> read(ByteRange range);
  // Empty `data` means zeros.
  Task<Status> write(ByteRange range, Buffer data);
  Task<> write_in_two_halves(uint64_t offset);
  Task<> write_half(uint64_t offset, Buffer data, unsigned* acknowledged);
  Task<Status> flush();
  Task<> check_holes(ByteRange range);

  ByteRange random_range();
  ByteRange writable(ByteRange range) const;
  Buffer random_data(uint64_t length);
  void judge(const Status& status, Duration began, bool writes, std::string_view what) const;
  void check(ByteRange range, const Buffers& data, const Model::Floors& floors, bool binding);

  World* world_;
  Machine* machine_;
  Random random_;
  unsigned flush_chance_;
  unsigned running_ = 0;
  uint64_t trims_ = 0;
  std::multiset<uint64_t> fences_;
  // Where each call under way ends.
  std::multiset<uint64_t> reaches_;
  uint64_t last_offset_ = 0;
  uint64_t last_end_ = 0;
};

}  // namespace nmraid::sim
