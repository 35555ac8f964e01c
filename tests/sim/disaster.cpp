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

// Whatever is done to a damaged array, no block that could be read is lost by it.
void demand_no_new_losses(Clients& clients, std::vector<uint64_t>& lost, std::string_view cause) {
  std::vector<uint64_t> now = clients.verify_survivors();
  for (const uint64_t offset : now) {
    demand(std::ranges::binary_search(lost, offset), "{} loses block {}", cause,
           offset / kBlockSize);
  }
  lost = std::move(now);
}

// A write that waits for an absent member is safe in the intent log. Where that cannot take it, the
// array refuses others, and says why.
void demand_waiting_for_member(World& world, const Status& refusal) {
  const ArrayStatus status = world.machine.engine().status();
  const bool says_so = refusal.error().message.find("absent member") != std::string::npos;
  if (!says_so || status.held_writes.empty()) demand_success(refusal, "writing");
  for (const MemberId id : status.held_writes.front().members) {
    const auto member = std::ranges::find(status.members, id, &MemberStatus::id);
    demand(member != status.members.end() && !world.machine.find(member->path)->plugged_in,
           "a write waits for member {}, which is not away", id);
  }
}

void write_among_losses(World& world, Clients& clients, std::vector<uint64_t>& lost) {
  std::vector<uint64_t> unflushed;
  Status status;
  for (uint64_t writes = world.random.skewed(60); writes > 0 && status; --writes) {
    const uint64_t offset = world.random.below(world.model.size() / kBlockSize) * kBlockSize;
    status = clients.try_overwrite({offset, kBlockSize});
    unflushed.push_back(offset);
    if (!status || (writes > 1 && !world.random.percent(30))) continue;
    status = clients.try_flush();
    if (!status) continue;
    for (const uint64_t written : std::exchange(unflushed, {})) std::erase(lost, written);
  }
  if (!status) demand_waiting_for_member(world, status);
  demand_no_new_losses(clients, lost, "writing");
  // A power cut may take these away again, and with them what they have covered.
  std::ranges::copy(unflushed, std::back_inserter(lost));
  std::ranges::sort(lost);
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

// `beyond_all` is what the equations of all members together could not give, if that is known.
void live_with_losses(World& world, Clients& clients,
                      const std::optional<ExtractReport>& beyond_all) {
  Machine& machine = world.machine;
  Random& random = world.random;
  machine.options.force = true;
  demand_success(machine.start(), "a start with damaged data");

  std::vector<uint64_t> lost = clients.verify_survivors();

  if (random.percent(60)) write_among_losses(world, clients, lost);
  restart_with_all_members(world);
  std::erase_if(lost,
                [&](uint64_t offset) { return beyond_all && !lists(beyond_all->lost, offset); });
  demand_no_new_losses(clients, lost, "going on without some members");

  Engine& engine = machine.engine();
  if (random.percent(30)) {
    const Shape shape = random_shape(random, engine.status().shape.width());
    trace("reshape to {}", to_string(shape));
    static_cast<void>(machine.clock.run("reshape", engine.reshape(shape, false)));
    static_cast<void>(machine.clock.run("a reshape", engine.wait_for_jobs()));
  }
  demand_success(machine.clock.run("scrub", engine.scrub(false)), "scrub");
  demand_success(machine.clock.run("a scrub", engine.wait_for_jobs()), "a scrub");
  const std::vector<ByteRange> listed = engine.status().volume.lost;
  demand_no_new_losses(clients, lost, "a job");
  for (const uint64_t offset : lost) {
    demand(lists(listed, offset), "block {} is lost and not listed", offset / kBlockSize);
    clients.overwrite({offset, kBlockSize});
    if (random.percent(20)) clients.flush_now();
  }
  clients.flush_now();
  clients.verify();
  demand(engine.status().volume.lost.empty(),
         "blocks are listed as lost after they were overwritten");
}

}  // namespace

void rot_all_members(World& world, bool only_garbage) {
  Random& random = world.random;
  const auto chance = static_cast<unsigned>(random.between(5, 60));
  trace("all members rot in {}% of their regions' blocks", chance);
  for (Disk* disk : world.machine.disks()) {
    for (const uint64_t block : disk->medium.blocks()) {
      if (block * kBlockSize < disk->regions_offset || !random.percent(chance)) continue;
      disk->medium.damage(
          block, only_garbage ? Damage::garbage : static_cast<Damage>(random.below(4)), random);
    }
  }
}

bool lost_a_list_of_the_backlog(World& world) {
  Machine& machine = world.machine;
  machine.options.read_only = true;
  const bool started = static_cast<bool>(machine.start());
  const bool lost = started && machine.engine().status().intent_log_incomplete;
  if (started) static_cast<void>(machine.stop());
  machine.options.read_only = false;
  if (!lost) return false;
  for (const bool forced : {false, true}) {
    machine.options.force = forced;
    demand_success(machine.start(), "a start without a list of the backlog");
    demand(machine.engine().status().read_only != forced, "only --force gives a list up");
    machine.crash(Crash::power_cut);
  }
  return true;
}

Result<ExtractReport> extract(World& world, const VolumeName& name, Model& model) {
  Machine& machine = world.machine;
  trace("extract {}", name.text());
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
      machine.clock.run("extract", extract_array(machine.clock, machine.candidates(), sink, name));
  for (Disk* disk : machine.disks()) {
    disk->drop_handle();
    disk->untouchable = false;
  }
  // Nobody can tell which blocks a log had that cannot be read.
  if (!report || report->log_incomplete || report->catalog_lost) return report;
  for (uint64_t at = 0; at < std::min(image.size(), model.size()); at += kBlockSize) {
    if (lists(report->lost, at)) continue;
    const Model::Floors floors = model.flushed({at, kBlockSize});
    model.check_read(at, image.span().subspan(at, kBlockSize), floors, false);
  }
  return report;
}

ExtractReport extract(World& world) {
  const auto report = extract(world, {std::string(kMainVolume)}, world.model);
  demand_success(report, "extract");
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
  const bool spills = world.spills();
  machine.crash(Crash::power_cut);
  world.model.restart(false);
  if (world.random.percent(35)) {
    lose_members(world, clients, world.random.pick(members).path);
  } else {
    const bool only_garbage = world.random.percent(35);
    if (only_garbage) {
      // Else a commit that has reached only some members would count for one start, and not for
      // another.
      demand_success(machine.start(), "a start");
      machine.crash(Crash::power_cut);
    }
    rot_all_members(world, only_garbage);
    std::optional<ExtractReport> beyond_all;
    if (only_garbage) beyond_all = extract(world);
    for (uint64_t left = world.random.between(0, can_lose); left > 0; --left) {
      Disk& disk = *machine.find(world.random.pick(members).path);
      trace("{} is unplugged", disk.path);
      disk.plugged_in = false;
    }
    if (!only_garbage) extract(world);
    if (spills && lost_a_list_of_the_backlog(world)) return;
    live_with_losses(world, clients, beyond_all);
  }
  demand_success(machine.stop(), "stop");
}

}  // namespace nmraid::sim
