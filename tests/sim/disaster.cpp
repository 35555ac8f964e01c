#include "sim/disaster.h"

#include "sim/shapes.h"

#include <algorithm>
#include <cstring>

#include "array/api/extract.h"
#include "sim/admin.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

bool lists(const std::vector<ByteRange>& ranges, uint64_t offset) {
  return std::ranges::any_of(
      ranges, [offset](ByteRange range) { return range.offset <= offset && offset < range.end(); });
}

// One member with a seat stays, since no engine can tell what all its members have forgotten.
void lose_members(World& world, Clients& clients, const std::string& survivor) {
  Machine& machine = world.machine;
  for (Disk* disk : machine.disks()) {
    disk->plugged_in = disk->path == survivor || world.random.percent(40);
    if (!disk->plugged_in) trace("{} is unplugged", disk->path);
  }
  const bool log_whole = !extract(world).log_incomplete;
  machine.options.force = log_whole && world.random.percent(70);
  if (machine.start()) {
    const ArrayStatus status = machine.engine().status();
    demand(log_whole || (status.read_only && status.intent_log_incomplete),
           "a start goes on without the intent log, or does not say so");
    if (log_whole) clients.verify_survivors();
    const Status stopped = machine.stop();
    trace("stop {}", stopped ? "succeeds" : "fails");
  }
  for (Disk* disk : machine.disks()) disk->plugged_in = true;
  machine.options.force = false;
  demand_success(machine.start(), "a start with all members back");
  clients.verify();
}

void rot_all_members(World& world) {
  Random& random = world.random;
  const auto chance = static_cast<unsigned>(random.between(5, 60));
  trace("all members rot in {}% of their regions' blocks", chance);
  for (Disk* disk : world.machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (block * kBlockSize < disk->regions_offset || !random.percent(chance)) continue;
      disk->medium.damage(block, static_cast<Damage>(random.below(4)), random);
    }
  }
}

// Whatever is done to a damaged array, no block that could be read is lost by it. Blocks of zeros
// are left out: with a member away, salvage can hit on them where no equation gives them.
void demand_no_new_losses(World& world, Clients& clients, std::vector<uint64_t>& lost,
                          std::string_view cause) {
  std::vector<uint64_t> now = clients.verify_survivors();
  for (const uint64_t offset : now) {
    demand(std::ranges::binary_search(lost, offset) || world.model.holds_zeros(offset),
           "{} loses block {}", cause, offset / kBlockSize);
  }
  lost = std::move(now);
}

// A write waits for an absent member when the stripe's table is lost, and so all its blocks are.
bool write_may_wait(World& world, const std::vector<uint64_t>& lost, uint64_t offset) {
  const ArrayStatus status = world.machine.engine().status();
  const uint64_t first = offset - offset % status.stripe_size;
  for (uint64_t at = first; at < std::min(first + status.stripe_size, status.size);
       at += kBlockSize) {
    if (std::ranges::count(lost, at) == 0) return false;
  }
  return !std::ranges::all_of(world.machine.disks(), &Disk::plugged_in);
}

// Blocks from the intent log can be read in a stripe whose table is lost, and wait all the same.
void demand_waiting_for_member(World& world, const Status& refusal, bool started_with_log) {
  const bool member_away = !std::ranges::all_of(world.machine.disks(), &Disk::plugged_in);
  const bool says_so = refusal.error().message.find("absent member") != std::string::npos;
  if (!started_with_log || !member_away || !says_so) demand_success(refusal, "writing");
}

void write_among_losses(World& world, Clients& clients, std::vector<uint64_t>& lost,
                        bool started_with_log) {
  std::vector<uint64_t> unflushed;
  for (uint64_t writes = world.random.skewed(60); writes > 0; --writes) {
    const uint64_t offset = world.random.below(world.model.size() / kBlockSize) * kBlockSize;
    Status status;
    if (!write_may_wait(world, lost, offset)) {
      status = clients.try_overwrite({offset, kBlockSize});
      unflushed.push_back(offset);
    }
    const bool flushes = writes == 1 || world.random.percent(30);
    if (status && flushes) status = clients.try_flush();
    if (!status) return demand_waiting_for_member(world, status, started_with_log);
    if (!flushes) continue;
    for (const uint64_t written : std::exchange(unflushed, {})) std::erase(lost, written);
  }
  demand_no_new_losses(world, clients, lost, "writing");
}

// A write from the intent log may detach a block that it cannot recover, just as a spare steps in
// whose old copy lets a read recover it.
void add_blocks_lost_meanwhile(World& world, std::vector<uint64_t>& lost) {
  const ArrayStatus status = world.machine.engine().status();
  for (uint64_t offset = 0; offset < status.size; offset += kBlockSize) {
    const auto place = std::ranges::lower_bound(lost, offset);
    if (lists(status.lost, offset) && (place == lost.end() || *place != offset))
      lost.insert(place, offset);
  }
}

void restart_with_all_members(World& world) {
  Machine& machine = world.machine;
  // Time to write back what salvage has found: its search is bounded, and may miss it next time.
  machine.clock.run_for(std::chrono::seconds(10));
  machine.crash(Crash::power_cut);
  world.model.restart(false);
  for (Disk* disk : machine.disks()) disk->plugged_in = true;
  demand_success(machine.start(), "a start with all members back");
  static_cast<void>(machine.clock.run("a job", machine.engine().wait_for_jobs()));
}

void live_with_losses(World& world, Clients& clients) {
  Machine& machine = world.machine;
  Random& random = world.random;
  machine.options.force = true;
  demand_success(machine.start(), "a start with damaged data");
  const bool started_with_log = machine.engine().status().pending > 0;
  const auto spares = [&] {
    return std::ranges::count(machine.engine().status().members, true, &MemberStatus::reserve);
  };
  const auto spares_at_first = spares();
  std::vector<uint64_t> lost = clients.verify_survivors();
  if (started_with_log && spares() < spares_at_first) add_blocks_lost_meanwhile(world, lost);
  if (random.percent(60)) write_among_losses(world, clients, lost, started_with_log);
  restart_with_all_members(world);
  demand_no_new_losses(world, clients, lost, "a rebuild");

  Engine& engine = machine.engine();
  if (random.percent(30)) {
    const Shape shape = random_shape(random, engine.status().shape.width());
    trace("reshape to {}", to_string(shape));
    static_cast<void>(machine.clock.run("reshape", engine.reshape(shape, false)));
    static_cast<void>(machine.clock.run("a reshape", engine.wait_for_jobs()));
  }
  demand_success(machine.clock.run("scrub", engine.scrub(false)), "scrub");
  demand_success(machine.clock.run("a scrub", engine.wait_for_jobs()), "a scrub");
  const std::vector<ByteRange> listed = engine.status().lost;
  demand_no_new_losses(world, clients, lost, "a job");
  for (const uint64_t offset : lost) {
    demand(lists(listed, offset), "block {} is lost and not listed", offset / kBlockSize);
    clients.overwrite({offset, kBlockSize});
    if (random.percent(20)) clients.flush_now();
  }
  clients.flush_now();
  clients.verify();
  demand(engine.status().lost.empty(), "blocks are listed as lost after they were overwritten");
}

}  // namespace

ExtractReport extract(World& world) {
  Machine& machine = world.machine;
  trace("extract");
  world.count(Tally::extracts);
  Buffer image;
  ExtractSink sink;
  sink.begin = [&image](uint64_t size) {
    image = Buffer::zeroed(size);
    return Status();
  };
  sink.write = [&image](uint64_t offset, const Buffer& data) {
    demand(offset + data.size() <= image.size(), "extract writes past the end");
    std::memcpy(image.data() + offset, data.data(), data.size());
    return Status();
  };
  for (Disk* disk : machine.disks()) disk->untouchable = true;
  auto report =
      machine.clock.run("extract", extract_array(machine.clock, machine.candidates(), sink));
  demand_success(report, "extract");
  for (Disk* disk : machine.disks()) {
    disk->drop_handle();
    disk->untouchable = false;
  }
  // Nobody can tell which blocks a log had that cannot be read.
  if (report->log_incomplete) return *report;
  for (uint64_t at = 0; at < std::min(image.size(), world.model.size()); at += kBlockSize) {
    if (lists(report->lost, at)) continue;
    const Model::Floors floors = world.model.flushed({at, kBlockSize});
    world.model.check_read(at, image.span().subspan(at, kBlockSize), floors, false);
  }
  return *report;
}

void suffer_disaster(World& world, Clients& clients) {
  Machine& machine = world.machine;
  world.count(Tally::disasters);
  const unsigned can_lose = machine.engine().status().can_lose;
  std::vector<MemberStatus> members = machine.engine().status().members;
  std::erase_if(members, [](const MemberStatus& it) { return it.state != MemberState::active; });
  clients.launch();
  machine.clock.run_steps(world.random.skewed(1000));
  machine.crash(Crash::power_cut);
  world.model.restart(false);
  if (world.random.percent(35)) {
    lose_members(world, clients, world.random.pick(members).path);
  } else {
    rot_all_members(world);
    for (uint64_t left = world.random.between(0, can_lose); left > 0; --left) {
      Disk& disk = *machine.find(world.random.pick(members).path);
      trace("{} is unplugged", disk.path);
      disk.plugged_in = false;
    }
    extract(world);
    live_with_losses(world, clients);
  }
  demand_success(machine.stop(), "stop");
}

}  // namespace nmraid::sim
