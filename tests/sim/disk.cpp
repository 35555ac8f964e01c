#include "sim/disk.h"

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "array/api/examine.h"
#include "format/claim_offset.h"
#include "sim/report.h"

namespace nmraid::sim {

using namespace std::chrono_literals;

class Disk::Handle : public Device {
 public:
  explicit Handle(Disk& disk) : disk_(&disk), number_(disk.handle_) {}
  ~Handle() override { Handle::close(); }

  uint64_t size() const override { return disk_->size; }
  uint32_t sector_size() const override { return disk_->sector_size; }
  bool remote() const override { return disk_->remote; }
  std::string whole_disk() const override { return disk_->whole_disk; }
  bool has_fua() const override { return disk_->has_fua_; }

  void submit(const IoRequest& request, Completion done) override {
    if (!alive()) return done(ENODEV);
    disk_->submit(request, std::move(done));
  }

  void close() override {
    if (alive()) disk_->close_handle();
  }

 private:
  bool alive() const { return disk_->open_ && disk_->handle_ == number_; }

  Disk* disk_;
  uint64_t number_;
};

Disk::Disk(Clock& clock, Random random, std::string name, uint64_t bytes)
    : path(std::move(name)),
      size(bytes),
      clock_(&clock),
      random_(random),
      slowest_microseconds_(random_.pick<uint64_t>({100, 500, 500, 4000})),
      has_fua_(random_.percent(50)) {}

bool Disk::in_use() const {
  return open_ || std::ranges::any_of(requests_, [](const auto& entry) {
           return changes_contents(entry.second.io.kind);
         });
}

Result<std::shared_ptr<Device>> Disk::open() {
  if (!plugged_in) return fail(Errc::not_found, "{}: no such disk", path);
  if (in_use()) return fail(Errc::busy, "{} is in use", path);
  open_ = true;
  ++handle_;
  return std::shared_ptr<Device>(std::make_shared<Handle>(*this));
}

// A server goes on with the discards of a client that has left, and lets the next one in.
void Disk::close_handle() {
  open_ = false;
  for (auto next = requests_.begin(); remote && next != requests_.end();) {
    const bool discard = next->second.io.kind == IoKind::discard;
    if (discard) abandon(next->first, next->second);
    next = discard ? requests_.erase(next) : std::next(next);
  }
}

void Disk::abandon(uint64_t id, Request& request) {
  clock_->cancel(request.timer);
  const IoKind kind = request.io.kind;
  if (kind == IoKind::discard || (kind == IoKind::write && ailments.late_writes)) {
    IoRequest io = request.io;
    for (Buffer& buffer : io.buffers) buffer = Buffer::copy_of(buffer.span());
    if (!request.outcome)
      late_.push_back({id, std::move(io), clock_->now() + 1ms * random_.skewed(599'000)});
  } else if (kind == IoKind::write && !request.outcome && random_.percent(50)) {
    perform(id, request);
  }
  clock_->after(1us * random_.skewed(500),
                [io = std::move(request.io), done = std::move(request.done)] { done(ENODEV); });
}

void Disk::drop_handle() {
  open_ = false;
  for (auto& [id, request] : std::exchange(requests_, {})) abandon(id, request);
}

// Only a request can tell that they have, so each request looks.
void Disk::land_late_requests() {
  std::erase_if(late_, [this](const LateRequest& late) {
    if (late.due > clock_->now()) return false;
    const bool discard = late.io.kind == IoKind::discard;
    trace("{}: a {} at {} takes effect late", path, discard ? "discard" : "write",
          late.io.offset / kBlockSize);
    discard ? perform_discard(late.id, late.io) : perform_write(late.id, late.io);
    return true;
  });
}

bool Disk::has_late_writes() const {
  return std::ranges::any_of(late_,
                             [](const LateRequest& late) { return late.io.kind == IoKind::write; });
}

void Disk::land_late_writes() {
  for (LateRequest& late : late_) {
    if (late.io.kind == IoKind::write) late.due = {};
  }
  land_late_requests();
}

bool Disk::find_room(uint64_t block) {
  if (!ailments.full) freed_while_full_ = 0;
  if (ailments.full && (!medium.holds(block) || discarded_.contains(block))) {
    if (freed_while_full_ == 0) return false;
    --freed_while_full_;
  }
  discarded_.erase(block);
  return true;
}

void Disk::lose_power() {
  drop_handle();
  if (ailments.fragile) medium.garble_unflushed(random_);
  medium.lose_power(random_);
}

void Disk::wake() {
  hung_ = false;
  motor_free_at_.reset();
  clock_->cancel(std::exchange(spin_up_timer_, 0));
  for (auto& [id, request] : requests_) {
    if (request.struggling) clock_->cancel(std::exchange(request.timer, 0));
    if (request.timer == 0) schedule(id, request);
  }
}

void Disk::fall_asleep(Duration spin_up, std::shared_ptr<Duration> motor_free_at) {
  hung_ = true;
  spin_up_ = spin_up;
  motor_free_at_ = std::move(motor_free_at);
  if (!requests_.empty()) this->spin_up();
}

void Disk::spin_up() {
  const auto free_at = std::exchange(motor_free_at_, nullptr);
  *free_at = std::max(*free_at, clock_->now()) + spin_up_;
  spin_up_timer_ = clock_->after(*free_at - clock_->now(), [this] {
    trace("{} has spun up", path);
    wake();
  });
}

void Disk::check_and_count(const IoRequest& io) {
  const uint64_t length = total_size(io.buffers) + io.length;
  const uint64_t unit = io.kind == IoKind::write ? kBlockSize : sector_size;
  bool aligned = io.offset % unit == 0;
  for (const Buffer& buffer : io.buffers) {
    aligned &= buffer.size() % unit == 0 && reinterpret_cast<uintptr_t>(buffer.data()) % unit == 0;
  }
  demand(has_fua_ || !io.fua, "{} gets FUA, and does not offer it", path);
  demand(aligned, "a request to {} is not aligned", path);
  demand(io.offset + length <= size, "a request goes past the end of {}", path);
  if (io.kind == IoKind::read) {
    ++counts.reads;
    counts.read_bytes += length;
  } else if (changes_contents(io.kind)) {
    demand(!untouchable, "{} is written to, and must not be", path);
    demand(io.offset > kClaimOffset || io.offset + length <= kClaimOffset,
           "the claim on {} is overwritten", path);
    (io.kind == IoKind::write ? counts.written_bytes : counts.discarded_bytes) += length;
    counts.writes += io.kind == IoKind::write ? 1 : 0;
  }
}

void Disk::submit(IoRequest io, Device::Completion done) {
  check_and_count(io);
  if (on_request) on_request(io);
  if (!open_) return done(ENODEV);
  const uint64_t id = ++last_request_;
  Request& request = requests_[id] = {std::move(io), std::move(done)};
  if (request.io.kind == IoKind::flush) {
    for (const auto& [other, earlier] : requests_) {
      if (earlier.io.kind == IoKind::write) request.uncovered.push_back(other);
    }
  }
  if (motor_free_at_) spin_up();
  if (hung_) return;
  // A request takes effect at either end of its time.
  const bool slow = request.io.kind == IoKind::discard && discard_latency > 0s;
  if (request.io.kind != IoKind::flush && !slow && random_.percent(50)) {
    request.outcome = perform(id, request);
    if (!spinning && random_.percent(3)) return complete(id);
  }
  schedule(id, request);
}

void Disk::schedule(uint64_t id, Request& request) {
  Duration delay = ailments.extra_latency;
  if (request.io.kind == IoKind::discard) delay += discard_latency;
  if (spinning) {
    delay += spinning_delay(request.io);
  } else {
    delay += 1us * random_.between(10, slowest_microseconds_);
    if (random_.percent(2)) delay += 1ms * random_.skewed(30);
  }
  request.timer = clock_->after(delay, [this, id] { complete(id); });
}

// One request at a time, in the order of arrival, with no cache. A move of the head costs 8 ms,
// or the time that the skipped bytes take to pass when it goes forward and that is less. The
// request after a flush pays for a move, as the platter has turned on.
Duration Disk::spinning_delay(const IoRequest& io) {
  constexpr Duration kSeek = 8ms;
  constexpr Duration kPerByte = 5ns;
  busy_until_ = std::max(busy_until_, clock_->now());
  if (io.kind == IoKind::flush) {
    head_.reset();
  } else {
    const uint64_t length = total_size(io.buffers);
    const bool forward = head_ && io.offset >= *head_;
    busy_until_ += forward ? std::min<Duration>(kSeek, kPerByte * (io.offset - *head_)) : kSeek;
    busy_until_ += kPerByte * length;
    head_ = io.offset + length;
  }
  return busy_until_ - clock_->now();
}

void Disk::complete(uint64_t id) {
  requests_.at(id).timer = 0;
  if (hung_) return;
  Request& request = requests_.at(id);
  if (!request.outcome) request.outcome = perform(id, request);
  const bool bad_sector = request.io.kind == IoKind::read && request.outcome == EIO;
  if (bad_sector && ailments.error_recovery > 0s && !std::exchange(request.struggling, true)) {
    request.timer = clock_->after(ailments.error_recovery, [this, id] { complete(id); });
    return;
  }
  const Request ended = std::move(requests_.extract(id).mapped());
  ended.done(*ended.outcome);
}

int Disk::perform(uint64_t id, const Request& request) {
  const IoRequest& io = request.io;
  land_late_requests();
  if (random_.percent(ailments.busy)) return EAGAIN;
  const int error = io.kind == IoKind::read    ? perform_read(io)
                    : io.kind == IoKind::write ? perform_write(id, io)
                    : io.kind == IoKind::flush ? perform_flush(id, request)
                                               : perform_discard(id, io);
  if (tracing == Tracing::requests) {
    constexpr std::array kNames = {"read", "write", "flush", "discard"};
    trace("  {} {} {}+{}: {}", path, kNames.at(static_cast<size_t>(io.kind)),
          io.offset / kBlockSize, (total_size(io.buffers) + io.length) / kBlockSize, error);
  }
  return error;
}

int Disk::perform_read(const IoRequest& io) {
  bool readable = !ailments.emptied && !random_.percent(ailments.failed_reads);
  uint64_t offset = io.offset;
  for (const Buffer& buffer : io.buffers) {
    readable = readable && medium.read(offset, buffer.span());
    offset += buffer.size();
  }
  if (readable) return 0;
  for (const Buffer& buffer : io.buffers) std::memset(buffer.data(), 0xee, buffer.size());
  return EIO;
}

int Disk::perform_write(uint64_t id, const IoRequest& io) {
  if (ailments.emptied) return ENOSPC;
  if (random_.percent(ailments.dropped_writes)) return 0;
  const bool failing = random_.percent(ailments.failed_writes);
  uint64_t block = io.offset / kBlockSize;
  if (random_.percent(ailments.misdirected_writes) && !medium.blocks().empty()) {
    block = random_.pick(medium.blocks());
  }
  for (const Buffer& buffer : io.buffers) {
    for (size_t at = 0; at < buffer.size(); at += kBlockSize, ++block) {
      if (!find_room(block)) return ENOSPC;
      if (!failing || random_.percent(50)) medium.write(block, buffer.data() + at, id);
    }
  }
  if (failing) return EIO;
  return io.fua ? make_durable([&](Medium::WriteId write) { return write == id; }) : 0;
}

int Disk::perform_discard(uint64_t id, const IoRequest& io) {
  if (spinning) return EOPNOTSUPP;
  const Buffer garbage = Buffer::allocate(kBlockSize);
  std::memset(garbage.data(), 0xdc, kBlockSize);
  for (uint64_t at = io.offset; at < io.offset + io.length; at += kBlockSize) {
    if (!medium.holds(at / kBlockSize)) continue;
    medium.write(at / kBlockSize, garbage.data(), id);
    if (discarded_.insert(at / kBlockSize).second && ailments.full) ++freed_while_full_;
  }
  return 0;
}

int Disk::perform_flush(uint64_t id, const Request& request) {
  if (ailments.emptied) return EIO;
  return make_durable([&](Medium::WriteId write) {
    return write < id && !std::ranges::binary_search(request.uncovered, write);
  });
}

// A failure loses other writes too.
int Disk::make_durable(const std::function<bool(Medium::WriteId)>& covered) {
  if (ailments.full_at_flush || random_.percent(ailments.failed_writes)) {
    medium.lose_power(random_);
    return ailments.full_at_flush ? ENOSPC : EIO;
  }
  medium.make_durable(covered);
  return 0;
}

}  // namespace nmraid::sim
