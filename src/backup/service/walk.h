#pragma once

#include <deque>
#include <optional>

#include "async/sync.h"
#include "backup/service/site.h"
#include "backup/stream/stream.h"

// Going through a volume or a snapshot in batches, in a time that follows its data or its changes.

namespace nmraid::backup {

// Two marks of a volume, by identity. With no `until`, up to now.
struct Interval {
  uint32_t volume_id = 0;
  Uuid since{};
  std::optional<Uuid> until{};
};

class Walk {
 public:
  // Over all of `range`, or over what was written there in the interval.
  Walk(const Site& site, Volume& contents, ByteRange range, std::optional<Interval> interval = {})
      : site_(&site), contents_(&contents), unasked_(range), interval_(interval) {}

  // Enough for one batch. None at the end.
  Task<Result<Extents>> next();

 private:
  Task<Status> find_ranges();
  Task<Status> find_holes();

  const Site* site_;
  Volume* contents_;
  ByteRange unasked_;
  std::optional<Interval> interval_;
  std::deque<ByteRange> ranges_;
  std::deque<Extent> pieces_;
};

// So that clients' requests find room between those of a backup.
inline constexpr uint64_t kRequestsAtOnce = 32;

// The data of a batch. `reads` counts requests.
Task<Result<Buffer>> load(const Site& site, Volume& contents, const Extents& extents,
                          Semaphore& reads);
Task<Result<bool>> reads_as_zeros(const Site& site, Volume& contents, ByteRange range);
// Whether `contents` has what the digest describes.
Task<Result<bool>> fits_digest(const Site& site, Volume& contents, const Digest& digest);

// Whether the volume was written or resized after that mark.
Task<Result<bool>> written_since(const Site& site, const VolumeInfo& volume, const MarkInfo& mark);
// Unlike that, this is true after a rollback too. It compares the blocks that were written.
Task<Result<bool>> reads_as(const Site& site, const VolumeInfo& volume, const MarkInfo& mark);

}  // namespace nmraid::backup
