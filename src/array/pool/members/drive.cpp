#include "array/pool/members/drive.h"

#include <algorithm>
#include <cerrno>
#include <vector>

#include "base/log.h"
#include "base/size.h"
#include "format/label.h"

namespace nmraid {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTick = 100ms;
constexpr Duration kLeastPatience = 300ms;
constexpr uint64_t kTicksBetweenRetries = 10;
// Whoever has found no room tries again each second, and so keeps the verdict alive.
constexpr uint64_t kTicksOfAShortage = 25;
// It takes some work to find out whether a drive is needed.
constexpr uint64_t kTicksBetweenQuestions = 5;
// What a disk can sort by itself.
constexpr unsigned kBackgroundDepth = 32;
// A client's read may have to wait for all of those, so there are fewer for a while after one.
constexpr unsigned kDepthAfterClients = 16;
constexpr uint64_t kTicksAfterClients = 10;
// A disk that always has a nearer request at hand lets a client's far one wait. So beside those,
// the others go in bursts, and each burst ends before the next begins.
constexpr unsigned kBurstBesideClients = 8;

Error no_answer_in(Duration limit) {
  return fail(Errc::timeout, "no answer in {:g} s", std::chrono::duration<double>(limit).count());
}

}  // namespace

Drive::Drive(Runtime& runtime, Candidate candidate, Duration timeout)
    : runtime_(runtime),
      path_(std::move(candidate.path)),
      device_(std::move(candidate.device)),
      timeout_(timeout) {
  if (!device_->has_discard()) unused_.give_up();
}

void Drive::listen(Listener listener) {
  listener_ = std::move(listener);
  device_->watch([weak = weak_from_this()] {
    const auto self = weak.lock();
    if (self && self->open_) self->give_up(fail(Errc::gone, "the connection was lost"));
  });
}

void Drive::submit(IoRequest&& request, Patience patience, Device::Completion&& done,
                   Urgency urgency) {
  if (!open_) return done(ENODEV);
  const IoKind kind = request.kind;
  if (kind == IoKind::flush && all_flushed()) return done(0);
  request.fua = request.fua && !writing() && all_flushed() && device_->has_fua();
  if (spare_.empty()) spare_.emplace_back();
  const auto ref = spare_.begin();
  static_cast<Course&>(*ref) = {.started_tick = ticks_};
  ref->request = std::move(request);
  ref->request.background = urgency == Urgency::background;
  ref->patience = patience;
  ref->urgency = urgency;
  ref->bytes = total_size(ref->request.buffers);
  ref->done.swap(done);
  if (kind != IoKind::read) ++writes_pending_;
  if (kind == IoKind::discard) ++discards_at_device_;
  if (kind == IoKind::read && urgency == Urgency::client)
    shallow_until_tick_ = ticks_ + kTicksAfterClients;
  const bool urgent = urgency == Urgency::client &&
                      (kind == IoKind::read || (!fua_at_device_ && !awaits_discard(*ref)));
  const bool at_once = urgent || kind == IoKind::flush || kind == IoKind::discard ||
                       (queued_.empty() && may_issue(*ref, 0));
  auto& list = at_once ? pending_ : queued_;
  list.splice(list.end(), spare_, ref);
  if (at_once) return issue(ref);
  issue_queued();
}

void Drive::count_in_flight(const Pending& pending, int change) {
  const bool urgent = pending.urgency == Urgency::client;
  if (pending.kind() == IoKind::flush) (urgent ? urgent_flushes_ : other_flushes_) += change;
  const bool transfers = pending.kind() == IoKind::read || pending.kind() == IoKind::write;
  if (urgent || transfers) (urgent ? urgent_in_flight_ : background_in_flight_) += change;
}

bool Drive::awaits_discard(const Pending& pending) const {
  const auto covers = [&](const Pending& other) {
    return other.kind() == IoKind::discard &&
           other.request.offset < pending.request.offset + pending.bytes &&
           pending.request.offset < other.request.offset + other.request.length;
  };
  return discards_at_device_ > 0 && pending.kind() == IoKind::write &&
         std::ranges::any_of(pending_, covers);
}

// `burst` is how many may be at the device beside a client's request.
bool Drive::may_issue(const Pending& pending, unsigned burst) const {
  const bool collides =
      pending.kind() == IoKind::write && (fua_at_device_ || awaits_discard(pending));
  // A disk that has reads to do as well takes several times as long to empty its cache.
  if (urgent_flushes_ > 0 || (other_flushes_ > 0 && pending.kind() == IoKind::read)) return false;
  const unsigned depth = ticks_ < shallow_until_tick_ ? kDepthAfterClients : kBackgroundDepth;
  return !collides && background_in_flight_ < (urgent_in_flight_ > 0 ? burst : depth);
}

void Drive::issue_queued() {
  if (queued_.empty() || std::exchange(issuing_, true)) return;
  const auto self = shared_from_this();
  const unsigned burst = background_in_flight_ == 0 ? kBurstBesideClients : 0;
  while (open_ && !queued_.empty() && may_issue(queued_.front(), burst)) {
    const auto next = queued_.begin();
    pending_.splice(pending_.end(), queued_, next);
    issue(next);
  }
  issuing_ = false;
}

void Drive::issue(PendingRef ref) {
  ref->parked = ref->short_of_space = false;
  ref->serial = ++last_serial_;
  ref->started = runtime_.now();
  ref->started_tick = ticks_;
  send(ref);
}

void Drive::send(PendingRef ref) {
  ref->deferred = false;
  fua_at_device_ = fua_at_device_ || ref->request.fua;
  ref->writes_covered = writes_done_;
  count_in_flight(*ref, 1);
  const auto self = ref->drive = shared_from_this();
  ++at_device_;
  device_->submit(ref->request, [ref](int error) {
    const DriveRef drive = std::move(ref->drive);
    --drive->at_device_;
    if (!drive->open_) return;
    drive->complete(ref, error);
    drive->issue_queued();
  });
  if (!pending_.empty()) arm();
}

void Drive::complete(PendingRef ref, int error) {
  count_in_flight(*ref, -1);
  if (error == EAGAIN) {
    ref->deferred = true;
    return;
  }
  if (ref->serial <= horizon_) progress_tick_ = ticks_;
  if (ref->kind() == IoKind::discard) return finish(ref, error);
  account(*ref, error);
  // If it is sent again, that is beside other writes.
  if (std::exchange(ref->request.fua, false)) fua_at_device_ = false;
  if (error == 0) {
    const auto on_stumble = ref->failed_once ? listener_.on_stumble : nullptr;
    finish(ref, 0);
    if (on_stumble) on_stumble();
    return;
  }
  const Errc cause = errc_from_errno(error);
  if (ref->kind() == IoKind::write && cause == Errc::no_space) {
    if (!wait_for_space_) return finish(ref, ENOSPC);
    ref->parked = true;
    ref->probes_before = probes_;
    start_probe();
  } else if (ref->kind() == IoKind::write && cause != Errc::gone && !ref->failed_once) {
    // A flush gets no second try: the one that failed may have dropped the writes.
    ref->deferred = ref->failed_once = true;
  } else if (ref->kind() != IoKind::read || cause == Errc::gone) {
    static constexpr std::array kNames = {"a read failed", "a write failed", "a flush failed"};
    give_up(errno_error(error, kNames.at(static_cast<size_t>(ref->kind()))));
  } else {
    // A probe may end inside finish(), and its own failed reads must not start the next.
    const bool probed = probing_;
    finish(ref, EIO);
    if (!probed) start_probe();
  }
}

void Drive::account(const Pending& pending, int error) {
  const Duration now = runtime_.now();
  Traffic& traffic = traffic_.at(static_cast<size_t>(pending.kind()));
  traffic.count_request(std::chrono::duration<double>(now - pending.started).count());
  if (error != 0) return;
  traffic.bytes += pending.bytes;
  if (pending.kind() == IoKind::read) {
    read_latency_ += (now - pending.started - read_latency_) / 4;
    last_read_ = now;
  } else if (pending.kind() == IoKind::write) {
    if (!pending.request.fua) ++writes_done_;
  } else {
    writes_flushed_ = std::max(writes_flushed_, pending.writes_covered);
  }
}

void Drive::finish(PendingRef ref, int error) {
  Device::Completion done;
  done.swap(ref->done);
  if (ref->kind() == IoKind::discard) --discards_at_device_;
  if (ref->overdue) --overdue_;
  if (ref->kind() != IoKind::read && !ref->abandoned) --writes_pending_;
  ref->request.buffers = Buffers();
  // The device may still answer a request that a closed drive has ended. It gets no new ones.
  spare_.splice(spare_.begin(), pending_, ref);

  if (done) done(error);
}

void Drive::start_probe() {
  if (std::exchange(probing_, true)) return;
  ++probes_;
  probe(0);
}

// Neither a bad sector nor a lack of room is a reason to give a drive up; being unable to read it
// at any of these places is. Linux also answers ENOSPC for a disk that was unplugged or has shrunk,
// so only the far end vouches for one that claims to be full.
void Drive::probe(size_t attempt) {
  if (!open_) return;
  constexpr size_t kAtTheFarEnd = 2;
  const uint64_t size = device_->size();
  const auto labels = Geometry::label_blocks(size, kFirstFormat);
  const std::array places = {labels[3], size / kBlockSize - 1, labels[0], labels[1], labels[2]};
  if (attempt == places.size()) return give_up(fail(Errc::io, "nothing on it can be read"));
  submit(
      {IoKind::read, places.at(attempt) * kBlockSize, {Buffer::allocate(kBlockSize)}},
      Patience::wait,
      [this, attempt](int error) {
        if (error != 0) return probe(attempt + 1);
        if (attempt >= kAtTheFarEnd && std::ranges::any_of(pending_, &Pending::parked)) {
          return give_up(fail(Errc::io, "it has shrunk"));
        }
        probing_ = false;
        confirm_shortage();
      },
      Urgency::client);
}

// A probe that began before a write failed may have read the disk just before it was unplugged.
void Drive::confirm_shortage() {
  const auto vouched = [this](const Pending& pending) {
    return pending.parked && !pending.short_of_space && pending.probes_before < probes_;
  };
  const auto unconfirmed = [](const Pending& it) { return it.parked && !it.short_of_space; };
  const auto self = shared_from_this();
  bool full = false;
  for (Pending& pending : pending_) {
    if (!vouched(pending)) continue;
    // If the probe had to wait, as for a disk to spin up, there may long have been room again.
    const bool stale = ticks_ - pending.started_tick > kTicksBetweenRetries;
    pending.asks_again = stale && !pending.asks_again;
    if (pending.asks_again) {
      pending.parked = false;
      pending.deferred = true;
      pending.started_tick = ticks_;
    } else {
      full = pending.short_of_space = true;
    }
  }
  if (full) {
    draw_emergency_room();
    note_full();
  }
  const auto refused = [](const Pending& it) {
    return it.short_of_space && it.patience == Patience::give_up;
  };
  for (PendingRef ref; (ref = std::ranges::find_if(pending_, refused)) != pending_.end();) {
    finish(ref, ENOSPC);
  }
  if (std::ranges::any_of(pending_, unconfirmed)) start_probe();
}

void Drive::note_full() {
  if (!open_) return;
  full_until_tick_ = ticks_ + kTicksOfAShortage;
  arm();
  if (const auto on_space = listener_.on_space) on_space();
}

bool Drive::stuck_without_room(std::optional<Urgency> urgency) const {
  return !emergency_.busy() && std::ranges::any_of(pending_, [&](const Pending& pending) {
    return pending.short_of_space && pending.patience == Patience::wait &&
           pending.urgency == urgency.value_or(pending.urgency);
  });
}

void Drive::draw_emergency_room() {
  uint64_t least = UINT64_MAX;
  for (const Pending& pending : pending_) {
    if (pending.short_of_space && pending.patience == Patience::wait)
      least = std::min(least, pending.bytes);
  }
  const auto range = least == UINT64_MAX ? std::nullopt : emergency_.draw(least);
  if (!range) return;
  submit({IoKind::discard, range->offset, {}, range->length}, Patience::wait, [this](int error) {
    emergency_.end_draw(error == 0);
    // Even without it, there may be room by now.
    retry(true);
  });
}

// Until this has succeeded, the drive keeps counting as full.
void Drive::refill_emergency_room() {
  if (!wait_for_space_ || std::ranges::any_of(pending_, &Pending::parked)) return;
  const auto range = emergency_.refill();
  if (!range) return;
  submit({IoKind::write, range->offset, {Buffer::shared_zeros(range->length)}}, Patience::give_up,
         [this](int error) {
           emergency_.end_refill(error == 0);
           if (error == 0) refill_emergency_room();
         });
}

void Drive::give_up(const Error& error) {
  const auto self = shared_from_this();
  open_ = false;
  failure_ = error;
  if (const auto on_failure = listener_.on_failure) on_failure(error);
  close();
}

void Drive::close() {
  open_ = false;
  listener_ = {};
  if (timer_ != 0) runtime_.cancel(std::exchange(timer_, 0));
  unused_.forget();
  pending_.splice(pending_.end(), queued_);
  while (!pending_.empty()) finish(pending_.begin(), ENODEV);
  device_->close();
}

void Drive::wait_for_space(bool wait) {
  wait_for_space_ = wait;
  for (auto ref = pending_.begin(); !wait && ref != pending_.end();) {
    const auto current = ref++;
    if (current->parked) finish(current, ENOSPC);
  }
}

void Drive::arm() {
  if (timer_ != 0) return;
  timer_ = runtime_.after(kTick, [weak = weak_from_this()] {
    if (const auto self = weak.lock()) self->tick();
  });
}

// The tick that is under way does not count.
Duration Drive::since(uint64_t tick) const {
  return kTick * (static_cast<int64_t>(ticks_ - tick) - 1);
}

// A request may wait for any that the device had when it became the oldest, so each of those that
// ends is progress. Later ones are not, or one that hangs alone would never be noticed. A discard
// counts only by the writes that wait for it.
Duration Drive::measure_silence() {
  Duration silence{};
  if (!queued_.empty() && awaits_discard(queued_.front()))
    silence = since(queued_.front().started_tick);
  const auto oldest = std::ranges::find_if(
      pending_, [](const Pending& it) { return !it.parked && it.kind() != IoKind::discard; });
  if (oldest == pending_.end()) return silence;
  if (std::exchange(watched_serial_, oldest->serial) != oldest->serial) horizon_ = last_serial_;
  return std::max(silence, since(std::max(oldest->started_tick, progress_tick_)));
}

bool Drive::holds_up_a_write() const {
  const auto held_up = [this](const Pending& it) {
    return it.kind() != IoKind::read && !it.parked && since(it.started_tick) >= timeout_;
  };
  return std::ranges::any_of(pending_, held_up) || std::ranges::any_of(queued_, held_up);
}

// The timeout counts from when the drive was last needed, or the last of several sleeping disks
// would be given up as soon as the others are awake.
void Drive::judge_silence() {
  silence_ = measure_silence();
  if (silence_ < timeout_ && (silence_ < kLeastPatience || ticks_ % kTicksBetweenQuestions != 0))
    return;
  const Reliance reliance = listener_.reliance ? listener_.reliance() : Reliance();
  const Duration longest = std::max(timeout_, reliance.longest_wait);
  if (silence_ >= longest) return give_up(no_answer_in(longest));
  // Some SSDs serve nothing else during a discard.
  if (reliance.needed || discards_at_device_ > 0) needed_tick_ = ticks_;
  if (reliance.needed || silence_ < timeout_) return;
  if (since(needed_tick_) >= timeout_ && holds_up_a_write()) return give_up(no_answer_in(timeout_));
  for (auto* list : {&pending_, &queued_}) {
    for (Pending& pending : *list) {
      if (pending.patience == Patience::while_needed && pending.done)
        std::exchange(pending.done, nullptr)(ETIME);
    }
  }
}

// One that never ends costs the drive after all, since no write may go to its range meanwhile.
void Drive::abandon_slow_discards() {
  if (discards_at_device_ == 0) return;
  const Duration longest = std::max(kLongestDiscard, timeout_);
  std::vector<Device::Completion> abandoned;
  bool endless = false;
  for (Pending& pending : pending_) {
    if (pending.kind() != IoKind::discard || since(pending.started_tick) < timeout_) continue;
    if (!slow_discards())
      log_warning("{} gets no more discards: {}", path_, no_answer_in(timeout_).message);
    unused_.give_up();
    slow_discard_lapses_at_ = runtime_.now() + kTick + kLongestDiscard;
    endless = endless || (pending.abandoned && since(pending.started_tick) >= longest);
    if (std::exchange(pending.abandoned, true)) continue;
    --writes_pending_;
    abandoned.push_back(std::exchange(pending.done, nullptr));
  }
  for (const Device::Completion& done : abandoned) done(ETIME);
  if (endless && open_) give_up(no_answer_in(longest));
}

void Drive::note_overdue_reads() {
  const Duration patience = std::max(kLeastPatience, read_latency_ * 8);
  const auto check = [&](Pending& pending, uint64_t from) {
    if (pending.kind() != IoKind::read || pending.overdue || since(from) < patience) return;
    pending.overdue = true;
    ++overdue_;
    if (pending.patience == Patience::give_up) std::exchange(pending.done, nullptr)(ETIME);
  };
  for (Pending& pending : pending_) check(pending, pending.started_tick);
  for (Pending& pending : queued_) check(pending, std::max(pending.started_tick, progress_tick_));
}

void Drive::tick() {
  timer_ = 0;
  ++ticks_;
  abandon_slow_discards();
  if (open_) judge_silence();
  if (!open_) return;
  note_overdue_reads();
  const bool room_due = wait_for_space_ && ticks_ % kTicksBetweenRetries == 0;
  retry(room_due);
  if (room_due) refill_emergency_room();
  if (const auto on_space = listener_.on_space; on_space && ticks_ == full_until_tick_) on_space();
  if (open_ && (!pending_.empty() || out_of_space())) arm();
}

void Drive::retry(bool also_parked) {
  std::vector<PendingRef> retries;
  for (auto ref = pending_.begin(); ref != pending_.end(); ++ref) {
    if (ref->deferred || (ref->short_of_space && also_parked)) retries.push_back(ref);
  }
  for (const PendingRef ref : retries) {
    if (!open_ || (also_parked && !wait_for_space_)) break;
    ref->deferred ? send(ref) : issue(ref);
  }
}

Status check_size(const Drive& drive, uint64_t needed) {
  if (drive.device().size() >= needed) return {};
  return fail(Errc::refused, "{} is too small: it has {} bytes, and needs at least {} ({})",
              drive.path(), drive.device().size(), needed, format_size(needed));
}

}  // namespace nmraid
