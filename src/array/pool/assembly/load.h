#pragma once

#include <set>
#include <string>
#include <vector>

#include "array/pool/assembly/replay.h"
#include "array/pool/assembly/store.h"
#include "array/pool/members/survey.h"

namespace nmraid {

struct LoadOptions {
  std::string name;
  std::string uuid;
  uint64_t memory = 0;
  EventSink on_event;
  bool read_only = false;
  bool force = false;
  // Paths of members that the admin failed, and has added again.
  std::set<std::string> welcome;
  RecallArray recall;
  uint64_t leaves_of_a_small_map = kLeavesOfASmallMap;
  bool discard = false;
  // The write cache that this daemon holds, which has all that its intent log has; or 0.
  uint64_t own_cache_id = 0;
  // As in Context.
  std::function<Duration()> longest_wait{};
  RememberRun remember{};
};

enum class Objection : uint8_t {
  by_choice,
  contradiction,
  incomplete,
  // With only these two, all the data is here, and may not be the newest.
  no_majority,
  left_behind,
  out_of_date,
  intent_log,
  metadata,
};

// A store that serves reads. Unless it is read-only, activate() makes it writable.
struct Loaded {
  StoreRef store;
  Replayed replayed;
  std::vector<Survey> surveys;
  // More seats are absent than some group can lose.
  bool incomplete = false;
  // Part of the map cannot be read. Writing would make that loss final.
  bool map_damaged = false;
  // Empty unless the store is read-only.
  std::vector<Objection> objections;
};

// Finds the array among `drives`, replays its log and reads its map. Writes nothing, and closes no
// drive.
Task<Result<Loaded>> load_store(Runtime& runtime, Signal& wake, LoadOptions options,
                                std::vector<DriveRef> drives);

// The two halves of load_store(). A store is of no use until its objections are settled.
Task<Result<Loaded>> read_store(Runtime& runtime, Signal& wake, LoadOptions options,
                                std::vector<DriveRef> drives);
void settle_objections(Loaded& loaded, bool force);

// Closes those of `drives` that no member of the store has.
void close_unused(const Store& store, const std::vector<DriveRef>& drives);

}  // namespace nmraid
