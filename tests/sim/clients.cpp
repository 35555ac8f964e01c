#include "sim/clients.h"

#include <algorithm>
#include <cstring>

#include "async/sync.h"
#include "sim/report.h"
#include "sim/twins.h"

namespace nmraid::sim {

using namespace std::chrono_literals;

Clients::Clients(World& world)
    : world_(&world),
      machine_(&world.machine),
      random_(world.random.fork()),
      flush_chance_(random_.pick<unsigned>({5, 20, 20, 40})) {}

void Clients::launch() {
  for (uint64_t count = random_.between(1, 4); count > 0; --count) {
    machine_->spawn_caller(client(random_.skewed(24) + 1));
  }
}

void Clients::let_finish() {
  machine_->clock.run_until("a client's call", [this] { return running_ == 0; });
}

Task<> Clients::client(uint64_t calls) {
  ++running_;
  const bool flushes_each_call = random_.percent(10);
  for (; calls > 0 && !machine_->going_down(); --calls) {
    co_await random_call();
    if (flushes_each_call && !machine_->going_down()) {
      const Duration began = machine_->clock.now();
      judge(co_await flush(), began, true, "a flush");
    }
    const Duration pause =
        random_.percent(2) ? 1ms * random_.skewed(8000) : 1us * random_.skewed(999);
    if (random_.percent(50) && !machine_->going_down()) co_await sleep_for(machine_->clock, pause);
  }
  --running_;
}

uint64_t Clients::limit() {
  const uint64_t size = machine_->volume().size();
  if (size > world_->model.size()) world_->model.resize(size);
  return fences_.empty() ? size : std::min(size, *fences_.begin());
}

ByteRange Clients::launch_rewrites() {
  const uint64_t stripe = world_->stripe_size;
  const ByteRange window{random_.below(limit()) / stripe * stripe, random_.between(1, 3) * stripe};
  machine_->spawn_caller(rewrite_and_trim(window));
  return window;
}

void Clients::launch_stream(ByteRange window) {
  machine_->spawn_caller(stream_through(window));
}

void Clients::launch_burst(ByteRange window) {
  for (uint64_t block = 0; block < 4; ++block)
    machine_->spawn_caller(read_once({window.offset + block * kBlockSize, kBlockSize}));
}

Task<> Clients::read_once(ByteRange range) {
  if (machine_->going_down() || range.end() > limit()) co_return;
  ++running_;
  const auto reach = reaches_.insert(range.end());
  const Duration began = machine_->clock.now();
  judge(co_await read(range), began, false, "a read");
  reaches_.erase(reach);
  --running_;
}

Task<> Clients::stream_through(ByteRange window) {
  ++running_;
  const uint64_t step = std::max(kBlockSize, window.length / 8 / kBlockSize * kBlockSize);
  const Duration pause = 1us * random_.skewed(50'000);
  for (uint64_t calls = 0; calls < 64 && !machine_->going_down() && window.end() <= limit();
       ++calls) {
    co_await read_once({window.offset + calls % (window.length / step) * step, step});
    if (!machine_->going_down()) co_await sleep_for(machine_->clock, pause);
  }
  --running_;
}

Task<> Clients::rewrite_and_trim(ByteRange window) {
  ++running_;
  for (uint64_t calls = 0; calls < 8 && !machine_->going_down() && window.end() <= limit();
       ++calls) {
    const auto reach = reaches_.insert(window.end());
    const Duration began = machine_->clock.now();
    const Buffer data = calls % 2 == 0 ? random_data(window.length) : Buffer();
    if (data.empty()) ++trims_;
    judge(co_await write(window, data), began, true, "a write");
    if (!machine_->going_down()) judge(co_await flush(), began, true, "a flush");
    if (!machine_->going_down()) judge(co_await read(window), began, false, "a read");
    reaches_.erase(reach);
  }
  --running_;
}

ByteRange Clients::random_range() {
  const uint64_t limit = this->limit();
  const uint64_t stripe = world_->stripe_size;
  const uint64_t kind = random_.below(100);
  const uint64_t unit = kind < 15 ? 1 : kind < 70 ? kBlockSize : stripe;
  const uint64_t units = unit == 1 ? 3 * kBlockSize : unit == stripe ? 4 : 2 * stripe / kBlockSize;
  // Streams and rewrites meet in the cache and in the log; scattered calls seldom do.
  const uint64_t place = random_.below(100);
  const uint64_t near = place < 25 ? last_end_ : place < 45 ? last_offset_ : random_.below(limit);
  last_offset_ = near % limit / unit * unit;
  const uint64_t length = random_.below(200) == 0 ? limit : unit * random_.skewed(units);
  last_end_ = std::min(limit, last_offset_ + length);
  return {last_offset_, last_end_ - last_offset_};
}

ByteRange Clients::writable(ByteRange range) const {
  const Model& model = world_->model;
  if (model.takes_partial_write(range.offset) && model.takes_partial_write(range.end())) {
    return range;
  }
  const uint64_t start = range.offset / kBlockSize * kBlockSize;
  return {start, round_up(range.end(), kBlockSize) - start};
}

Buffer Clients::random_data(uint64_t length) {
  const Buffer data = Buffer::allocate(length);
  random_.fill(data.span());
  // Equal blocks cancel in the parity, and blocks of zeros are not stored.
  for (uint64_t at = 0; at < length; at += kBlockSize) {
    if (world_->twins && at + kBlockSize <= length && random_.percent(60)) {
      std::memcpy(data.data() + at, twin_blocks().at(random_.below(2)).data(), kBlockSize);
    }
    if (!random_.percent(6)) continue;
    std::memset(data.data() + at, random_.pick<int>({0, 0x5a}), std::min(kBlockSize, length - at));
  }
  return data;
}

Task<> Clients::random_call() {
  world_->count(Tally::client_calls);
  const Duration began = machine_->clock.now();
  const ByteRange range = writable(random_range());
  const auto reach = reaches_.insert(range.end());
  const uint64_t kind = random_.below(100);
  if (random_.percent(flush_chance_)) {
    judge(co_await flush(), began, true, "a flush");
  } else if (kind < 58) {
    judge(co_await write(range, random_data(range.length)), began, true, "a write");
  } else if (kind < 68) {
    judge(co_await write(range, Buffer()), began, true, "zeroing");
  } else if (kind < 72) {
    co_await write_in_two_halves(range.offset / kBlockSize * kBlockSize);
  } else if (kind < 75) {
    co_await check_holes(range);
  } else if (kind < 77) {
    judge(co_await machine_->volume().prefetch(range), began, false, "a prefetch");
  } else {
    judge(co_await read(range), began, false, "a read");
  }
  reaches_.erase(reach);
}

void Clients::judge(const Status& status, Duration began, bool writes,
                    std::string_view what) const {
  if (status) return;
  trace("{} fails: {}", what, status.error().message);
  const bool excused = machine_->going_down() || began <= world_->calls_excused_until ||
                       (writes && began <= world_->writes_excused_until);
  if (!excused) demand_success(status, what);
}

void Clients::check(ByteRange range, const Buffers& data, const Model::Floors& floors,
                    bool binding) {
  demand(total_size(data) == range.length, "a read has the wrong length");
  const Buffer bytes = Buffer::allocate(range.length);
  gather(data, bytes.data());
  world_->model.check_read(range.offset, bytes.span(), floors, binding);
}

Task<Status> Clients::read(ByteRange range) {
  const Model::Floors floors = world_->model.acknowledged(range);
  trace("read {} to {}", range.offset / kBlockSize, (range.end() - 1) / kBlockSize);
  const Result<Buffers> data = co_await machine_->volume().read(range);
  if (!data) co_return data.error();
  if (!machine_->crashed()) check(range, *data, floors, true);
  co_return Status();
}

Task<Status> Clients::write(ByteRange range, Buffer data) {
  const Model::Stamp stamp = world_->model.begin_write(range, data);
  trace("{} {} to {}{}: version {}", data.empty() ? "zero" : "write", range.offset / kBlockSize,
        (range.end() - 1) / kBlockSize,
        (range.offset | range.length) % kBlockSize != 0 ? " in part" : "", stamp);
  Status status;
  if (data.empty()) {
    const auto how = random_.percent(70) ? Volume::Zeroing::release : Volume::Zeroing::store;
    status = co_await machine_->volume().zero(range, how);
  } else {
    status = co_await machine_->volume().write(range.offset, Buffer::copy_of(data.span()));
    if (status && !machine_->crashed()) world_->written = true;
  }
  trace("version {} {}", stamp, status ? "is acknowledged" : "fails");
  world_->model.end_write(range, stamp, status && !machine_->crashed());
  co_return status;
}

// Two calls at once to one block: either may land alone, and neither may undo the other.
Task<> Clients::write_in_two_halves(uint64_t offset) {
  Model& model = world_->model;
  const uint64_t cut = random_.between(1, kBlockSize - 1);
  if (!model.takes_partial_write(offset + cut)) co_return;
  const Buffer data = random_data(kBlockSize);
  const Buffer front = data.slice(0, cut);
  const Buffer back = data.slice(cut, kBlockSize - cut);
  const ByteRange whole{offset, kBlockSize};
  for (const auto& [at, half] : {std::pair(offset, front), std::pair(offset + cut, back)}) {
    model.end_write(whole, model.begin_write({at, half.size()}, half), false);
  }
  const Model::Stamp stamp = model.begin_write(whole, data);
  trace("write {} in two halves: version {}", offset / kBlockSize, stamp);
  unsigned acknowledged = 0;
  TaskGroup halves(machine_->clock);
  halves.start(write_half(offset, front, &acknowledged));
  halves.start(write_half(offset + cut, back, &acknowledged));
  co_await halves.join();
  model.end_write(whole, stamp, acknowledged == 2);
}

Task<> Clients::write_half(uint64_t offset, Buffer data, unsigned* acknowledged) {
  const Duration began = machine_->clock.now();
  const Status status = co_await machine_->volume().write(offset, Buffer::copy_of(data.span()));
  judge(status, began, true, "a write");
  if (status && !machine_->crashed()) ++*acknowledged;
}

Task<Status> Clients::flush() {
  const Model::Floors floors = world_->model.acknowledged({0, world_->model.size()});
  trace("flush");
  Status status = co_await machine_->volume().flush();
  trace("flush {}", status ? "ends" : "fails");
  if (!status || machine_->crashed()) co_return status;
  world_->model.end_flush(floors);
  ++world_->flushes_answered;
  co_return status;
}

Task<> Clients::check_holes(ByteRange range) {
  const Duration began = machine_->clock.now();
  const Model::Floors floors = world_->model.acknowledged(range);
  const auto extents = co_await machine_->volume().extents(range);
  if (!extents) co_return judge(extents.error(), began, false, "listing extents");
  if (machine_->crashed()) co_return;
  demand(!extents->empty(), "a range has no extent");
  uint64_t offset = range.offset;
  for (const Volume::Extent& extent : *extents) {
    const uint64_t end = std::min(range.end(), offset + extent.length);
    while (extent.hole && offset < end) {
      const uint64_t length = std::min(end - offset, kBlockSize - offset % kBlockSize);
      const Model::Stamp floor = floors.at(offset / kBlockSize - range.offset / kBlockSize);
      world_->model.check_read(offset, Buffer::shared_zeros(length).span(), {floor}, false);
      offset += length;
    }
    offset = end;
  }
}

void Clients::verify(bool lenient) {
  const Model& model = world_->model;
  const ByteRange all{0, model.size()};
  const Model::Floors floors = lenient ? model.flushed(all) : model.acknowledged(all);
  trace("read everything");
  const auto data = machine_->clock.run("reading everything", machine_->volume().read(all));
  demand_success(data, "reading everything");
  check(all, *data, floors, !lenient);
}

std::vector<uint64_t> Clients::verify_survivors() {
  std::vector<uint64_t> lost;
  for (uint64_t offset = 0; offset < world_->model.size(); offset += kBlockSize) {
    const ByteRange block{offset, kBlockSize};
    const auto data = machine_->clock.run("a read", machine_->volume().read(block));
    if (data) {
      check(block, *data, world_->model.flushed(block), false);
    } else {
      lost.push_back(offset);
    }
  }
  return lost;
}

Status Clients::try_overwrite(ByteRange range) {
  return machine_->clock.run("a write", write(range, random_data(range.length)));
}

Status Clients::try_flush() {
  return machine_->clock.run("a flush", flush());
}

void Clients::overwrite(ByteRange range) {
  demand_success(try_overwrite(range), "a write");
}

void Clients::flush_now() {
  demand_success(try_flush(), "a flush");
}

Task<> Clients::fence(uint64_t size) {
  fences_.insert(size);
  while (reaches_.upper_bound(size) != reaches_.end()) co_await sleep_for(machine_->clock, 20ms);
}

}  // namespace nmraid::sim
