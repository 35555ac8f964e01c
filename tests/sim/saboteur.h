#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "sim/world.h"

namespace nmraid::sim {

// Harms disks, as far as the engine's own `can_lose` says that the array can bear.
//
// A disk is a suspect while it has harm of which `can_lose` may know nothing: until the engine has
// dropped it, or, for silent damage, until a scrub. The suspects never outnumber `can_lose`.
class Saboteur {
 public:
  explicit Saboteur(World& world);

  // While the engine runs.
  void strike();
  void relent();
  // Disables more members than the array can bear, for a while.
  void begin_outage();
  // Returns whether it has met damage. Then the array may need every member back to be whole.
  bool end_outage();
  bool in_outage() const { return !outage_.empty(); }
  // The members of a sound array sleep, and wake in turn. That must cost none of them. No command
  // may be under way.
  void let_members_sleep();
  // Damages as many blocks of many rows as they can bear, all over the members of a sound array.
  void scatter_damage();

  // Notes what the array can bear. It stands until the next look, however many starts crash.
  void survey();
  // While no engine runs. Returns whether a member was lost.
  bool strike_in_the_dark();
  void engine_started();

  // Ends every fault but the damage that is done.
  void cease();
  // After a whole scrub with no fault under way.
  void forget();

  // For the admin, whose commands spend redundancy too. When the engine knows all the harm
  // there is, it is left to refuse what it checks.
  bool spend(Disk& disk, bool engine_checks);
  bool reserve_for(unsigned tolerance);
  void release_reserve(unsigned tolerance);
  // From a command that names the disk until its end. A `doomed` one may be dropped at any moment;
  // any other must not fill up meanwhile, which would doom it.
  void begin_dismissal(Disk& disk, bool doomed);
  void end_dismissal(Disk& disk, bool doomed);

  bool ever_harmed(const Disk& disk) const { return records_.contains(disk.path); }
  bool tainted(const Disk& disk) const;
  bool innocent() const { return records_.empty() && !metadata_struck_; }

 private:
  enum class Fault : uint8_t {
    unplug,
    disconnect,
    hang,
    errors,
    rot,
    slow_rot,
    lies,
    late_writes,
    metadata_sector,
    slowness,
    no_space,
    wiped_ends,
    snapshot,
  };

  struct Record {
    bool tainted = false;
    // The engine may yet drop the handle with this number.
    std::optional<uint64_t> shaken_handle;
  };

  bool suspect(const Disk& disk) const;
  bool unsteady(const Disk& disk) const;
  unsigned suspects() const;
  enum class Labelled : uint8_t { too_few, most, all };
  Labelled labelled_members() const;
  bool may_harm(const Disk& disk) const;
  void shake(Disk& disk);
  void taint(Disk& disk);
  void harm(Disk& disk, Fault fault);
  void rot(Disk& disk);
  void damage_metadata(Disk& disk);
  void wipe_ends(Disk& disk);
  void cure(Disk& disk);
  void bring_old_copy();
  Damage any_damage() { return static_cast<Damage>(random_.below(4)); }

  World* world_;
  Machine* machine_;
  Random random_;
  // That a crash takes members with it.
  unsigned loss_chance_;
  // Each run draws from a few kinds only, so that the rare ones get room.
  std::vector<Fault> repertoire_;
  std::map<std::string, Record> records_;
  bool metadata_struck_ = false;
  std::vector<Disk*> outage_;
  std::optional<std::pair<Disk*, Medium>> snapshot_;

  unsigned can_lose_ = 0;
  unsigned incomplete_members_ = 0;
  std::vector<Disk*> in_use_;
  std::vector<Disk*> for_log_;
  std::multiset<unsigned> reserved_tolerances_;
  std::multiset<const Disk*> named_;
  std::multiset<const Disk*> doomed_;
  bool outage_meets_damage_ = false;
};

}  // namespace nmraid::sim
