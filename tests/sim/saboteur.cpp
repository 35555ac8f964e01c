#include "sim/saboteur.h"

#include <algorithm>
#include <set>

#include "format/geometry.h"
#include "format/label.h"
#include "format/page.h"
#include "sim/report.h"

namespace nmraid::sim {

using namespace std::chrono_literals;

Saboteur::Saboteur(World& world)
    : world_(&world),
      machine_(&world.machine),
      random_(world.random.fork()),
      loss_chance_(random_.pick<unsigned>({10, 30, 70})) {
  const auto share = random_.pick<unsigned>({15, 40, 40, 100});
  for (uint8_t fault = 0; fault <= static_cast<uint8_t>(Fault::snapshot); ++fault) {
    const size_t weight = fault <= static_cast<uint8_t>(Fault::errors) ? 3 : 1;
    if (random_.percent(share))
      repertoire_.insert(repertoire_.end(), weight, static_cast<Fault>(fault));
  }
}

void Saboteur::survey() {
  if (!machine_->running()) return;
  const ArrayStatus status = machine_->engine().status();
  can_lose_ = in_outage() ? 0 : status.can_lose;
  incomplete_members_ = 0;
  in_use_.clear();
  for_log_.clear();
  for (const MemberStatus& member : status.members) {
    Disk* disk = machine_->find(member.path);
    demand(disk != nullptr, "member {} has the unknown path '{}'", member.id, member.path);
    if (member.state == MemberState::failed || member.state == MemberState::missing) {
      // One that was being added when the array halted has no place yet.
      demand(ever_harmed(*disk) || status.state == ArrayState::failed,
             "{} is out of the array, though nothing happened to it", disk->path);
    } else {
      in_use_.push_back(disk);
      if (member.for_log) for_log_.push_back(disk);
    }
    if (member.state != MemberState::active && member.state != MemberState::spare &&
        member.state != MemberState::log) {
      ++incomplete_members_;
    }
  }
}

bool Saboteur::tainted(const Disk& disk) const {
  return ever_harmed(disk) && records_.at(disk.path).tainted;
}

// Whether it may yet drop out, or come to more damage.
bool Saboteur::unsteady(const Disk& disk) const {
  if (!ever_harmed(disk)) return false;
  const Ailments& ailments = disk.ailments;
  const std::optional<uint64_t>& shaken = records_.at(disk.path).shaken_handle;
  return shaken == disk.times_opened() || (shaken && !machine_->running()) ||
         doomed_.contains(&disk) || !disk.plugged_in || disk.hung() ||
         ailments.failed_writes != 0 || ailments.failed_reads != 0 ||
         ailments.dropped_writes != 0 || ailments.misdirected_writes != 0 || ailments.late_writes ||
         ailments.error_recovery != 0s || disk.has_late_writes();
}

bool Saboteur::suspect(const Disk& disk) const {
  return tainted(disk) || unsteady(disk);
}

unsigned Saboteur::suspects() const {
  return static_cast<unsigned>(
      std::ranges::count_if(in_use_, [this](const Disk* disk) { return suspect(*disk); }));
}

bool Saboteur::may_harm(const Disk& disk) const {
  const unsigned after = suspects() + (suspect(disk) ? 0 : 1);
  if (!reserved_tolerances_.empty() && after + incomplete_members_ > *reserved_tolerances_.begin())
    return false;
  return after <= can_lose_;
}

void Saboteur::shake(Disk& disk) {
  records_[disk.path].shaken_handle = disk.times_opened();
}

void Saboteur::taint(Disk& disk) {
  world_->count(Tally::silent_faults);
  records_[disk.path].tainted = true;
}

bool Saboteur::spend(Disk& disk, bool engine_checks) {
  survey();
  if (!may_harm(disk) && !(engine_checks && suspects() == 0)) return false;
  shake(disk);
  return true;
}

bool Saboteur::reserve_for(unsigned tolerance) {
  survey();
  if (suspects() + incomplete_members_ > tolerance) return false;
  reserved_tolerances_.insert(tolerance);
  return true;
}

void Saboteur::release_reserve(unsigned tolerance) {
  reserved_tolerances_.erase(reserved_tolerances_.find(tolerance));
}

void Saboteur::begin_dismissal(Disk& disk, bool doomed) {
  (doomed ? doomed_ : named_).insert(&disk);
}

void Saboteur::end_dismissal(Disk& disk, bool doomed) {
  std::multiset<const Disk*>& disks = doomed ? doomed_ : named_;
  disks.erase(disks.find(&disk));
  if (doomed) shake(disk);
}

void Saboteur::strike() {
  survey();
  if (repertoire_.empty() || in_use_.empty() || in_outage()) return;
  Disk& disk = *random_.pick(in_use_);
  const Fault fault = random_.pick(repertoire_);
  if (world_->twins &&
      (fault == Fault::lies || fault == Fault::late_writes || fault == Fault::snapshot))
    return;
  if (fault == Fault::no_space && named_.contains(&disk)) return;
  // A log member that is full is dropped.
  if (fault == Fault::no_space && std::ranges::count(for_log_, &disk) != 0 && !spend(disk, false))
    return;
  if (fault == Fault::metadata_sector) {
    damage_metadata(disk);
  } else if (fault == Fault::wiped_ends) {
    for (Disk* member : in_use_) wipe_ends(*member);
  } else if (fault == Fault::slowness) {
    trace("{} slows down", disk.path);
    disk.ailments.extra_latency = 1ms * random_.skewed(700);
    if (random_.percent(30)) disk.ailments.busy = 10;
  } else if (fault == Fault::no_space) {
    trace("{} fills up", disk.path);
    disk.ailments.full = true;
    world_->writes_excused_until = Duration::max();
  } else if (fault == Fault::snapshot) {
    trace("{} is copied", disk.path);
    if (!tainted(disk)) snapshot_.emplace(&disk, disk.medium);
  } else if (may_harm(disk)) {
    harm(disk, fault);
  }
}

void Saboteur::harm(Disk& disk, Fault fault) {
  if (fault == Fault::rot) return rot(disk);
  if (fault == Fault::late_writes) {
    trace("{} will finish writes late", disk.path);
    disk.ailments.late_writes = true;
    return taint(disk);
  }
  const auto chance = static_cast<unsigned>(random_.skewed(100));
  if (fault == Fault::lies) {
    trace("{} drops or misdirects writes", disk.path);
    (random_.percent(50) ? disk.ailments.dropped_writes : disk.ailments.misdirected_writes) =
        chance;
    return taint(disk);
  }
  world_->count(Tally::member_faults);
  shake(disk);
  if (fault == Fault::hang) {
    trace("{} hangs", disk.path);
    disk.hang();
  } else if (fault == Fault::slow_rot) {
    trace("{} is slow to report bad sectors", disk.path);
    disk.ailments.error_recovery = 1s * random_.pick<unsigned>({7, 35, 120});
    rot(disk);
  } else if (fault == Fault::errors) {
    trace("{} returns errors", disk.path);
    (random_.percent(50) ? disk.ailments.failed_reads : disk.ailments.failed_writes) = chance;
  } else if (fault == Fault::unplug && random_.percent(50)) {
    trace("{} is unplugged, and stays open", disk.path);
    disk.plugged_in = false;
    disk.ailments.emptied = true;
  } else {
    trace("{} {}", disk.path, fault == Fault::unplug ? "is unplugged" : "disconnects");
    if (fault == Fault::unplug) disk.plugged_in = false;
    disk.lose_power();
  }
}

void Saboteur::rot(Disk& disk) {
  const std::vector<uint64_t>& blocks = disk.medium.blocks();
  if (blocks.empty()) return;
  taint(disk);
  const uint64_t count = random_.skewed(blocks.size() * 2);
  trace("{} rots in {} places", disk.path, count);
  for (uint64_t left = count; left > 0; --left) {
    disk.medium.damage(random_.pick(blocks), any_damage(), random_);
  }
}

// One bad block of metadata comes on top of the budget.
void Saboteur::damage_metadata(Disk& disk) {
  if (metadata_struck_ || disk.medium.blocks().empty()) return;
  const Buffer bytes = Buffer::allocate(kBlockSize);
  // Tables far outnumber the other kinds. The intent log has the redundancy of data, and no more.
  const auto kind = static_cast<PageKind>(random_.between(1, 7));
  std::vector<uint64_t> blocks = disk.medium.blocks();
  random_.shuffle(blocks);
  for (const uint64_t block : blocks) {
    if (kind != PageKind::table && block >= disk.regions_offset / kBlockSize) continue;
    if (!disk.medium.read(block * kBlockSize, bytes.span())) continue;
    const auto header = open_page(bytes);
    if (!header || header->kind != kind) continue;
    trace("{} loses metadata block {}", disk.path, block);
    world_->count(Tally::silent_faults);
    disk.medium.damage(block, any_damage(), random_);
    metadata_struck_ = true;
    return;
  }
}

void Saboteur::wipe_ends(Disk& disk) {
  trace("{} has its first and last MiB zeroed", disk.path);
  for (const uint64_t block : disk.medium.blocks()) {
    if (block * kBlockSize < kMiB || (block + 1) * kBlockSize > disk.size - kMiB) {
      disk.medium.damage(block, Damage::zeros, random_);
    }
  }
}

void Saboteur::cure(Disk& disk) {
  // The handle that lived through the fault may be about to be dropped.
  if (disk.hung() || disk.ailments.failed_writes != 0 || disk.ailments.failed_reads != 0 ||
      disk.ailments.error_recovery != 0s)
    shake(disk);
  if (disk.ailments.emptied) disk.lose_power();
  disk.ailments = {};
  disk.wake();
  const auto full = [](const Disk* other) { return other->ailments.full; };
  if (std::ranges::none_of(machine_->disks(), full)) {
    // The engine tries again each second.
    world_->writes_excused_until =
        std::min(world_->writes_excused_until, machine_->clock.now() + 5s);
  }
}

void Saboteur::relent() {
  if (in_outage()) return;
  for (Disk* disk : machine_->disks()) {
    if (random_.percent(50)) continue;
    trace("{} is well", disk->path);
    cure(*disk);
    disk->plugged_in = true;
  }
}

void Saboteur::cease() {
  trace("all disks are well");
  for (Disk* disk : machine_->disks()) {
    cure(*disk);
    disk->plugged_in = true;
    disk->land_late_writes();
  }
  outage_.clear();
}

void Saboteur::forget() {
  records_.clear();
  metadata_struck_ = false;
}

// A member whose labels have all rotted is not known again once it has been closed.
Saboteur::Labelled Saboteur::labelled_members() const {
  const Buffer page = Buffer::allocate(kBlockSize);
  const ArrayStatus status = machine_->engine().status();
  int lead = 0;
  bool all = true;
  for (const MemberStatus& member : status.members) {
    const Disk* disk = machine_->find(member.path);
    if (member.reserve || std::ranges::count(in_use_, disk) == 0) continue;
    const auto labelled = [&](uint64_t block) {
      return disk->medium.read(block * kBlockSize, page.span()) && decode_label(page);
    };
    const auto places = Geometry::label_blocks(disk->size, status.format);
    const bool known = std::ranges::any_of(places, labelled);
    lead += known ? 1 : -1;
    all = all && known;
  }
  if (lead <= 0) return Labelled::too_few;
  return all ? Labelled::all : Labelled::most;
}

void Saboteur::begin_outage() {
  survey();
  const auto unsteady = [this](const Disk* disk) { return this->unsteady(*disk); };
  const auto spoilt = [this](const Disk* disk) { return tainted(*disk); };
  const auto spoiling = [&](const Disk* disk) {
    return spoilt(disk) && std::ranges::count(in_use_, disk) == 0;
  };
  if (in_outage() || in_use_.empty() || std::ranges::any_of(in_use_, unsteady) || !doomed_.empty())
    return;
  const Labelled labelled = labelled_members();
  if (std::ranges::any_of(machine_->disks(), spoiling) || labelled == Labelled::too_few) return;
  outage_meets_damage_ = std::ranges::any_of(in_use_, spoilt);
  if (outage_meets_damage_) world_->count(Tally::outages_with_damage);
  world_->count(Tally::outages);
  world_->calls_excused_until = Duration::max();
  random_.shuffle(in_use_);
  const size_t count = std::min<size_t>(in_use_.size(), can_lose_ + random_.between(1, 3));
  outage_.assign(in_use_.begin(), in_use_.begin() + static_cast<ptrdiff_t>(count));
  const uint64_t kind = random_.below(5);
  for (Disk* disk : outage_) {
    trace("{} is part of an outage of kind {}", disk->path, kind);
    shake(*disk);
    if (kind == 0) disk->hang();
    if (kind == 1) disk->ailments.failed_reads = disk->ailments.failed_writes = 100;
    if (kind == 2) disk->ailments.full_at_flush = true;
    if (kind > 2) {
      disk->plugged_in = false;
      disk->lose_power();
    }
    // A member that fell behind now could need one that will never come back.
    if (random_.percent(30) && labelled == Labelled::all)
      machine_->clock.run_steps(random_.skewed(100));
  }
}

bool Saboteur::end_outage() {
  if (!in_outage()) return false;
  trace("the outage ends");
  const bool one_by_one = machine_->running() && random_.percent(outage_meets_damage_ ? 80 : 30);
  bool held = false;
  for (Disk* disk : std::exchange(outage_, {})) {
    cure(*disk);
    disk->plugged_in = true;
    if (!one_by_one) continue;
    trace("{} is back", disk->path);
    machine_->clock.run_for(1ms * random_.skewed(20'000));
    held = held || !machine_->engine().status().held_writes.empty();
  }
  if (held) world_->count(Tally::held_writes);
  if (machine_->running()) {
    cease();
    // An idle engine has noticed nothing. This command writes to every member, and changes nothing.
    Engine& engine = machine_->engine();
    static_cast<void>(machine_->clock.run("limit", engine.limit_jobs(engine.status().job_rate)));
    machine_->clock.run_for(2min);
  }
  return outage_meets_damage_;
}

void Saboteur::let_members_sleep() {
  survey();
  const Duration timeout = machine_->options.member_timeout;
  if (in_outage() || suspects() > 0 || incomplete_members_ > 0 || timeout < 30s ||
      machine_->options.longest_wait <= timeout)
    return;
  const ArrayStatus before = machine_->engine().status();
  unsigned tolerance = before.shape.tolerance();
  for (const OldShape& old : before.old_shapes)
    tolerance = std::max(tolerance, old.shape.tolerance());
  std::vector<Disk*> sleepers;
  for (const MemberStatus& member : before.members) {
    if (member.state == MemberState::active) sleepers.push_back(machine_->find(member.path));
  }
  // The last ones, which the array can do without, wake within the timeout of the others.
  const Duration spin_up = std::min<Duration>(timeout / (tolerance + 2), 150s / sleepers.size());
  trace("the members sleep");
  world_->count(Tally::sleeps);
  machine_->put_to_sleep(sleepers, spin_up);
  machine_->clock.run_for(spin_up * random_.between(1, sleepers.size() + 1));
  for (Disk* disk : sleepers) disk->wake();
  // No disk falls asleep again before it has answered.
  machine_->clock.run_for(1s);
  survey();
  for (const MemberStatus& member : machine_->engine().status().members) {
    demand(member.state != MemberState::failed, "{} has failed in its sleep", member.path);
  }
}

void Saboteur::scatter_damage() {
  survey();
  std::set<std::pair<std::string, uint64_t>> seen;
  const uint64_t blocks = world_->model.size() / kBlockSize;
  for (uint64_t rows = random_.skewed(40); rows > 0; --rows) {
    const uint64_t offset = random_.below(blocks) * kBlockSize;
    auto row = machine_->clock.run("locate", machine_->engine().locate(offset));
    // A shrink may have been under way.
    if (offset >= machine_->volume().size()) continue;
    demand_success(row, "locate");
    if (row->empty() || !seen.emplace(row->front().path, row->front().offset).second) continue;
    random_.shuffle(*row);
    std::set<std::string> victims;
    for (const RowBlock& block : *row) {
      if (victims.size() < can_lose_) victims.insert(block.path);
      if (!victims.contains(block.path)) continue;
      trace("{} rots at {}", block.path, block.offset / kBlockSize);
      machine_->find(block.path)->medium.damage(block.offset / kBlockSize, any_damage(), random_);
    }
  }
  for (Disk* disk : in_use_) taint(*disk);
}

bool Saboteur::strike_in_the_dark() {
  if (in_outage()) world_->calls_excused_until = machine_->clock.now();
  end_outage();
  for (Disk* disk : machine_->disks()) {
    if (disk->ailments.full || random_.percent(70)) cure(*disk);
    if (random_.percent(25)) disk->plugged_in = true;
  }
  if (snapshot_ && random_.percent(50)) bring_old_copy();
  bool lost = false;
  if (!random_.percent(loss_chance_)) return lost;
  random_.shuffle(in_use_);
  for (Disk* disk : in_use_) {
    if (!disk->plugged_in || !may_harm(*disk)) continue;
    trace("{} is unplugged", disk->path);
    shake(*disk);
    disk->plugged_in = false;
    lost = true;
    if (random_.percent(30)) break;
  }
  return lost;
}

// The disk goes back to what it once held, as after a restore from an image.
void Saboteur::bring_old_copy() {
  Disk& disk = *snapshot_->first;
  if (std::ranges::count(in_use_, &disk) != 0 && may_harm(disk)) {
    trace("{} is put back to its old copy", disk.path);
    disk.medium = std::move(snapshot_->second);
    disk.medium.make_durable([](Medium::WriteId) { return true; });
    taint(disk);
  }
  snapshot_.reset();
}

void Saboteur::engine_started() {
  reserved_tolerances_.clear();
  for (auto& [path, record] : records_) record.shaken_handle.reset();
}

}  // namespace nmraid::sim
