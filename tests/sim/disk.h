#pragma once

#include <map>
#include <memory>
#include <set>
#include <string>

#include "async/device.h"
#include "sim/clock.h"
#include "sim/medium.h"

namespace nmraid::sim {

// What is wrong with a disk at present. Chances are percent of requests.
struct Ailments {
  unsigned failed_reads = 0;
  unsigned failed_writes = 0;
  unsigned dropped_writes = 0;
  unsigned misdirected_writes = 0;
  // Of EAGAIN.
  unsigned busy = 0;
  // Writes under way when the handle dies take effect up to ten minutes later.
  bool late_writes = false;
  // Writes to blocks that take no room yet get ENOSPC, except as far as discards have freed some.
  bool full = false;
  // As under a file system that allocates late: a flush gets ENOSPC, and loses the writes.
  bool full_at_flush = false;
  // As Linux shows an unplugged disk to those who have it open: it has no blocks, so writes get
  // ENOSPC, and the rest EIO.
  bool emptied = false;
  // A power cut garbles every block that is not flushed.
  bool fragile = false;
  Duration extra_latency{};
  // How long it tries before it reports a bad sector. It serves other requests meanwhile.
  Duration error_recovery{};
};

struct Counts {
  uint64_t reads = 0;
  uint64_t read_bytes = 0;
  uint64_t writes = 0;
  uint64_t written_bytes = 0;
  uint64_t discarded_bytes = 0;
};

// A member, which outlives the engines that open it. Its requests take random times, and so pass
// one another, unless it spins.
class Disk {
 public:
  Disk(Clock& clock, Random random, std::string name, uint64_t bytes);

  // Exclusive, as long as a handle is open or a write of one is under way.
  Result<std::shared_ptr<Device>> open();
  bool in_use() const;
  uint64_t times_opened() const { return handle_; }

  // The open handle dies with its requests. Each write under way lands or does not, and a discard
  // may take effect up to ten minutes later.
  void drop_handle();
  // The same, and what was not flushed is at the mercy of chance.
  void lose_power();
  // Whether writes of a dead handle have yet to take effect, and making them do so now.
  bool has_late_writes() const;
  void land_late_writes();
  // Requests wait, and take effect when the disk wakes.
  void hang() { hung_ = true; }
  void wake();
  // It hangs until it has spun up. That begins with its next request, or at `motor_free_at` if that
  // is later, and moves that time on.
  void fall_asleep(Duration spin_up, std::shared_ptr<Duration> motor_free_at);
  // The engine learns of it only with its next request.
  void unplug() {
    plugged_in = false;
    lose_power();
  }
  bool hung() const { return hung_; }

  const std::string path;
  uint64_t size;
  uint32_t sector_size = 512;
  bool remote = false;
  // As in Device.
  std::string whole_disk;
  bool spinning = false;
  Duration discard_latency{};
  bool plugged_in = true;
  // It is a failure when the engine writes to it.
  bool untouchable = false;
  // Where the metadata ends.
  uint64_t regions_offset = 0;
  Ailments ailments;
  Medium medium;
  Counts counts;
  // Sees each request before anything becomes of it.
  std::function<void(const IoRequest&)> on_request;

 private:
  class Handle;

  struct Request {
    IoRequest io;
    Device::Completion done;
    // For a flush: the writes that were under way when it was submitted.
    std::vector<uint64_t> uncovered;
    std::optional<int> outcome;
    Runtime::TimerId timer = 0;
    // It has met a bad sector, and only time or wake() ends it.
    bool struggling = false;
  };

  // Of a handle that has died.
  struct LateRequest {
    uint64_t id;
    IoRequest io;
    Duration due;
  };

  void spin_up();
  void close_handle();
  void abandon(uint64_t id, Request& request);
  void land_late_requests();
  bool find_room(uint64_t block);
  void submit(IoRequest io, Device::Completion done);
  void check_and_count(const IoRequest& io);
  void schedule(uint64_t id, Request& request);
  Duration spinning_delay(const IoRequest& io);
  void complete(uint64_t id);
  int perform(uint64_t id, const Request& request);
  int perform_read(const IoRequest& io);
  int perform_write(uint64_t id, const IoRequest& io);
  int perform_discard(uint64_t id, const IoRequest& io);
  int perform_flush(uint64_t id, const Request& request);
  int make_durable(const std::function<bool(Medium::WriteId)>& covered);

  Clock* clock_;
  Random random_;
  uint64_t slowest_microseconds_;
  bool has_fua_;
  // Numbers the handles. Only the last can be alive.
  uint64_t handle_ = 0;
  bool open_ = false;
  bool hung_ = false;
  Duration spin_up_{};
  // Set while it sleeps, and has had no request.
  std::shared_ptr<Duration> motor_free_at_;
  Runtime::TimerId spin_up_timer_ = 0;
  uint64_t last_request_ = 0;
  std::map<uint64_t, Request> requests_;
  std::vector<LateRequest> late_;
  std::set<uint64_t> discarded_;
  uint64_t freed_while_full_ = 0;
  std::optional<uint64_t> head_;
  Duration busy_until_{};
};

}  // namespace nmraid::sim
