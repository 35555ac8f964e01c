#pragma once

#include <array>
#include <functional>
#include <list>
#include <memory>
#include <string>

#include "array/api/options.h"
#include "array/pool/members/emergency_room.h"
#include "array/pool/members/unused_room.h"
#include "async/device.h"
#include "async/runtime.h"

namespace nmraid {

// A discard that nobody has answered may take effect for this long.
inline constexpr Duration kLongestDiscard = std::chrono::minutes(10);

// Whether a request may end early. A discard always does, with ETIME after the timeout.
enum class Patience : uint8_t {
  wait,
  // A read ends with ETIME when the drive is much slower than it used to be, and a write with
  // ENOSPC when the drive is full.
  give_up,
  // A read ends with ETIME once the drive has been silent for the timeout, and is not needed.
  while_needed,
};

// How much the array depends on a drive that is silent.
struct Reliance {
  bool needed = false;
  // When it is given up in any case. That is never before the timeout.
  Duration longest_wait{};
};

// Whether a client waits for the request. Such a request goes to the device at once. The others
// queue up, so that the device's own queue stays short.
enum class Urgency : uint8_t { background, client };

// An open device under watch. It is given up when it fails a flush, or one write twice. It is also
// given up for making no progress: after the longest wait, or when it has held up a write for the
// timeout and was not needed meanwhile. A patient write that finds no room is tried again until
// there is some.
class Drive : public std::enable_shared_from_this<Drive> {
 public:
  struct Listener {
    // The drive has closed itself. Called before any request learns of it.
    std::function<void(const Error&)> on_failure;
    // out_of_space() or stuck_without_room() may have changed.
    std::function<void()> on_space;
    // A write has failed, and then succeeded.
    std::function<void()> on_stumble{};
    // Without it, the drive has no more than the timeout.
    std::function<Reliance()> reliance{};
  };

  Drive(Runtime& runtime, Candidate candidate, Duration timeout);
  Drive(const Drive&) = delete;
  Drive& operator=(const Drive&) = delete;
  ~Drive() = default;

  void listen(Listener listener);

  // As Device::submit(), except that `fua` is only a hint that a flush follows. That flush then
  // ends at once, if there is nothing left for it to do.
  void submit(IoRequest&& request, Patience patience, Device::Completion&& done,
              Urgency urgency = Urgency::background);
  // Ends all requests with ENODEV.
  void close();
  // While false, a write that finds no room ends with ENOSPC, as do those that are waiting.
  void wait_for_space(bool wait);
  UnusedRoom& unused_room() { return unused_; }
  EmergencyRoom& emergency_room() { return emergency_; }

  const std::string& path() const { return path_; }
  const Device& device() const { return *device_; }
  const std::shared_ptr<Device>& shared_device() const { return device_; }
  bool is_open() const { return open_; }
  // Why it was given up, if it was. Its requests only say ENODEV from then on.
  const std::optional<Error>& failure() const { return failure_; }
  // A write has found no room within the last seconds.
  bool out_of_space() const { return ticks_ < full_until_tick_; }
  // A write of this urgency, or of any, waits for room, and the emergency room is no help.
  bool stuck_without_room(std::optional<Urgency> urgency = {}) const;
  bool writing() const { return writes_pending_ > 0; }
  // A read is taking far too long right now.
  bool stuck() const { return overdue_ > 0; }
  // Whether it is a hard disk. A virtual one may only say so.
  bool seeks() const {
    return read_latency_ >= std::chrono::milliseconds(1) && device_->rotational();
  }
  // For how long it has made no progress, while it has work.
  Duration silence() const { return silence_; }
  // The device has yet to answer a request, which a closed drive has ended.
  bool owes_answers() const { return at_device_ > 0; }
  // A discard has outlasted the timeout, so it gets no more.
  bool slow_discards() const { return slow_discard_lapses_at_ != Duration(); }
  // Until when such a discard may take effect, as far as is known now.
  Duration slow_discard_lapses_at() const { return slow_discard_lapses_at_; }
  // After a failed read, or a write that found no room, a probe decides whether the drive is given
  // up. This is its number, or 0.
  uint64_t running_probe() const { return probing_ ? probes_ : 0; }
  // A moving average.
  Duration read_latency() const { return read_latency_; }
  Duration last_read() const { return last_read_; }
  const Traffic& traffic(IoKind kind) const { return traffic_.at(static_cast<size_t>(kind)); }

 private:
  // What has become of a request so far.
  struct Course {
    // In the order in which the device got them.
    uint64_t serial = 0;
    Duration started{};
    // Ages are counted in ticks, so that a process that was suspended blames no drive.
    uint64_t started_tick = 0;
    uint64_t writes_covered = 0;
    // How many probes had begun when it found no room.
    uint64_t probes_before = 0;
    bool overdue = false;
    // It found no room, and a probe has shown that the drive is still there.
    bool short_of_space = false;
    // It found no room, and waits to be tried again.
    bool parked = false;
    // It found no room too long before the probe ended.
    bool asks_again = false;
    // The device answered EAGAIN or a first error, and gets it again at the next tick.
    bool deferred = false;
    bool failed_once = false;
    // A discard for which nobody waits any more.
    bool abandoned = false;
  };
  struct Pending : Course {
    IoRequest request;
    Patience patience{};
    Urgency urgency{};
    uint64_t bytes = 0;
    Device::Completion done;
    // Keeps the drive alive while the device has the request.
    std::shared_ptr<Drive> drive;

    IoKind kind() const { return request.kind; }
  };
  using PendingRef = std::list<Pending>::iterator;

  void count_in_flight(const Pending& pending, int change);
  bool all_flushed() const { return writes_flushed_ == writes_done_; }
  bool awaits_discard(const Pending& pending) const;
  bool may_issue(const Pending& pending, unsigned burst) const;
  void issue_queued();
  void issue(PendingRef ref);
  void send(PendingRef ref);
  void complete(PendingRef ref, int error);
  void account(const Pending& pending, int error);
  void finish(PendingRef ref, int error);
  void give_up(const Error& error);
  void start_probe();
  void probe(size_t attempt);
  void confirm_shortage();
  void note_full();
  void draw_emergency_room();
  void refill_emergency_room();
  void retry(bool also_parked);
  void arm();
  void tick();
  Duration since(uint64_t tick) const;
  Duration measure_silence();
  bool holds_up_a_write() const;
  void judge_silence();
  void abandon_slow_discards();
  void note_overdue_reads();

  Runtime& runtime_;
  std::string path_;
  std::shared_ptr<Device> device_;
  Duration timeout_;
  Listener listener_;
  std::optional<Error> failure_;
  // Those that the device has not seen yet, and the others.
  std::list<Pending> queued_;
  std::list<Pending> pending_;
  // Ended ones, whose memory is used again.
  std::list<Pending> spare_;
  UnusedRoom unused_;
  EmergencyRoom emergency_;
  unsigned discards_at_device_ = 0;
  unsigned background_in_flight_ = 0;
  unsigned urgent_in_flight_ = 0;
  unsigned urgent_flushes_ = 0;
  unsigned other_flushes_ = 0;
  uint64_t shallow_until_tick_ = 0;
  // FUA may be a flush underneath, and one that finds no room may drop other writes. So it goes
  // only to a device that has none unflushed, and none follows until it has ended.
  bool fua_at_device_ = false;
  bool issuing_ = false;
  uint64_t last_serial_ = 0;
  // The oldest request, and the last that the device had got when that one became the oldest.
  uint64_t watched_serial_ = 0;
  uint64_t horizon_ = 0;
  uint64_t progress_tick_ = 0;
  Duration silence_{};
  // When it was last found silent and needed.
  uint64_t needed_tick_ = 0;
  unsigned at_device_ = 0;
  Duration slow_discard_lapses_at_{};
  bool open_ = true;
  bool wait_for_space_ = true;
  bool probing_ = false;
  uint64_t probes_ = 0;
  Runtime::TimerId timer_ = 0;
  uint64_t ticks_ = 0;
  unsigned overdue_ = 0;
  uint64_t full_until_tick_ = 0;
  unsigned writes_pending_ = 0;
  // Starts ahead, since a crashed daemon may have left writes unflushed.
  uint64_t writes_done_ = 1;
  uint64_t writes_flushed_ = 0;
  Duration read_latency_{};
  Duration last_read_{};
  std::array<Traffic, 3> traffic_{};
};

using DriveRef = std::shared_ptr<Drive>;

// `refused`, with both sizes, when the drive has fewer bytes.
Status check_size(const Drive& drive, uint64_t needed);

}  // namespace nmraid
