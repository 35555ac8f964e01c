#include "sim/disaster.h"

#include <algorithm>
#include <cstring>

#include "jobs/extract.h"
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
  extract(world);
  machine.options.force = world.random.percent(70);
  if (machine.start()) {
    clients.verify_survivors();
    const Status stopped = machine.stop();
    trace("stop {}", stopped ? "succeeds" : "fails");
  }
  for (Disk* disk : machine.disks()) disk->plugged_in = true;
  machine.options.force = false;
  demand_success(machine.start(), "a start with all members back");
  clients.verify();
}

void rot_all_members(World& world, Clients& clients) {
  Machine& machine = world.machine;
  Random& random = world.random;
  const auto chance = static_cast<unsigned>(random.between(5, 60));
  trace("all members rot in {}% of their regions' blocks", chance);
  for (Disk* disk : machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (block * kBlockSize < disk->regions_offset || !random.percent(chance)) continue;
      disk->medium.damage(block, static_cast<Damage>(random.below(4)), random);
    }
  }
  extract(world);
  demand_success(machine.start(), "a start with damaged data");
  Engine& engine = machine.engine();
  const std::vector<uint64_t> lost = clients.verify_survivors();
  demand_success(machine.clock.run("scrub", engine.scrub(false)), "scrub");
  demand_success(machine.clock.run("a scrub", engine.wait_for_jobs()), "a scrub");
  const std::vector<ByteRange> listed = engine.status().lost;
  for (const uint64_t offset : clients.verify_survivors()) {
    demand(std::ranges::binary_search(lost, offset), "a scrub loses block {}", offset / kBlockSize);
    demand(lists(listed, offset), "block {} is lost and not listed", offset / kBlockSize);
  }
  for (const uint64_t offset : lost) {
    clients.overwrite({offset, kBlockSize});
    if (random.percent(20)) clients.flush_now();
  }
  clients.flush_now();
  clients.verify();
  demand(engine.status().lost.empty(), "blocks are listed as lost after they were overwritten");
}

}  // namespace

std::vector<ByteRange> extract(World& world) {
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
  for (uint64_t at = 0; at < std::min(image.size(), world.model.size()); at += kBlockSize) {
    if (lists(report->lost, at)) continue;
    const Model::Floors floors = world.model.flushed({at, kBlockSize});
    world.model.check_read(at, image.span().subspan(at, kBlockSize), floors, false);
  }
  return report->lost;
}

void suffer_disaster(World& world, Clients& clients) {
  Machine& machine = world.machine;
  world.count(Tally::disasters);
  std::vector<MemberStatus> members = machine.engine().status().members;
  std::erase_if(members, [](const MemberStatus& it) { return it.state != MemberState::active; });
  clients.launch();
  machine.clock.run_steps(world.random.skewed(1000));
  machine.crash(Crash::power_cut);
  world.model.restart(false);
  if (world.random.percent(50)) {
    lose_members(world, clients, world.random.pick(members).path);
  } else {
    rot_all_members(world, clients);
  }
  demand_success(machine.stop(), "stop");
}

}  // namespace nmraid::sim
