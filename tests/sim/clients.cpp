#include "sim/clients.h"

#include <algorithm>
#include <cstring>

#include "async/sync.h"
#include "sim/report.h"
#include "sim/twins.h"

namespace nmraid::sim {

using namespace std::chrono_literals;

Clients::Clients(World& world, Model& model)
    : world_(&world),
      machine_(&world.machine),
      model_(&model),
      random_(world.random.fork()),
      flush_chance_(random_.pick<unsigned>({5, 20, 20, 40})) {}

void Clients::attach(std::shared_ptr<Volume> handle) {
  if (!handle_) handle_ = std::move(handle);
  shut_out_ = false;
}

void Clients::detach() {
  shut_out();
  handle_.reset();
}

void Clients::allow_lack_of_room(bool allowed) {
  may_lack_room_until_ =
      allowed ? Duration::max() : std::min(may_lack_room_until_, machine_->clock.now());
}

void Clients::launch() {
  for (uint64_t count = random_.between(1, 4); count > 0; --count) {
    machine_->spawn_caller(client(random_.skewed(24) + 1));
  }
  if (world_->floods && random_.percent(60)) machine_->spawn_caller(flood(random_.between(8, 80)));
}

Task<> Clients::flood(uint64_t calls) {
  ++running_;
  for (; calls > 0 && active(); --calls) {
    const ByteRange range{random_.below(limit() / kBlockSize) * kBlockSize, kBlockSize};
    const auto reach = reaches_.insert(range.end());
    const Duration began = machine_->clock.now();
    const Buffer data = random_.percent(5) ? Buffer() : random_data(range.length);
    judge_write(co_await write(range, data), began, range.length);
    reaches_.erase(reach);
  }
  --running_;
}

void Clients::let_finish() {
  machine_->clock.run_until("a client's call", [this] { return running_ == 0; });
}

Task<> Clients::client(uint64_t calls) {
  ++running_;
  const bool flushes_each_call = random_.percent(10);
  for (; calls > 0 && active(); --calls) {
    co_await random_call();
    if (flushes_each_call && active()) {
      const Duration began = machine_->clock.now();
      const auto reach = reaches_.insert(1);
      judge(co_await flush(), began, true, "a flush");
      reaches_.erase(reach);
    }
    const Duration pause =
        random_.percent(2) ? 1ms * random_.skewed(8000) : 1us * random_.skewed(999);
    if (random_.percent(50) && active()) co_await sleep_for(machine_->clock, pause);
  }
  --running_;
}

void Clients::launch_fill() {
  machine_->spawn_caller(fill());
}

Task<> Clients::fill() {
  ++running_;
  const uint64_t step = world_->stripe_size * random_.skewed(8);
  for (uint64_t offset = 0; active() && offset < limit(); offset += step) {
    const ByteRange range{offset, std::min(step, limit() - offset)};
    const auto reach = reaches_.insert(range.end());
    const Duration began = machine_->clock.now();
    judge_write(co_await write(range, random_data(range.length)), began, range.length);
    reaches_.erase(reach);
  }
  --running_;
}

Task<> Clients::write_unique(Written* written) {
  if (!active()) co_return;
  *written = {random_.below(limit() / kBlockSize) * kBlockSize, Buffer::allocate(kBlockSize)};
  random_.fill(written->data.span());
  const ByteRange range{written->offset, kBlockSize};
  const auto reach = reaches_.insert(range.end());
  const Duration began = machine_->clock.now();
  judge_write(co_await write(range, written->data), began, range.length);
  reaches_.erase(reach);
}

uint64_t Clients::limit() {
  const uint64_t size = volume().size();
  if (size > model_->size()) model_->resize(size);
  return fences_.empty() ? size : std::min(size, *fences_.begin());
}

ByteRange Clients::launch_rewrites() {
  const uint64_t stripe = world_->stripe_size;
  if (!active()) return {0, stripe};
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
  if (!active() || range.end() > limit()) co_return;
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
  for (uint64_t calls = 0; calls < 64 && active() && window.end() <= limit(); ++calls) {
    co_await read_once({window.offset + calls % (window.length / step) * step, step});
    if (active()) co_await sleep_for(machine_->clock, pause);
  }
  --running_;
}

Task<> Clients::rewrite_and_trim(ByteRange window) {
  ++running_;
  for (uint64_t calls = 0; calls < 8 && active() && window.end() <= limit(); ++calls) {
    const auto reach = reaches_.insert(window.end());
    const Duration began = machine_->clock.now();
    const Buffer data = calls % 2 == 0 ? random_data(window.length) : Buffer();
    if (data.empty()) ++trims_;
    judge_write(co_await write(window, data), began, window.length);
    if (active()) judge(co_await flush(), began, true, "a flush");
    if (active()) judge(co_await read(window), began, false, "a read");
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
  const Model& model = *model_;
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
    judge_write(co_await write(range, random_data(range.length)), began, range.length);
  } else if (kind < 68) {
    judge_write(co_await write(range, Buffer()), began, range.length);
  } else if (kind < 72) {
    co_await write_in_two_halves(range.offset / kBlockSize * kBlockSize);
  } else if (kind < 75) {
    co_await check_holes(range);
  } else if (kind < 77) {
    judge(co_await volume().prefetch(range), began, false, "a prefetch");
  } else {
    judge(co_await read(range), began, false, "a read");
  }
  reaches_.erase(reach);
}

void Clients::judge(const Status& status, Duration began, bool writes,
                    std::string_view what) const {
  if (status) return;
  trace("{} fails: {}", what, status.error().message);
  if (!world_->excuses(began, writes)) demand_success(status, what);
}

void Clients::judge_write(const Status& status, Duration began, uint64_t length) const {
  const bool lacks_room = !status && status.error().code == Errc::no_space &&
                          began <= may_lack_room_until_ && world_->short_of_room(length);
  if (!lacks_room) return judge(status, began, true, "a write");
  world_->count(Tally::calls_without_room);
}

Task<Status> Clients::read(ByteRange range) {
  const Model::Floors floors = model_->acknowledged(range);
  trace("{}read {} to {}", label, range.offset / kBlockSize, (range.end() - 1) / kBlockSize);
  const Result<Buffers> data = co_await volume().read(range);
  if (!data) co_return data.error();
  if (!machine_->crashed()) model_->check_read(range, *data, floors, true);
  co_return Status();
}

Task<Status> Clients::write(ByteRange range, Buffer data) {
  const Model::Stamp stamp = model_->begin_write(range, data);
  trace("{}{} {} to {}{}: version {}", label, data.empty() ? "zero" : "write",
        range.offset / kBlockSize, (range.end() - 1) / kBlockSize,
        (range.offset | range.length) % kBlockSize != 0 ? " in part" : "", stamp);
  Status status;
  if (data.empty()) {
    const auto how = random_.percent(70) ? Volume::Zeroing::release : Volume::Zeroing::store;
    status = co_await volume().zero(range, how);
  } else {
    status = co_await volume().write(range.offset, Buffer::copy_of(data.span()));
    if (status && !machine_->crashed()) world_->written = true;
  }
  trace("{}version {} {}", label, stamp, status ? "is acknowledged" : "fails");
  model_->end_write(range, stamp, status && !machine_->crashed());
  co_return status;
}

// Two calls at once to one block: either may land alone, and neither may undo the other.
Task<> Clients::write_in_two_halves(uint64_t offset) {
  Model& model = *model_;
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
  trace("{}write {} in two halves: version {}", label, offset / kBlockSize, stamp);
  unsigned acknowledged = 0;
  TaskGroup halves(machine_->clock);
  halves.start(write_half(offset, front, &acknowledged));
  halves.start(write_half(offset + cut, back, &acknowledged));
  co_await halves.join();
  model.end_write(whole, stamp, acknowledged == 2);
}

Task<> Clients::write_half(uint64_t offset, Buffer data, unsigned* acknowledged) {
  const Duration began = machine_->clock.now();
  const Status status = co_await volume().write(offset, Buffer::copy_of(data.span()));
  judge_write(status, began, data.size());
  if (status && !machine_->crashed()) ++*acknowledged;
}

Task<Status> Clients::flush() {
  const Model::Floors floors = model_->acknowledged(model_->all());
  trace("{}flush", label);
  Status status = co_await volume().flush();
  trace("{}flush {}", label, status ? "ends" : "fails");
  if (!status || machine_->crashed()) co_return status;
  model_->end_flush(floors);
  ++world_->flushes_answered;
  co_return status;
}

Task<> Clients::check_holes(ByteRange range) {
  const Duration began = machine_->clock.now();
  const Model::Floors floors = model_->acknowledged(range);
  const auto extents = co_await volume().extents(range);
  if (!extents) co_return judge(extents.error(), began, false, "listing extents");
  if (!machine_->crashed()) model_->check_holes(range, *extents, floors);
}

void Clients::verify(bool lenient) {
  if (shut_out_) return;
  const Model& model = *model_;
  const ByteRange all{0, model.size()};
  const Model::Floors floors = lenient ? model.flushed(all) : model.acknowledged(all);
  trace("{}read everything", label);
  const auto data = machine_->clock.run("reading everything", volume().read(all));
  demand_success(data, "reading everything");
  model_->check_read(all, *data, floors, !lenient);
}

std::vector<uint64_t> Clients::verify_survivors() {
  std::vector<uint64_t> lost;
  for (uint64_t offset = 0; offset < model_->size(); offset += kBlockSize) {
    const ByteRange block{offset, kBlockSize};
    const auto data = machine_->clock.run("a read", volume().read(block));
    if (data) {
      model_->check_read(block, *data, model_->flushed(block), false);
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
