#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "array/api/status.h"
#include "async/device.h"
#include "async/runtime.h"
#include "base/size.h"

namespace nmraid {

// An open device that may be a member.
struct Candidate {
  // As the admin gave it, made absolute. DeviceOpener::open() takes it.
  std::string path;
  std::shared_ptr<Device> device;
};

// How --memory is shared out.
struct MemoryPlan {
  static constexpr uint64_t kMinimum = 8 * kMiB;

  explicit MemoryPlan(uint64_t total)
      : write_cache(total / 16 * 9 / kBlockSize * kBlockSize),
        requests(total / 8),
        working(total / 8),
        metadata(total / 8),
        read_ahead(total / 32),
        index(total / 32),
        backlog(total / 16) {}

  uint64_t write_cache;
  // Payloads that the NBD server holds.
  uint64_t requests;
  // Parity and stripes on their way.
  uint64_t working;
  // Map pages and tables.
  uint64_t metadata;
  uint64_t read_ahead;
  // Pages of the volumes' indexes. The old blocks on their way to a pack take twice as much.
  uint64_t index;
  // The most that the backlog's entries borrow from the tables.
  uint64_t backlog;
};

// Which members take the array's writes. Members that it went on without cannot tell by
// themselves, so the host keeps this for the next start.
struct RunRecord {
  uint64_t epoch = 0;
  std::vector<std::string> member_uuids;
  // When set, this host has answered no write without those members since this epoch, and will
  // change the record before it does.
  std::optional<uint64_t> vouches_from{};

  bool operator==(const RunRecord&) const = default;
};

// What a host knows of an array, and its members cannot tell.
struct HostRecord {
  RunRecord run;
  // By the members' uuids.
  std::map<std::string, DiskIdentity> disks;

  bool operator==(const HostRecord&) const = default;
};

// Empty for an array that this host has not seen.
using RecallArray = std::function<HostRecord(const std::string& uuid)>;
// For the array that was last recalled. Ends in bounded time. If this run or the last one vouches,
// success means that it is durable, and after a failure the last one vouches no more.
using RememberRun = std::function<Task<Status>(RunRecord run)>;

// In a larger volume few changes share a leaf of the map, so in format 2 each leaf goes to some
// members only.
inline constexpr uint64_t kLeavesOfASmallMap = 1024;

struct BacklogOptions {
  // Scattered writes are spilled if sweeps would take longer than this to empty the cache.
  // With 0 they always are.
  Duration slow_drain = std::chrono::seconds(1);
  // With more steps of revocations than this in the manifest, the backlog is swept.
  size_t most_steps = 1024;
};

struct ArrayOptions {
  // The array to look for among the candidates. Empty: whichever most of them belong to.
  std::string name;
  // Tells arrays of one name apart; empty when unknown.
  std::string uuid;
  // Remote members that could not be opened. The array keeps trying, and takes them back.
  std::vector<std::string> unreachable;
  // Members that were too slow to be opened. The start waits for them if it needs them.
  std::vector<std::string> silent;
  bool read_only = false;
  // Starts with too few members, and writes with no majority.
  bool force = false;
  // Gives the room of freed slots back to the members.
  bool discard = true;
  uint64_t memory = 256 * kMiB;
  // How long writes wait for a member that the array can do without.
  Duration member_timeout = std::chrono::seconds(30);
  // How long a member may be silent otherwise. It is never less than `member_timeout`.
  Duration longest_wait = std::chrono::minutes(3);
  // MemoryPlan::write_cache bytes or more, aligned to 4 KiB and mapped until the process ends:
  // either zeros, or what an earlier daemon of this boot left there, in whatever size it had.
  // Empty: the array allocates its own.
  std::span<uint8_t> cache_memory;
  EventSink on_event;
  RecallArray recall;
  RememberRun remember;
  uint64_t leaves_of_a_small_map = kLeavesOfASmallMap;
  BacklogOptions backlog{};
};

}  // namespace nmraid
