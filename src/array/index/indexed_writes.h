#pragma once

#include "array/cache/homing.h"
#include "array/index/home_step.h"

namespace nmraid {

// Changes the homes of one indexed volume, in batches that share a transaction with what they keep.
class IndexedWrites {
 public:
  IndexedWrites(SetRef set, StateRef volume) : set_(std::move(set)), volume_(std::move(volume)) {}

  // As Homing::send_home().
  Task<std::optional<WriteOutcome>> send_home(Parcel& parcel) const;
  // Fills the bases up to this era into stripes of the volume. The cache has no older writes.
  // With `passed`, it may take a few slots that nobody has, and counts the stripes that need more.
  Task<Status> fill(std::vector<uint64_t> stripes, Era through, uint64_t* passed) const;

  // Frees the index of a volume that has only bookmarks, which then say that all has changed.
  // Returns whether there was anything to free.
  Task<Result<bool>> give_up_index() const;

 private:
  struct Batch;

  uint64_t weight_of(const Parcel& parcel) const;
  void widen_batches() const;
  Task<> run_batch() const;
  Task<Attempt> try_parcels(size_t count, uint64_t memory) const;
  Task<> read_old_blocks(Batch& batch) const;
  Task<Result<Attempt>> try_fills(std::vector<uint64_t>& stripes, Era through,
                                  uint64_t* passed) const;
  Task<Attempt> commit(Batch& batch) const;
  Task<Attempt> commit_in_pieces(Batch& batch) const;
  Task<Attempt> commit_draft(IndexDraft& draft, std::function<void()> on_durable) const;
  Task<> note_changes(IndexDraft& draft, const HomeStep& step, std::span<const uint32_t> blocks,
                      bool has_room, std::set<Era>& blind) const;
  Task<Status> give_up_tracking(const std::set<Era>& marks) const;
  Task<Result<Attempt>> discard_from_keep(uint64_t stripe) const;
  void write_home(IndexDraft& draft, const HomeStep& step) const;

  SetRef set_;
  StateRef volume_;
};

}  // namespace nmraid
