#include "sim/admin.h"

#include <algorithm>

#include "sim/report.h"
#include "sim/shapes.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMaxMembers = 11;
constexpr unsigned kMostCommandsAtOnce = 3;

bool is_out(const MemberStatus& member) {
  return member.state == MemberState::missing || member.state == MemberState::failed;
}

}  // namespace

Admin::Admin(World& world, Clients& clients, Saboteur& saboteur, uint64_t member_size)
    : world_(&world),
      machine_(&world.machine),
      clients_(&clients),
      saboteur_(&saboteur),
      random_(world.random.fork()),
      repertoire_{Command::take_back},
      member_size_(member_size),
      remote_share_(random_.pick<unsigned>({0, 0, 50, 100})),
      discard_latency_(1ms * random_.pick<unsigned>({0, 0, 5, 5, 200, 200, 2000, 2000, 40'000})) {
  const auto share = random_.pick<unsigned>({15, 40, 40, 100});
  for (uint8_t command = 0; command <= static_cast<uint8_t>(Command::steer_job); ++command) {
    if (random_.percent(share)) repertoire_.push_back(static_cast<Command>(command));
  }
  if (random_.percent(40)) repertoire_.push_back(Command::reshape);
  if (random_.percent(20))
    repertoire_.insert(repertoire_.end(),
                       {Command::add_log, Command::add_log, Command::log_parity});
}

Disk& Admin::new_disk(uint64_t size) {
  Disk& disk = machine_->new_disk(size);
  member_size_ = std::max(member_size_, size);
  disk.remote = random_.percent(remote_share_);
  disk.discard_latency = discard_latency_;
  disk.sector_size = random_.percent(20) ? 4096 : 512;
  disk.regions_offset = machine_->disks().front()->regions_offset;
  return disk;
}

Disk& Admin::blank_disk() {
  return new_disk(member_size_);
}

void Admin::launch() {
  if (commands_ >= kMostCommandsAtOnce || saboteur_->in_outage()) return;
  machine_->spawn_caller(give(random_.pick(repertoire_)));
}

// A reshape to the rw code has the most to take back.
void Admin::hesitate() {
  if (commands_ > 0 || saboteur_->in_outage()) return;
  const Shape present = engine().status().shape;
  Shape other = random_shape(random_, present.width());
  const Shape secret{CodeKind::rw, present.data, present.parity, 1};
  if (!shape_problem(secret) && random_.percent(80)) other = secret;
  machine_->spawn_caller(give_reshape(other));
  machine_->clock.run_steps(random_.skewed(32) - 1);
  machine_->spawn_caller(give_reshape(present));
}

Task<> Admin::give_reshape(Shape shape) {
  ++commands_;
  const Status status = co_await reshape(shape);
  trace("the reshape {}", status ? "is recorded" : "fails: " + status.error().message);
  --commands_;
}

void Admin::end_outage() {
  if (!saboteur_->in_outage()) return;
  Clock& clock = machine_->clock;
  // The array has gone on without those that are local, and their blocks may be needed.
  for (unsigned rounds = saboteur_->end_outage() ? 0 : 3; rounds < 3; ++rounds) {
    ArrayStatus status = engine().status();
    std::ranges::copy(status.replaced, std::back_inserter(status.members));
    for (const MemberStatus& member : status.members) {
      Disk* disk = machine_->find(member.path);
      if (is_out(member) && !disk->in_use()) static_cast<void>(clock.run("add", add(disk, {})));
    }
    clock.run_for(3s);
  }
  demand_success(clients_->try_flush(), "a flush two minutes after an outage");
  world_->calls_excused_until = clock.now();
}

Task<> Admin::give(Command command) {
  ++commands_;
  const Status status = co_await perform(command, engine().status());
  trace("the command {}", status ? "is done" : "fails: " + status.error().message);
  if (status) world_->count(Tally::admin_commands);
  --commands_;
}

Task<Status> Admin::perform(Command command, ArrayStatus status) {
  const MemberStatus member = random_.pick(status.members);
  const MemberKey key(member.id, member.uuid);
  Disk& disk = *machine_->find(member.path);
  const bool crowded = machine_->disks().size() >= kMaxMembers;
  const Error skipped{Errc::refused, "it is not given"};
  switch (command) {
    case Command::take_back:
      co_return co_await take_back(status);
    case Command::add:
    case Command::add_log: {
      const bool log = command == Command::add_log;
      if (crowded ||
          (log && (status.format < 3 ||
                   std::ranges::count(status.members, true, &MemberStatus::for_log) >= 3)))
        co_return skipped;
      const AddOptions options{.spare = !log && random_.percent(30), .log = log};
      co_return co_await add(&blank_disk(), options);
    }
    case Command::replace:
      if (crowded) co_return skipped;
      co_return co_await dismiss(command, &disk, key);
    case Command::fail:
    case Command::remove:
      co_return co_await dismiss(command, &disk, key);
    case Command::report_gone:
      if (!saboteur_->spend(disk, false)) co_return skipped;
      trace("{} is reported gone", disk.path);
      engine().member_gone(member.id, "the admin says so");
      co_return Status();

    case Command::grow_member:
      trace("{} grows", disk.path);
      disk.size += random_.skewed(512) * kBlockSize;
      member_size_ = std::max(member_size_, disk.size);
      co_return co_await engine().use_grown_members();
    case Command::scrub:
      trace("scrub");
      co_return co_await engine().scrub(random_.percent(20));
    case Command::reshape: {
      const auto seated = std::ranges::count_if(status.members, [](const MemberStatus& it) {
        return it.state != MemberState::spare && !it.for_log;
      });
      co_return co_await reshape(random_shape(random_, static_cast<unsigned>(seated)));
    }
    case Command::resize:
      if (world_->many_volumes) co_return skipped;
      co_return co_await resize(status);
    case Command::log_parity:
      co_return co_await set_log_parity(
          static_cast<unsigned>(random_.between(0, status.shape.tolerance())));
    case Command::steer_job:
      co_return co_await steer_job();
  }
  co_return skipped;
}

Task<Status> Admin::take_back(ArrayStatus status) {
  random_.shuffle(status.members);
  for (const MemberStatus& member : status.members) {
    Disk* disk = machine_->find(member.path);
    if (!is_out(member) || !disk->plugged_in || disk->in_use()) continue;
    const AddOptions options;
    co_return co_await add(disk, options);
  }
  trace("rebuild");
  co_return co_await engine().rebuild();
}

Task<Status> Admin::add(Disk* disk, AddOptions options) {
  trace("add {}{}", disk->path, options.spare ? " as a spare" : options.log ? " for the log" : "");
  const auto device = disk->open();
  if (!device) co_return device.error();
  const Candidate candidate{disk->path, *device};
  const auto report = co_await engine().add(candidate, options);
  if (!report) co_return report.error();
  co_return Status();
}

Task<Status> Admin::replace(MemberKey member) {
  Disk& disk = blank_disk();
  trace("replace member {} by {}", member.id, disk.path);
  const Candidate candidate{disk.path, *disk.open()};
  co_return co_await engine().replace(member, candidate, false);
}

// A member that is full, or has just been, may be dropped by any of these commands.
Task<Status> Admin::dismiss(Command command, Disk* disk, MemberKey member) {
  const bool fails = command == Command::fail;
  const bool doomed = fails || world_->writes_excused_until >= machine_->clock.now();
  if (doomed && !saboteur_->spend(*disk, true)) co_return fail(Errc::refused, "it is not given");
  saboteur_->begin_dismissal(*disk, doomed);
  Status status;
  if (command == Command::replace) {
    status = co_await replace(member);
  } else if (fails) {
    trace("fail {}", disk->path);
    status = co_await engine().fail(member);
  } else {
    trace("remove {}", disk->path);
    status = co_await engine().remove(member);
  }
  saboteur_->end_dismissal(*disk, doomed);
  co_return status;
}

Task<Status> Admin::reshape(Shape shape) {
  if (!saboteur_->reserve_for(shape.tolerance())) co_return fail(Errc::refused, "it is not given");
  trace("reshape to {}", to_string(shape));
  const bool dry_run = random_.percent(10);
  const auto report = co_await engine().reshape(shape, dry_run);
  if (!machine_->going_down()) saboteur_->release_reserve(shape.tolerance());
  if (!report) co_return report.error();
  if (!dry_run) world_->count(Tally::reshapes);
  co_return Status();
}

Task<Status> Admin::set_log_parity(unsigned parity) {
  if (!saboteur_->reserve_for(parity)) co_return fail(Errc::refused, "it is not given");
  trace("log parity {}", parity);
  const Result<unsigned> can_lose = co_await engine().set_log_parity(parity, false);
  if (!machine_->going_down()) saboteur_->release_reserve(parity);
  if (!can_lose) co_return can_lose.error();
  co_return Status();
}

Task<Status> Admin::resize(ArrayStatus status) {
  const uint64_t stripe = world_->stripe_size;
  const uint64_t most =
      std::min({status.max_size, kLargestVolume, status.volume.size * 2}) / stripe;
  if (most == 0) co_return Status();
  uint64_t size = stripe * most;
  if (random_.percent(60))
    size = random_.between(size / 3, size) / kBlockSize * kBlockSize + kBlockSize;
  const bool force = random_.percent(70);
  Model& model = world_->model;
  ++resizes_;
  co_await clients_->fence(size);
  Status outcome = fail(Errc::stopping, "the array is going down");
  if (!machine_->going_down()) {
    trace("resize to {} blocks{}", size / kBlockSize, force ? ", forced" : "");
    requested_sizes_.insert(requested_sizes_.end(), {status.volume.size, size});
    // A shrink that is cut short may have discarded any of what it was told to.
    if (force && size < model.size()) {
      const ByteRange tail{size, model.size() - size};
      model.end_write(tail, model.begin_write(tail, {}), false);
    }
    outcome = co_await engine().resize(size, force);
  }
  --resizes_;
  if (outcome && !machine_->crashed()) {
    const uint64_t now = machine_->volume().size();
    demand(now <= size, "the volume has not shrunk");
    if (now == size && resizes_ == 0) requested_sizes_ = {size};
    model.resize(now);
  }
  // Until the next start, nobody knows whether a shrink that failed has happened.
  if (outcome || outcome.error().code == Errc::refused) clients_->lift_fence(size);
  co_return outcome;
}

void Admin::check_size() {
  if (world_->many_volumes) return;
  const uint64_t size = machine_->volume().size();
  demand(size == world_->model.size() || std::ranges::count(requested_sizes_, size) != 0,
         "the volume has a size of {}, which nobody asked for", size);
  world_->model.resize(size);
  clients_->lift_fences();
}

Task<Status> Admin::steer_job() {
  const uint64_t kind = random_.below(4);
  trace("{} jobs", std::array{"pause", "resume", "limit", "cancel"}.at(kind));
  if (kind < 2) co_return co_await engine().pause_jobs(kind == 0);
  if (kind == 2) co_return co_await engine().limit_jobs(random_.skewed(64) * 256 * kKiB);
  co_return co_await engine().cancel_job();
}

void Admin::heal() {
  Clock& clock = machine_->clock;
  end_outage();
  saboteur_->cease();
  trace("heal");
  clock.run_until("an admin command", [this] { return commands_ == 0; });
  if (world_->writes_excused_until > clock.now()) clock.run_for(6s);
  demand_success(clock.run("resume", engine().pause_jobs(false)), "resume");
  demand_success(clock.run("limit", engine().limit_jobs(0)), "limit");
  // A scrub shows the engine which members have dropped out unnoticed.
  ArrayStatus status;
  unsigned rounds = 0;
  do {
    demand(++rounds <= 4, "the array does not become healthy");
    restore_members();
    finish_jobs();
    scrub(false);
    clients_->flush_now();
    status = engine().status();
  } while (status.state != ArrayState::healthy || std::ranges::any_of(status.members, is_out));
  demand(status.volume.lost.empty(), "a sound array lists lost blocks");
  clients_->let_finish();
  if (random_.percent(30)) {
    demand(scrub(true).damaged_blocks == 0, "a scrub leaves damage behind");
  }
  retire_strangers();
  saboteur_->forget();
  if (random_.percent(30)) finish_reshape();
}

// Jobs may have been cancelled, or have failed while members were away.
void Admin::finish_reshape() {
  Clock& clock = machine_->clock;
  const Shape shape = engine().status().shape;
  trace("finish the reshape to {}", to_string(shape));
  demand_success(clock.run("reshape", engine().reshape(shape, false)), "reshape");
  const Status moved = clock.run("a reshape", engine().wait_for_jobs());
  const ArrayStatus status = engine().status();
  demand_success(moved, "a reshape");
  const unsigned can_lose = status.can_lose;
  demand(can_lose == std::min(shape.tolerance(), status.log_parity), "a sound {} can lose {}",
         to_string(shape), can_lose);
}

void Admin::restore_members() {
  Clock& clock = machine_->clock;
  for (unsigned rounds = 0;; ++rounds) {
    const ArrayStatus status = engine().status();
    const auto member = std::ranges::find_if(
        status.members, [](const MemberStatus& it) { return is_out(it) && !it.leaving; });
    if (member == status.members.end()) return;
    demand(rounds < 100, "{} cannot be brought back", member->path);
    Disk& disk = *machine_->find(member->path);
    const bool replaced = saboteur_->tainted(disk) ? random_.percent(50) : random_.percent(15);
    const bool replacing = replaced || disk.in_use();
    Status outcome = clock.run("add", replacing ? replace(member->id) : add(&disk, {}));
    // A spare is not replaced.
    if (replacing && !outcome) outcome = clock.run("remove", engine().remove(member->id));
    if (outcome) continue;
    // The engine may be taking it back by itself.
    trace("the command fails: {}", outcome.error().message);
    clock.run_for(1s);
  }
}

// A move may fail for want of room, and a rebuild for want of a member that has just dropped out.
void Admin::finish_jobs() {
  Clock& clock = machine_->clock;
  for (const bool rebuilding : {false, true}) {
    Status outcome = rebuilding ? clock.run("rebuild", engine().rebuild()) : Status();
    if (outcome) outcome = clock.run("a job", engine().wait_for_jobs());
    if (!outcome) trace("the job fails: {}", outcome.error().message);
  }
}

ScrubRecord Admin::scrub(bool dry_run) {
  Clock& clock = machine_->clock;
  trace("scrub{}", dry_run ? ", dry" : "");
  demand_success(clock.run("scrub", engine().scrub(dry_run)), "scrub");
  demand_success(clock.run("a scrub", engine().wait_for_jobs()), "a scrub");
  return engine().status().last_scrub;
}

void Admin::retire_strangers() {
  const ArrayStatus status = engine().status();
  const std::vector<Disk*> disks = machine_->disks();
  for (Disk* disk : disks) {
    if (std::ranges::count(status.members, disk->path, &MemberStatus::path) != 0) continue;
    trace("{} is thrown away", disk->path);
    machine_->retire(*disk);
  }
}

}  // namespace nmraid::sim
