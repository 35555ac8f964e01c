#pragma once

#include <functional>
#include <set>
#include <span>

#include "array/cache/write_cache.h"

namespace nmraid {

// The writes of one claimed stripe on their way home: first those of the backlog, and then the
// cache's oldest. They go in steps, each of which is one commit. The cache's join the backlog's
// last step if they can.
//
// Invariant: a step has no earlier era than the one before, and no cached write goes home before
// all that the backlog has for its stripe.
class Parcel {
 public:
  struct Step {
    // In order.
    std::vector<BlockWrite> writes;
    // Blocks whose newest write the backlog cannot give.
    std::set<uint32_t> lost;
  };

  // `on_durable` is called when a commit has taken cached writes, and the backlog has none that
  // could come back over them.
  Parcel(WriteCache& cache, Session& session, uint64_t stripe, std::function<void()> on_durable)
      : cache_(cache), session_(session), stripe_(stripe), on_durable_(std::move(on_durable)) {}
  Parcel(const Parcel&) = delete;
  Parcel& operator=(const Parcel&) = delete;
  ~Parcel();

  uint64_t stripe() const { return stripe_; }

  // Whether the backlog's writes have to be read before the next step. A volume that keeps nothing
  // can do without those that a whole stripe in the cache replaces.
  bool needs_recall(bool keeps_old_blocks) const;
  static Task<> recall(Runtime& runtime, std::span<Parcel* const> parcels);
  // Set if a write could not be read, and may yet come back.
  std::optional<Obstacle> obstacle() const { return spilled() ? obstacle_ : std::nullopt; }

  // Of the writes that no step has taken yet. There is one, for oldest_era().
  uint64_t count() const;
  Era oldest_era() const;
  // Begins a step with the writes from before this era. There may be none.
  Step freeze(Era before = kPresent);
  // These end a step, if one has begun: it is not committed, or would survive a power cut.
  void thaw();
  void note_durable();
  // For a step that is committed. Returns whether another follows.
  bool advance();
  // Whether the steps have dealt with writes that the backlog still lists.
  bool owes_revocation() const { return took_spilled_ && spilled(); }

 private:
  struct Recalled {
    Backlog::Entry entry;
    Buffer bytes{};
  };

  // A trim may revoke them at any time. Nothing adds any while the stripe is claimed.
  bool spilled() const { return session_.backlog().has(stripe_); }
  std::span<const Recalled> left() const;
  void keep(Recalled& recalled, Buffer bytes);
  Task<> judge_losses(uint64_t member_changes);

  WriteCache& cache_;
  Session& session_;
  uint64_t stripe_;
  std::function<void()> on_durable_;
  // By era, and then by block.
  std::vector<Recalled> recalled_;
  std::vector<CacheMemory::Cell> cells_;
  std::optional<Obstacle> obstacle_;
  // How many of them have gone home, and how many more the present step has.
  size_t at_home_ = 0;
  size_t in_step_ = 0;
  bool took_spilled_ = false;
};

// Why a write to `stripe` has to wait, after a read of `unreadable` has missed blocks that it
// needs. Nothing if those are lost for good. `member_changes` is the session's, from before that
// read.
Task<std::optional<Obstacle>> wait_for_lost_blocks(Session& session, uint64_t stripe,
                                                   uint64_t unreadable, uint64_t member_changes);

}  // namespace nmraid
