#include "sim/clock.h"

#include "sim/report.h"

namespace nmraid::sim {

using namespace std::chrono_literals;

Clock::Clock(Random random) : random_(random) {
  trace_clock = this;
}

Clock::~Clock() {
  trace_clock = nullptr;
}

uint64_t Clock::unix_seconds() const {
  return 1'800'000'000 + now_ / 1s;
}

Runtime::TimerId Clock::after(Duration delay, Callback callback) {
  const Duration due = now_ + std::max(delay, Duration::zero());
  timers_.emplace(++last_timer_, std::move(callback));
  due_.emplace(due, last_timer_);
  return last_timer_;
}

void Clock::cancel(TimerId timer) {
  timers_.erase(timer);
}

void Clock::offload(Callback work, Callback done) {
  after(1us * random_.skewed(300), [this, work = std::move(work), done = std::move(done)] {
    work();
    post(done);
  });
}

Runtime::Callback Clock::advance_to_next_timer() {
  for (;;) {
    const auto [due, id] = due_.top();
    due_.pop();
    if (const auto timer = timers_.extract(id)) {
      now_ = due;
      return std::move(timer.mapped());
    }
  }
}

bool Clock::step() {
  if (idle()) return false;
  Callback callback;
  if (posted_.empty()) {
    callback = advance_to_next_timer();
  } else {
    callback = std::move(posted_.front());
    posted_.pop_front();
  }
  callback();
  return true;
}

void Clock::run_steps(uint64_t steps) {
  while (steps > 0 && step()) --steps;
}

void Clock::run_for(Duration span) {
  bool over = false;
  after(span, [&over] { over = true; });
  run_until("a pause", [&over] { return over; });
}

void Clock::run_until(std::string_view what, const std::function<bool()>& done) {
  constexpr uint64_t kMaxSteps = 20'000'000;
  const Duration deadline = now_ + 1h;
  for (uint64_t steps = 0; !done(); ++steps) {
    demand(step(), "{} waits, and nothing is left to happen", what);
    demand(now_ < deadline && steps < kMaxSteps, "{} does not end", what);
  }
}

}  // namespace nmraid::sim
