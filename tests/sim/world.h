#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "sim/machine.h"
#include "sim/model.h"

namespace nmraid::sim {

// What a run counts, to show that it did what it claims.
enum class Tally : uint8_t {
  power_cuts,
  cuts_in_start,
  cuts_in_jobs,
  cuts_with_losses,
  kills,
  client_calls,
  member_faults,
  silent_faults,
  outages,
  admin_commands,
  reshapes,
  extracts,
  disasters,
  upgrades,
  starts_with_a_log,
  outages_with_damage,
  held_writes,
  sleeps,
  volume_commands,
  marks,
  rollbacks,
  clones,
  unanswered_commands,
  snapshot_reads,
  changed_lists,
  calls_without_room,
  recounts,
  cuts_with_a_backlog,
  cuts_with_log_members,
};

inline constexpr std::array<std::string_view, 29> kTallyNames = {"power cuts",
                                                                 "  in a start",
                                                                 "  in a job",
                                                                 "  with members lost",
                                                                 "kills",
                                                                 "client calls",
                                                                 "members struck",
                                                                 "silent faults",
                                                                 "outages",
                                                                 "admin commands",
                                                                 "reshapes",
                                                                 "extracts",
                                                                 "disasters",
                                                                 "upgrades",
                                                                 "starts with a log",
                                                                 "outages with damage",
                                                                 "  that held writes",
                                                                 "staggered spin-ups",
                                                                 "volume commands",
                                                                 "  marks",
                                                                 "  rollbacks",
                                                                 "  clones",
                                                                 "  unanswered",
                                                                 "snapshot reads",
                                                                 "changed lists",
                                                                 "calls without room",
                                                                 "recounts",
                                                                 "cuts with a backlog",
                                                                 "cuts with a log member"};

using Tallies = std::array<uint64_t, kTallyNames.size()>;

// The model holds every block, and most starts are followed by a read of them all.
inline constexpr uint64_t kLargestVolume = 2048 * kBlockSize;

// What the clients, the admin and the saboteur share.
struct World {
  World(Random seed, uint64_t memory) : machine(seed.fork(), memory), random(seed) {}

  void count(Tally what) { ++tallies.at(static_cast<size_t>(what)); }
  // Whether a call that began then may fail, for what has been done to the machine.
  bool excuses(Duration began, bool writes) const {
    return machine.going_down() || began <= calls_excused_until ||
           (writes && began <= writes_excused_until);
  }
  // Whether the array may be too full for this many more bytes, with the index that they need.
  bool short_of_room(uint64_t bytes) {
    return machine.volumes().space().free < 3 * bytes + 32 * stripe_size + 128 * kBlockSize;
  }

  // Without floods, only slow members bring a backlog about.
  bool spills() { return floods || machine.engine().status().backlog > 0; }

  Machine machine;
  Random random;
  // Of `main`.
  Model model;
  Tallies tallies{};
  uint64_t stripe_size = 0;
  // Clients write blocks that share a checksum. No checksum can then tell of a write that a disk
  // drops in silence, or of an old block that is the last resort, so neither happens.
  bool twins = false;
  // There are other volumes and marks, and VolumeAdmin has the sizes in its care.
  bool many_volumes = false;
  // Clients flood the cache with scattered writes, and those are spilled at once.
  bool floods = false;
  // Whether this engine has acknowledged any data.
  bool written = false;
  // Calls that began by these times may fail: any, or those that write.
  Duration calls_excused_until{};
  Duration writes_excused_until{};
  uint64_t flushes_answered = 0;
};

}  // namespace nmraid::sim
