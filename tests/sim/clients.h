#pragma once

#include <cstdint>
#include <memory>
#include <set>
#include <string>

#include "sim/world.h"

namespace nmraid::sim {

// Uses one volume in every way, side by side, and checks each answer against the model.
class Clients {
 public:
  struct Written {
    uint64_t offset = 0;
    Buffer data;
  };

  Clients(World& world, Model& model);

  // Clients of any volume but `main` need its handle.
  void attach(std::shared_ptr<Volume> handle);
  // No more calls begin. fence(0) waits for the others, which keep the handle until then.
  void shut_out() { shut_out_ = true; }
  void detach();
  // Whether writes may get ENOSPC on a full array. Those under way stay excused.
  void allow_lack_of_room(bool allowed);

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
  // Starts one that writes the whole volume, in order.
  void launch_fill();
  // Writes a block that is unlike any other. `written` is set when the call begins.
  Task<> write_unique(Written* written);

  // Keeps clients below `size`, and returns when no call reaches past it.
  Task<> fence(uint64_t size);
  void lift_fence(uint64_t size) { fences_.erase(fences_.find(size)); }
  void lift_fences() { fences_.clear(); }

  // Begins its lines in a trace.
  std::string label;

 private:
  Volume& volume() { return handle_ ? *handle_ : machine_->volume(); }
  bool active() const { return !machine_->going_down() && !shut_out_; }
  Task<> client(uint64_t calls);
  Task<> fill();
  Task<> flood(uint64_t calls);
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
  void judge_write(const Status& status, Duration began, uint64_t length) const;

  World* world_;
  Machine* machine_;
  Model* model_;
  std::shared_ptr<Volume> handle_;
  bool shut_out_ = false;
  Duration may_lack_room_until_{};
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
