#include "array/pool/api/write_pressure.h"

#include <algorithm>

namespace nmraid {

Error lack_of_slots(Obstacle obstacle) {
  if (obstacle == Obstacle::commit) return fail(Errc::busy, "slots are about to come free");
  return fail(
      Errc::no_space, "{}",
      obstacle == Obstacle::discard
          ? "the free slots wait for discards that were never answered; try again in ten minutes"
          : "no slot is free until stripes have moved; try again later");
}

WritePressure::Placement::Placement(WritePressure& pressure, bool vacates)
    : pressure_(&pressure), vacates_(vacates) {
  ++pressure.placing_;
  if (vacates) ++pressure.vacating_;
}

void WritePressure::Placement::end() {
  WritePressure* const pressure = std::exchange(pressure_, nullptr);
  if (pressure == nullptr) return;
  --pressure->placing_;
  if (vacates_) --pressure->vacating_;
}

WritePressure::WaitingWrite::WaitingWrite(WritePressure& pressure, Duration now)
    : pressure_(pressure),
      without_room_since_(now),
      last_progress_(now),
      last_try_(now),
      placed_(pressure.placed_) {}

void WritePressure::WaitingWrite::blocked(Obstacle obstacle, Error refusal, Duration now,
                                          bool move_wanted) {
  // A try that sleeping members have held up says nothing of what came closer meanwhile.
  last_progress_ +=
      std::max(now - std::exchange(last_try_, now) - 2 * kWaitBeforeMoving, Duration());
  if (obstacle != Obstacle::room) without_room_since_ = now;
  const bool slots_move =
      std::exchange(placed_, pressure_.placed_) != pressure_.placed_ || pressure_.placing_ > 0;
  // No move can begin while another job's step waits for a member.
  const bool may_move = move_wanted || (wanting_ && !pressure_.heard_);
  const bool mover_works = may_move && !pressure_.move_deferred_ && pressure_.job_at_work_;
  if ((slots_move || mover_works) && obstacle != Obstacle::member && obstacle != Obstacle::discard)
    last_progress_ = now;
  const bool starves = now - last_progress_ > kPatience;
  if (starves) pressure_.refusal_ = std::move(refusal);
  set(wanting_, pressure_.wanting_slots_, now - without_room_since_ >= kWaitBeforeMoving);
  set(starving_, pressure_.starving_, starves);
}

void WritePressure::WaitingWrite::stand_aside(Duration now) {
  without_room_since_ = last_progress_ = last_try_ = now;
  end();
}

void WritePressure::WaitingWrite::end() {
  set(wanting_, pressure_.wanting_slots_, false);
  set(starving_, pressure_.starving_, false);
}

void WritePressure::WaitingWrite::set(bool& flag, unsigned& count, bool value) {
  if (std::exchange(flag, value) == value) return;
  require(value || count > 0, "a write that stops waiting was counted");
  count = value ? count + 1 : count - 1;
  pressure_.wake_.notify();
}

}  // namespace nmraid
