#include "sim/rig.h"

#include <algorithm>
#include <cstring>

#include "async/sync.h"
#include "base/log.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

double seconds(Duration span) {
  return std::chrono::duration<double>(span).count();
}

}  // namespace

Rig::Rig(const Options& options) : machine(Random(1), options.memory), options_(options) {
  set_log_level(LogLevel::off);
  for (const uint64_t size : options.member_sizes) machine.new_disk(size);
  while (machine.disks().size() < options.shape.width() + options.extra_members) blank_disk();
  machine.create({.name = "sim",
                  .shape = options.shape,
                  .size = options.size,
                  .strip_size = options.strip_size,
                  .log_size = options.log_size,
                  .format = options.format});
  demand_success(machine.start(), "start");
}

Rig::~Rig() {
  if (machine.running()) machine.crash(Crash::kill);
}

Disk& Rig::blank_disk() {
  Disk& blank = machine.new_disk(options_.member_size);
  blank.spinning = options_.spinning;
  return blank;
}

double Rig::run(const Load& load) {
  contents_.resize(machine.volume().size() / kBlockSize);
  const Duration began = machine.clock.now();
  demand_success(machine.clock.run("a load", drive(load)), "a load");
  const uint64_t bytes = load.random_requests == 0 ? contents_.size() * kBlockSize
                                                   : load.random_requests * load.request;
  return static_cast<double>(bytes) / seconds(machine.clock.now() - began);
}

Task<Status> Rig::drive(Load load) {
  const uint64_t places = contents_.size() * kBlockSize / load.request;
  const bool in_order = load.random_requests == 0;
  TaskGroup requests(machine.clock);
  for (uint64_t index = 0; index < (in_order ? places : load.random_requests); ++index) {
    const ByteRange range{(in_order ? index : random_.below(places)) * load.request, load.request};
    requests.start(request(range, load.writes));
    co_await requests.join(load.depth - 1);
  }
  co_await requests.join();
  if (load.writes) co_return co_await machine.volume().flush();
  co_return Status();
}

Task<> Rig::request(ByteRange range, bool writes) {
  const Buffer expected = Buffer::allocate(range.length);
  for (uint64_t at = 0; at < range.length; at += kBlockSize) {
    uint8_t& byte = contents_[(range.offset + at) / kBlockSize];
    if (writes) byte = static_cast<uint8_t>(random_.between(1, 255));
    std::memset(expected.data() + at, byte, kBlockSize);
  }
  if (writes)
    co_return demand_success(co_await machine.volume().write(range.offset, expected), "a write");
  const Result<Buffers> data = co_await machine.volume().read(range);
  demand_success(data, "a read");
  const Buffer found = Buffer::allocate(range.length);
  gather(*data, found.data());
  demand(std::memcmp(found.data(), expected.data(), range.length) == 0, "wrong bytes at {}",
         range.offset);
}

void Rig::write(uint64_t offset, const Buffer& data) {
  demand_success(machine.clock.run("a write", machine.volume().write(offset, data)), "a write");
}

void Rig::flush() {
  demand_success(machine.clock.run("a flush", machine.volume().flush()), "a flush");
}

Buffer Rig::read(ByteRange range) {
  const Result<Buffers> data = machine.clock.run("a read", machine.volume().read(range));
  demand_success(data, "a read");
  Buffer found = Buffer::allocate(range.length);
  gather(*data, found.data());
  return found;
}

Status Rig::trim(ByteRange range) {
  return machine.clock.run("a trim", machine.volume().zero(range, Volume::Zeroing::release));
}

std::vector<RowBlock> Rig::row(uint64_t offset) {
  const auto found = machine.clock.run("locate", engine().locate(offset));
  demand_success(found, "locate");
  return *found;
}

void Rig::damage(const RowBlock& block, Damage how) {
  disk_of(block).medium.damage(block.offset / kBlockSize, how, random_);
}

MemberStatus Rig::member(const Disk& disk) {
  const std::vector<MemberStatus> members = engine().status().members;
  const auto found = std::ranges::find(members, disk.path, &MemberStatus::path);
  demand(found != members.end(), "{} is not listed", disk.path);
  return *found;
}

bool Rig::holds(uint64_t offset, const Buffer& data) {
  return std::ranges::equal(read({offset, data.size()}).span(), data.span());
}

void Rig::rest() {
  for (unsigned seconds = 0; engine().status().pending > 0; ++seconds) {
    demand(seconds < 3600, "an idle array still has {} bytes pending", engine().status().pending);
    machine.clock.run_for(std::chrono::seconds(1));
  }
}

void Rig::restart() {
  demand_success(machine.stop(), "stop");
  demand_success(machine.start(), "start");
}

Status Rig::resize(std::optional<uint64_t> size) {
  Status status = machine.clock.run("resize", engine().resize(size, true));
  contents_.resize(machine.volume().size() / kBlockSize);
  return status;
}

MemberId Rig::id_of(size_t index) {
  return member(disk(index)).id;
}

void Rig::fail(size_t index) {
  demand_success(machine.clock.run("fail", engine().fail(id_of(index))), "fail");
}

void Rig::add(Disk& disk) {
  machine.clock.run_until("closing a member", [&disk] { return !disk.in_use(); });
  demand_success(machine.clock.run("add", engine().add({disk.path, *disk.open()}, {})), "add");
}

double Rig::wait_for_jobs() {
  const Duration began = machine.clock.now();
  demand_success(machine.clock.run("a job", engine().wait_for_jobs()), "a job");
  return seconds(machine.clock.now() - began);
}

Counts Rig::take_counts() {
  Counts sum;
  for (Disk* each : machine.disks()) {
    const Counts counts = std::exchange(each->counts, {});
    sum.reads += counts.reads;
    sum.read_bytes += counts.read_bytes;
    sum.writes += counts.writes;
    sum.written_bytes += counts.written_bytes;
    sum.discarded_bytes += counts.discarded_bytes;
  }
  return sum;
}

}  // namespace nmraid::sim
