#pragma once

#include <map>
#include <utility>
#include <vector>

#include "array/api/status.h"
#include "async/sync.h"
#include "base/result.h"

namespace nmraid {

// Why a stripe cannot be written yet.
enum class Obstacle : uint8_t {
  commit,     // The next commit frees a slot for it.
  room,       // No slot is free until the mover has made room.
  member,     // Writing now would give up data that an absent member still has.
  space,      // The storage under a member is full.
  discard,    // The only free slots are those that a discard may yet hit.
  departure,  // A member has gone since the change was worked out. It can be tried again at once.
};

// What to say of a write that has waited too long for a slot.
Error lack_of_slots(Obstacle obstacle);

// What clients' writes and the mover must know of each other when slots run short. No I/O.
//
// A write that has found no room for a second asks for a move. One that has waited for ten seconds
// while nothing came closer is starving, and the array refuses new writes for as long as it is.
class WritePressure {
 public:
  // A client's stripe from getting a new slot until its commit. It ends at the commit, and not when
  // the write returns: by then others have been woken, and count on the slot that it left.
  class Placement {
   public:
    Placement(WritePressure& pressure, bool vacates);
    Placement(const Placement&) = delete;
    Placement& operator=(const Placement&) = delete;
    ~Placement() { end(); }
    void end();

   private:
    WritePressure* pressure_;
    bool vacates_;
  };

  // One stripe's write-back, through all its tries.
  class WaitingWrite {
   public:
    WaitingWrite(WritePressure& pressure, Duration now);
    WaitingWrite(const WaitingWrite&) = delete;
    WaitingWrite& operator=(const WaitingWrite&) = delete;
    ~WaitingWrite() { end(); }
    // A try has met `obstacle`. Clients get `refusal` if this write starves.
    void blocked(Obstacle obstacle, Error refusal, Duration now, bool move_wanted);
    // It waits, and that is no reason to refuse others.
    void stand_aside(Duration now);
    void end();

   private:
    void set(bool& flag, unsigned& count, bool value);

    WritePressure& pressure_;
    Duration without_room_since_;
    Duration last_progress_;
    Duration last_try_;
    uint64_t placed_;
    bool wanting_ = false;
    bool starving_ = false;
  };

  // A job's step, or a command that the next step has to wait for. Writes are patient with it for
  // as long as it does not wait for them.
  class JobStep {
   public:
    explicit JobStep(WritePressure& pressure) : pressure_(pressure) {
      pressure.job_at_work_ = true;
    }
    JobStep(const JobStep&) = delete;
    JobStep& operator=(const JobStep&) = delete;
    ~JobStep() { pressure_.job_at_work_ = false; }

   private:
    WritePressure& pressure_;
  };

  static constexpr Duration kWaitBeforeMoving = std::chrono::seconds(1);
  static constexpr Duration kPatience = std::chrono::seconds(10);

  explicit WritePressure(Signal& wake) : wake_(wake) {}

  // A stripe, a client's or the mover's, has been committed to a new slot.
  void note_placed() { ++placed_; }
  // The rest of the running step waits for clients' writes, so it cannot be what they wait for.
  void job_waits_for_writes() { job_at_work_ = false; }
  // Between two steps, the jobs have heard of the writes that want a move.
  void note_heard() { heard_ = wants_move(); }
  // The move that writes wait for has failed, and will be tried again after the rebuild.
  void defer_move(bool deferred) { move_deferred_ = deferred; }

  bool move_deferred() const { return move_deferred_; }
  // The stripes whose writes wait for absent members, with those members.
  using Held = std::map<uint64_t, std::vector<MemberId>>;
  const Held& held() const { return held_; }
  void hold(uint64_t stripe, std::vector<MemberId> members) { held_[stripe] = std::move(members); }
  void release(uint64_t stripe) { held_.erase(stripe); }

  bool wants_move() const { return wanting_slots_ > 0; }
  bool slots_coming_free() const { return vacating_ > 0; }
  // How many stripes need a slot, when `used` slots are taken.
  uint64_t slots_needed(uint64_t used) const { return used - placing_ + wanting_slots_; }
  bool starving() const { return starving_ > 0; }
  const Error& refusal() const { return refusal_; }

 private:
  Signal& wake_;
  unsigned placing_ = 0;
  // Those among them that will give up a slot.
  unsigned vacating_ = 0;
  uint64_t placed_ = 0;
  unsigned wanting_slots_ = 0;
  unsigned starving_ = 0;
  Error refusal_;
  Held held_;
  bool move_deferred_ = false;
  bool job_at_work_ = false;
  bool heard_ = false;
};

}  // namespace nmraid
