#include "sim/volume_endings.h"

#include "array/pool/members/drive.h"
#include "sim/disaster.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

std::string figures_of(Volumes& volumes) {
  const SpaceInfo space = volumes.space();
  std::string text = fmt::format("{} used, {} reserved, {} free, {} freeing", space.used,
                                 space.reserved, space.free, space.freeing);
  for (const VolumeInfo& info : volumes.list(false))
    text += fmt::format("; {} uses {} and keeps {}", info.name, info.used, info.kept);
  return text;
}

bool writes_within(Machine& machine, Duration span) {
  const auto writes = [&] {
    uint64_t sum = 0;
    for (const Disk* disk : machine.disks()) sum += disk->counts.writes;
    return sum;
  };
  const uint64_t before = writes();
  machine.clock.run_for(span);
  return writes() != before;
}

// A walk may be waiting for room, so it counts as over when nothing has changed for a while. One
// with little memory can work that long before it frees a slot.
std::string figures_at_rest(Machine& machine) {
  std::string figures;
  for (unsigned rounds = 0; rounds < 100; ++rounds) {
    machine.clock.run_for(19s);
    const bool works = writes_within(machine, 1s);
    const std::string before = std::exchange(figures, figures_of(machine.volumes()));
    if (figures == before && !works && machine.engine().status().cache_used == 0) return figures;
  }
  broken("an idle array does not come to rest: " + figures);
}

void recount(World& world, Tenants& volumes, VolumeAdmin& admin) {
  const std::string before = figures_at_rest(world.machine);
  world.machine.hands_over = false;
  demand_success(world.machine.stop(), "stop");
  volumes.note_flush();
  volumes.restart(true);
  demand_success(world.machine.start(), "start");
  admin.engine_started();
  const std::string after = figures_at_rest(world.machine);
  demand(before == after, "a restart changes the figures from\n{} to\n{}", before, after);
  world.count(Tally::recounts);
}

void demand_all_room_back(Machine& machine) {
  machine.clock.run_for(20s);
  // The slots that a walk needs may be out of use until a discard has lapsed.
  if (machine.engine().status().pending > 0) machine.clock.run_for(kLongestDiscard);
  const std::string figures = figures_at_rest(machine);
  const std::vector<VolumeInfo> left = machine.volumes().list(true);
  const SpaceInfo space = machine.volumes().space();
  demand(left.size() == 1 && left[0].marks.empty(), "not everything is destroyed: {}", figures);
  const uint64_t stripe = machine.engine().status().stripe_size;
  demand(left[0].kept == 0 && space.freeing == 0 &&
             space.used + space.reserved <= round_up(left[0].size, stripe) &&
             space.used <= round_up(left[0].used, stripe),
         "room does not come back: {}", figures);
}

void read_survivors(Machine& machine, const VolumeName& name, Model& model) {
  const auto handle = machine.volumes().open(name);
  if (!handle) return;
  trace("read what is left of {}", name.text());
  for (uint64_t offset = 0; offset < model.size(); offset += kBlockSize) {
    const ByteRange block{offset, kBlockSize};
    const auto data = machine.clock.run("a read", (*handle)->read(block));
    if (data) model.check_read(block, *data, model.flushed(block), false);
  }
}

void read_all_survivors(Machine& machine, Tenants& volumes) {
  for (const Tenant* tenant : volumes.idle()) {
    if (tenant->model != nullptr) read_survivors(machine, {tenant->facts.name}, *tenant->model);
    for (const MarkFacts& mark : tenant->facts.marks)
      read_survivors(machine, {tenant->facts.name, mark.name}, mark.picture->model);
  }
}

// With the index damaged too, all that is asked is right bytes or an error, before and after
// writes.
void rot_volumes(World& world, Tenants& volumes) {
  Machine& machine = world.machine;
  world.count(Tally::disasters);
  volumes.launch_users();
  machine.clock.run_steps(world.random.skewed(1000));
  const bool spills = world.spills();
  machine.crash(Crash::power_cut);
  volumes.restart(false);
  rot_all_members(world, world.random.percent(50));
  static_cast<void>(volumes.extract_any());
  if (spills && lost_a_list_of_the_backlog(world)) return;
  machine.options.force = true;
  const Status started = machine.start();
  if (!started && started.error().message.starts_with("the list of volumes cannot be read")) return;
  demand_success(started, "a start with damaged data");
  read_all_survivors(machine, volumes);
  world.calls_excused_until = Duration::max();
  for (Tenant* tenant : volumes.idle()) {
    if (tenant->clients == nullptr || !machine.volumes().open({tenant->facts.name})) continue;
    volumes.attach(*tenant);
    tenant->clients->launch();
  }
  volumes.let_finish();
  machine.clock.run_for(90s);
  read_all_survivors(machine, volumes);
  machine.crash(Crash::kill);
}

}  // namespace

void end_volumes(World& world, Tenants& volumes, VolumeAdmin& admin) {
  admin.engine_started();
  recount(world, volumes, admin);
  volumes.verify();
  if (world.random.percent(40) && !world.twins) return rot_volumes(world, volumes);
  admin.destroy_everything();
  demand_all_room_back(world.machine);
  volumes.verify();
  recount(world, volumes, admin);
  demand_success(world.machine.stop(), "stop");
}

}  // namespace nmraid::sim
