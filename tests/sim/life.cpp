#include "sim/life.h"

#include <algorithm>

#include "sim/admin.h"
#include "sim/clients.h"
#include "sim/disaster.h"
#include "sim/editor.h"
#include "sim/report.h"
#include "sim/saboteur.h"
#include "sim/shapes.h"
#include "sim/tenants.h"
#include "sim/volume_admin.h"
#include "sim/volume_endings.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

struct Blueprint {
  CreateOptions options;
  std::vector<uint64_t> member_sizes;
  uint64_t memory = 0;
  bool many_volumes = false;
  bool floods = false;
};

// Often the members are the smallest that will do, so that the volume fills them.
void size_members(Blueprint& blueprint, Random& random) {
  CreateOptions& options = blueprint.options;
  std::vector<uint64_t>& sizes = blueprint.member_sizes;
  const bool unequal = random.percent(30);
  const uint64_t least = 4 * kMiB + (random.percent(50) ? 0 : random.skewed(2048) * kBlockSize);
  for (uint64_t& size : sizes) size = least + (unequal ? random.below(512) * kBlockSize : 0);
  for (auto plan = plan_array(options, sizes); !plan; plan = plan_array(options, sizes)) {
    if (sizes.front() > 256 * kMiB) demand_success(plan, "planning an array");
    for (uint64_t& size : sizes) size += 64 * kKiB;
  }
}

Blueprint random_blueprint(Random& random, bool many_volumes) {
  Blueprint blueprint;
  blueprint.many_volumes = many_volumes;
  CreateOptions& options = blueprint.options;
  // A wide stripe has a table of several pages, and may be larger than the cache.
  const bool wide = random.below(250) == 0;
  const auto members = wide ? 17 : random.pick<unsigned>({2, 3, 3, 4, 4, 4, 5, 5, 6, 6, 7, 9});
  options.name = "sim";
  options.format = random.percent(many_volumes ? 75 : 50) ? 3 : random.pick<uint32_t>({1, 2});
  blueprint.floods = options.format == 3 && random.percent(60);
  options.shape = random_shape(random, members);
  options.strip_size = kKiB * random.pick<uint64_t>({4, 4, 8, 8, 16, 32});
  options.log_size = kKiB * random.pick<uint64_t>({128, 128, 256, 1024});
  // The index needs a redo log that takes many patches at once.
  if (many_volumes) options.log_size = kKiB * random.pick<uint64_t>({1024, 1024, 2048});
  // A patch of a wide xor stripe has many blocks on each member. This is the least default.
  if (many_volumes && members >= 6) options.log_size = 4 * kMiB;
  // Only stripes like this one have commits that carry a part of their table.
  if (members == 9 && random.percent(70))
    options.shape = {CodeKind::rs, random.pick<unsigned>({5, 7}), 1};
  if (wide) {
    options.strip_size = 256 * kKiB;
    options.log_size = 4 * kMiB;
  }
  options.spare_room = options.shape.width() < members && random.percent(50) ? 1 : 0;
  const uint64_t stripe = options.strip_size * options.shape.data;
  // The large ones have several pages of map.
  const uint64_t blocks = random.percent(5) ? random.between(400, 1600) : random.between(24, 160);
  options.size = std::max(2 * stripe, blocks * kBlockSize);
  blueprint.member_sizes.resize(members);
  size_members(blueprint, random);
  CreateOptions filling = options;
  filling.size.reset();
  const uint64_t capacity = plan_array(filling, blueprint.member_sizes)->size;
  const bool fills = (!many_volumes && !blueprint.floods) || random.percent(20);
  if (fills && capacity <= 3 * *options.size && capacity <= kLargestVolume) options.size = capacity;
  blueprint.memory = kKiB * random.pick<uint64_t>({512, 512, 1024, 2048, 8192});
  if (blueprint.floods) blueprint.memory = kKiB * random.pick<uint64_t>({128, 192, 256, 512});
  return blueprint;
}

class Life {
 public:
  Life(Random random, const Blueprint& blueprint);

  Tallies run();

 private:
  void serve();
  void act();
  void act_on_volumes();
  void launch_clients();
  void begin_outage();
  void cut_a_trim_short();
  Task<> upgrade();
  void count_what_is_cut();
  void go_down();
  void come_up();
  bool try_start();
  bool restore_memory_if_asked();
  void look_without_writing();
  // It fails when the cache has writes of a killed engine, which it must leave there.
  void stop_read_only() { static_cast<void>(machine_.stop()); }
  void crashed(Crash how);
  Crash any_crash() { return random_.percent(80) ? Crash::power_cut : Crash::kill; }
  uint64_t cuts() const { return world_.tallies[static_cast<size_t>(Tally::power_cuts)]; }
  Crash next_crash() { return cuts() < kCutsPerLife ? any_crash() : Crash::kill; }

  World world_;
  Machine& machine_ = world_.machine;
  Random& random_ = world_.random;
  Clients clients_{world_, world_.model};
  Tenants volumes_{world_, clients_};
  VolumeAdmin volume_admin_{world_, volumes_};
  Saboteur saboteur_{world_};
  Admin admin_;
  bool outages_;
  bool hesitant_;
  unsigned cache_percent_ = 100;
  // What writes_may_be_lost() must say after the next start, when that is certain.
  std::optional<bool> writes_may_be_lost_ = false;
};

Life::Life(Random random, const Blueprint& blueprint)
    : world_(random, blueprint.memory),
      admin_(world_, clients_, saboteur_, 0),
      outages_(random_.percent(30)),
      hesitant_(random_.percent(15)) {
  world_.twins = !outages_ && random_.percent(25);
  for (const uint64_t size : blueprint.member_sizes) admin_.new_disk(size);
  const CreateReport report = machine_.create(blueprint.options);
  world_.stripe_size = report.stripe_size;
  world_.model.resize(report.size);
  world_.many_volumes = blueprint.many_volumes;
  world_.floods = blueprint.floods;
  if (blueprint.floods) machine_.options.backlog = {0s, random_.pick<size_t>({2, 8, 1024})};
  volumes_.begin();
  machine_.options.member_timeout = random_.percent(50) ? 30s : 5s;
  if (random_.percent(25)) machine_.options.longest_wait = machine_.options.member_timeout;
  if (random_.percent(70)) machine_.keep_host_record();

  const Geometry geometry = Editor(machine_).label().geometry;
  if (random_.percent(50)) machine_.options.leaves_of_a_small_map = 0;
  for (Disk* disk : machine_.disks()) {
    disk->regions_offset = geometry.region_start(0) * kBlockSize;
    disk->lose_power();
  }
  trace("{} on {} members: {} blocks, {} a stripe, {} KiB of memory",
        to_string(blueprint.options.shape), blueprint.member_sizes.size(), report.size / kBlockSize,
        geometry.stripe_blocks, blueprint.memory / kKiB);
  trace("map at {}, headers at {}, log at {}, regions of {} at {}", geometry.map_start(0),
        geometry.header_start(0), geometry.log_start(), geometry.region_blocks,
        geometry.region_start(0));
}

Tallies Life::run() {
  come_up();
  if (random_.percent(60)) clients_.overwrite({0, world_.model.size()});
  while (cuts() < kCutsPerLife) {
    serve();
    go_down();
    come_up();
  }
  admin_.heal();
  if (world_.many_volumes) volumes_.let_finish();
  volumes_.verify();
  if (world_.many_volumes) {
    end_volumes(world_, volumes_, volume_admin_);
  } else if (random_.percent(70) && !world_.twins) {
    suffer_disaster(world_, clients_);
  } else {
    demand_success(machine_.stop(), "stop");
  }
  return world_.tallies;
}

void Life::serve() {
  if (random_.percent(50)) volumes_.verify();
  launch_clients();
  if (!saboteur_.innocent() && random_.percent(30)) {
    admin_.heal();
    const bool damages = random_.percent(outages_ ? 40 : 12);
    if (damages) saboteur_.scatter_damage();
    launch_clients();
    if (damages && outages_) begin_outage();
  }
  if (hesitant_ && random_.percent(50)) admin_.hesitate();
  for (uint64_t acts = random_.skewed(15) - 1; acts > 0; --acts) {
    machine_.clock.run_steps(random_.skewed(300));
    act();
    if (world_.many_volumes) act_on_volumes();
  }
  // What a flush has just promised is the likeliest to be lost.
  const uint64_t flushes = random_.percent(25) ? world_.flushes_answered : UINT64_MAX;
  for (uint64_t steps = random_.between(0, random_.skewed(1000));
       steps > 0 && world_.flushes_answered <= flushes; --steps) {
    machine_.clock.run_steps(1);
  }
}

void Life::act() {
  const uint64_t kind = random_.below(100);
  if (saboteur_.in_outage()) {
    machine_.clock.run_for(1ms * random_.skewed(60'000));
    admin_.end_outage();
  } else if (kind < 35) {
    saboteur_.strike();
  } else if (kind < 37) {
    machine_.spawn_caller(upgrade());
  } else if (kind < 65) {
    admin_.launch();
  } else if (kind < 75) {
    saboteur_.relent();
  } else if (kind < 88) {
    launch_clients();
    if (kind < 78 && admin_.idle()) saboteur_.let_members_sleep();
  } else if (kind < 94) {
    machine_.clock.run_for(1ms * random_.skewed(60'000));
  } else if (outages_) {
    begin_outage();
  }
}

void Life::launch_clients() {
  clients_.launch();
  if (world_.many_volumes) act_on_volumes();
}

void Life::act_on_volumes() {
  if (!saboteur_.in_outage()) volume_admin_.settle();
  if (random_.percent(15)) machine_.spawn_caller(upgrade());
  if (random_.percent(60)) volumes_.launch_users();
  if (random_.percent(70)) volume_admin_.launch();
}

// It meets streams, and writes that have yet to go home.
void Life::begin_outage() {
  if (random_.percent(40)) return cut_a_trim_short();
  if (random_.percent(50)) clients_.launch_stream(clients_.launch_rewrites());
  if (random_.percent(50) || world_.many_volumes) launch_clients();
  machine_.clock.run_steps(random_.skewed(400));
  saboteur_.begin_outage();
}

// The outage is brief, so the trim outlasts it. Meanwhile the halted store is read ahead.
void Life::cut_a_trim_short() {
  Clock& clock = machine_.clock;
  const uint64_t trims = clients_.trims();
  const ByteRange window = clients_.launch_rewrites();
  for (unsigned steps = 0; steps < 2000 && clients_.trims() == trims; ++steps) clock.run_steps(1);
  clock.run_steps(random_.below(6 * machine_.disks().size()));
  saboteur_.begin_outage();
  for (uint64_t bursts = random_.between(1, 3); bursts > 0; --bursts) {
    clock.run_for(1ms * random_.skewed(30));
    clients_.launch_burst(window);
  }
  clock.run_for(1ms * random_.skewed(30));
  admin_.end_outage();
}

// It fails in an outage, and may then be finished by the next start.
Task<> Life::upgrade() {
  if (machine_.engine().status().format == kNewestFormat) co_return;
  world_.count(Tally::upgrades);
  trace("upgrade");
  const Status status = co_await machine_.engine().upgrade();
  demand(!status || machine_.engine().status().format == kNewestFormat,
         "an upgrade changes nothing");
}

void Life::crashed(Crash how) {
  if (how == Crash::power_cut) {
    cache_percent_ = random_.pick<unsigned>({world_.floods ? 40U : 10U, 100, 100});
    machine_.use_part_of_cache(cache_percent_);
  }
  world_.count(how == Crash::kill ? Tally::kills : Tally::power_cuts);
  volumes_.restart(how == Crash::kill);
  if (saboteur_.strike_in_the_dark() && how == Crash::power_cut) {
    world_.count(Tally::cuts_with_losses);
  }
}

void Life::count_what_is_cut() {
  const ArrayStatus status = machine_.engine().status();
  if (status.job) world_.count(Tally::cuts_in_jobs);
  if (status.backlog > 0) world_.count(Tally::cuts_with_a_backlog);
  if (std::ranges::any_of(status.members, &MemberStatus::for_log))
    world_.count(Tally::cuts_with_log_members);
}

void Life::go_down() {
  saboteur_.survey();
  const Crash how = any_crash();
  // A start repeats the last one's warning when nothing was written in between.

  writes_may_be_lost_.reset();
  if (world_.written || !machine_.engine().writes_may_be_lost()) writes_may_be_lost_ = false;
  if (!random_.percent(12)) {
    if (how == Crash::power_cut) count_what_is_cut();
    machine_.crash(how);
    if (how == Crash::power_cut) writes_may_be_lost_ = true;
    return crashed(how);
  }
  const Duration excused_until = std::max(world_.calls_excused_until, world_.writes_excused_until);
  const bool excused = machine_.callers() > 0 || excused_until >= machine_.clock.now();
  machine_.hands_over = random_.percent(50);
  const auto stopped = machine_.stop_or_crash(random_.skewed(4000), how);
  if (!stopped) {
    if (how == Crash::power_cut) writes_may_be_lost_.reset();
    return crashed(how);
  }
  // A stop ends in bounded time, so any harm may make it fail. It then counts as a kill.
  if (!excused && saboteur_.innocent()) demand_success(*stopped, "stop");
  if (*stopped) volumes_.note_flush();
  volumes_.restart(true);
  saboteur_.strike_in_the_dark();
}

void Life::come_up() {
  if (random_.percent(4)) look_without_writing();
  machine_.options.force = false;
  while (!try_start()) continue;
  saboteur_.engine_started();
  world_.written = false;
  admin_.check_size();
  if (world_.many_volumes) volume_admin_.engine_started();
  if (machine_.engine().status().pending > 0) world_.count(Tally::starts_with_a_log);
  const bool may_be_lost = machine_.engine().writes_may_be_lost();
  demand(may_be_lost == writes_may_be_lost_.value_or(may_be_lost),
         "the engine says wrongly that writes {} be lost", may_be_lost ? "may" : "cannot");
}

bool Life::try_start() {
  const Crash how = next_crash();
  const auto started = machine_.start_or_crash(
      random_.percent(20) ? random_.between(0, random_.skewed(800)) : UINT64_MAX, how);
  if (!started) {
    if (how == Crash::power_cut) world_.count(Tally::cuts_in_start);
    if (how == Crash::power_cut && writes_may_be_lost_ == false) writes_may_be_lost_.reset();
    crashed(how);
    return false;
  }
  demand_success(*started, "start");
  if (restore_memory_if_asked()) return false;
  if (!machine_.volume().read_only()) return true;
  demand(!machine_.options.force, "a forced start is read-only");
  demand(!saboteur_.innocent(), "a start with all members is read-only");
  admin_.check_size();
  if (random_.percent(30)) volumes_.verify(true);
  stop_read_only();
  machine_.options.force = true;
  return false;
}

// Logged writes that have to wait for a slot may not fit a cache that has shrunk.
bool Life::restore_memory_if_asked() {
  const std::string problem = machine_.engine().status().write_problem;
  if (cache_percent_ == 100 || problem.find("--memory") == std::string::npos) return false;
  trace("the start asks for its former memory");
  demand_success(machine_.stop(), "stop");
  cache_percent_ = 100;
  machine_.use_part_of_cache(cache_percent_);
  writes_may_be_lost_.reset();
  return true;
}

void Life::look_without_writing() {
  for (Disk* disk : machine_.disks()) disk->untouchable = true;
  if (random_.percent(50)) {
    const Result<ExtractReport> report = volumes_.extract_any();
    demand_success(report, "extract");
    demand(report->lost.empty() && !report->log_incomplete && !report->catalog_lost,
           "extract misses blocks that the members can give");
  } else {
    machine_.options.read_only = true;
    demand_success(machine_.start(), "a read-only start");
    if (machine_.volume().size() == world_.model.size()) volumes_.verify(true);
    stop_read_only();
    machine_.options.read_only = false;
  }
  for (Disk* disk : machine_.disks()) disk->untouchable = false;
}

}  // namespace

Tallies live(uint64_t seed) {
  Random random(Random(seed).next());
  const Blueprint blueprint = random_blueprint(random, seed % 2 == 0);
  return Life(random, blueprint).run();
}

}  // namespace nmraid::sim
