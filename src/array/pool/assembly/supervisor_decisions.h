#pragma once

#include <cstdint>

namespace nmraid {

// What the supervisor does next, from what it knows. No I/O.

enum class StorePhase : uint8_t {
  running,    // Starting or writable.
  read_only,  // Its members were not enough, or the admin asked for that.
  halted,
};

struct SupervisorFacts {
  StorePhase phase = StorePhase::running;
  bool read_only_by_choice = false;
  // Some absent member's path is worth opening again.
  bool awaits_members = false;
  // A drive has come back, or the last reload has asked for another.
  bool worth_reloading = false;
};

enum class SupervisorAction : uint8_t {
  wait,       // Until something changes.
  reconnect,  // Take absent members back into the store in use.
  reload,     // Look for members, and load a new store if there is news.
};

constexpr SupervisorAction decide(const SupervisorFacts& facts) {
  const bool idle =
      facts.phase != StorePhase::halted && !facts.awaits_members && !facts.worth_reloading;
  if (facts.read_only_by_choice || idle) return SupervisorAction::wait;
  return facts.phase == StorePhase::running ? SupervisorAction::reconnect
                                            : SupervisorAction::reload;
}

// Of a store that has been loaded beside the one in use.
struct ReloadFacts {
  StorePhase old_phase = StorePhase::halted;
  bool has_all_commits = false;
  // Its manifest names another write cache than the one that our clients have written to.
  bool names_other_cache = false;
  bool writable = false;
};

enum class ReloadVerdict : uint8_t {
  take_over,
  too_old,           // It would take the array back in time under its clients.
  served_elsewhere,  // Our cache, and what our clients remember, is older than it.
  not_enough,        // It could only read, and clients count on writing.
};

constexpr ReloadVerdict decide(const ReloadFacts& facts) {
  if (!facts.has_all_commits) return ReloadVerdict::too_old;
  if (facts.names_other_cache) return ReloadVerdict::served_elsewhere;
  const bool no_worse = facts.writable || facts.old_phase == StorePhase::read_only;
  return no_worse ? ReloadVerdict::take_over : ReloadVerdict::not_enough;
}

}  // namespace nmraid
