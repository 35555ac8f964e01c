#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "array/api/traffic.h"
#include "async/runtime.h"
#include "async/task.h"
#include "async/volume.h"
#include "base/result.h"
#include "format/page.h"

// An array's volumes and their marks. A mark is a snapshot, or a bookmark, which keeps no data.
// Sizes are bytes of volume, before parity.

namespace nmraid {

inline constexpr std::string_view kMainVolume = "main";
inline constexpr size_t kMaxVolumes = 4096;
inline constexpr size_t kMaxMarks = 65536;
inline constexpr size_t kMaxVolumeNameLength = 64;
// For all keys and values together, counting 8 more for each pair.
inline constexpr size_t kMaxVolumeNotes = 1536;
inline constexpr size_t kMaxMarkNotes = 256;

// Within an array: {"web"} is a volume, and {"web", "monday"} one of its marks.
struct VolumeName {
  std::string volume;
  std::string mark{};

  std::string text() const { return mark.empty() ? volume : volume + "@" + mark; }
  auto operator<=>(const VolumeName&) const = default;
};

// What the layers above store with a volume or a mark. In a change, an empty value removes its key.
using Notes = std::map<std::string, std::string>;

struct VolumeSettings {
  bool thin = false;
  bool read_only = false;
  // The engine only stores these three. A sector size of 0 leaves the choice to `attach`.
  bool shared = false;
  uint32_t sector_size = 0;
  std::string group{};
  Notes notes{};
};

struct VolumeChange {
  std::optional<bool> thin{}, read_only{}, shared{};
  std::optional<uint32_t> sector_size{};
  std::optional<std::string> group{};
  Notes notes{};
};

struct MarkChange {
  std::optional<bool> held{};
  Notes notes{};
  // Turns a snapshot into a bookmark with the same name and uuid. Refused as destroy() would be.
  bool drop_data = false;
};

struct MarkInfo {
  std::string name;
  Uuid uuid{};
  uint64_t unix_seconds = 0;
  // Its volume's, at that time.
  uint64_t size = 0;
  bool bookmark = false;
  bool held = false;
  // Somebody has it open.
  bool open = false;
  // Some of its blocks are known to be lost.
  bool damaged = false;
  Notes notes{};
};

struct VolumeInfo {
  // Unlike the name, it never changes, and never passes to another volume. That of `main` is 0.
  uint32_t id = 0;
  std::string name;
  VolumeSettings settings{};
  uint64_t size = 0;
  uint64_t used = 0;
  // What its marks take, with their index.
  uint64_t kept = 0;
  // How much more it and its snapshots could take now.
  uint64_t available = 0;
  // Of a clone that is not flat. A part of the name that has been destroyed is "(destroyed)".
  std::optional<VolumeName> origin{};
  uint64_t snapshot_count = 0;
  // Oldest first. Only list(true) and find() fill this in.
  std::vector<MarkInfo> marks{};
  std::vector<ByteRange> lost{};
  // The names of the snapshots with lost blocks.
  std::vector<std::string> damaged_snapshots{};
  // Since the start, with that of its snapshots.
  VolumeTraffic traffic{};
};

// size = used + reserved + free. `freeing` is a part of `used`.
struct SpaceInfo {
  uint64_t size = 0;
  uint64_t used = 0;
  // Set aside, and not written.
  uint64_t reserved = 0;
  uint64_t free = 0;
  uint64_t freeing = 0;
};

struct NewMark {
  VolumeName name;
  bool bookmark = false;
  // For one that was received. By default it gets a new uuid, and the present time.
  std::optional<Uuid> uuid{};
  std::optional<uint64_t> unix_seconds{};
  Notes notes{};
  // Takes effect together with the mark.
  Notes volume_notes{};
};

struct ChangedRanges {
  // In order, and in whole blocks.
  std::vector<ByteRange> ranges;
  // They are complete up to this offset. Ask again from there for more.
  uint64_t end = 0;
};

// Says whether the volume may shrink to this size. It may read the volume; writes wait meanwhile,
// and until the size has changed.
using ShrinkCheck = std::function<Task<Status>(uint64_t new_size)>;

// Each command is durable when it returns, and whole or absent after a power cut. Commands may
// overlap; they take turns. Before format 3 there is only `main`, and what would need more is
// refused. Names are 1 to kMaxVolumeNameLength bytes without '/', '@' or control characters.
class Volumes {
 public:
  enum class Access : uint8_t {
    as_set,
    // For `receive`: it takes writes although the volume is read-only.
    always_writable,
  };

  virtual ~Volumes() = default;

  // These do no I/O. `main` comes first, and then the others by name.
  virtual std::vector<VolumeInfo> list(bool with_marks) const = 0;
  virtual Result<VolumeInfo> find(const std::string& volume) const = 0;
  virtual SpaceInfo space() const = 0;
  // For how long a client's write has been waiting for room in the cache; 0 if none is.
  virtual Duration write_wait() const = 0;
  // A volume or a snapshot. While this is held, it follows renames, and destroy() and rollback()
  // are refused with `busy`. It must not outlive the engine.
  virtual Result<std::shared_ptr<Volume>> open(const VolumeName& name, Access access) = 0;
  Result<std::shared_ptr<Volume>> open(const VolumeName& name) {
    return open(name, Access::as_set);
  }

  virtual Task<Status> create(std::string name, uint64_t size, VolumeSettings settings) = 0;
  virtual Task<Status> set(std::string volume, VolumeChange change) = 0;
  virtual Task<Status> set_mark(VolumeName mark, MarkChange change) = 0;
  // No size means all the free room. Without `force`, it cuts off no data.
  virtual Task<Status> resize(std::string volume, std::optional<uint64_t> size, bool force,
                              ShrinkCheck check) = 0;
  // A mark stays with its volume.
  virtual Task<Status> rename(VolumeName from, VolumeName to) = 0;
  // A volume with snapshots needs `recursive`. The room comes back in the background.
  virtual Task<Status> destroy(VolumeName name, bool recursive) = 0;
  // What destroy() would free, or its refusal. Nothing if counting takes longer than `limit`.
  virtual Task<Result<std::optional<uint64_t>>> count_freed(VolumeName name, bool recursive,
                                                            std::optional<Duration> limit) = 0;

  // All at one instant, or none. They have every write that has returned.
  virtual Task<Status> mark(std::vector<NewMark> marks) = 0;
  // If `undo` is not empty, a snapshot of that name keeps the present contents.
  virtual Task<Status> rollback(VolumeName snapshot, std::string undo) = 0;
  // The clone is thin.
  virtual Task<Status> clone(VolumeName snapshot, std::string name, VolumeSettings settings) = 0;
  // Begins to copy what the clone still reads from its origin.
  virtual Task<Status> flatten(std::string volume) = 0;

  // The blocks of `range` that were written after the mark `since`, and before the mark `until`, or
  // up to now if that is empty. It gets past the start of a range that is not empty.
  virtual Task<Result<ChangedRanges>> changed(VolumeName since, std::string until,
                                              ByteRange range) = 0;
};

}  // namespace nmraid
