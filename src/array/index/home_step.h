#pragma once

#include "array/cache/parcel.h"
#include "array/index/index_draft.h"

namespace nmraid {

// One change to a home of an indexed volume, with all that has to be kept first. It is a fill, a
// parcel's oldest writes, or both if no mark lies between them.
struct HomeStep {
  // In the volume, and in the pool.
  uint64_t stripe = 0;
  uint64_t home = 0;

  // The base that it fills in, or 0.
  Era fills = 0;
  // Whether it has frozen the parcel's writes.
  bool takes_writes = false;
  // Empty bytes are zeros.
  std::map<uint32_t, Buffer> writes{};
  // Whether all blocks that are not in `writes` become lost.
  bool others_lost = false;

  // The blocks that it changes, and the mark that they count for, or 0.
  std::vector<uint32_t> changed{};
  Era mark = 0;
  std::vector<IndexDraft::OldBlock> to_keep{};
  // Those are all of its blocks, and are not read: the home hands its slot to the keep.
  bool hands_over = false;
};

// Works out a stripe's next step. It changes nothing but a parcel, in which it may freeze writes.
// The caller holds the volume's lock.
class StepPlanner {
 public:
  StepPlanner(VolumeSet& set, VolumeState& volume, IndexReader& index,
              std::set<uint64_t>& unreadable)
      : set_(set), volume_(volume), index_(index), unreadable_(unreadable) {}

  // Toward committing the parcel's oldest writes.
  Task<> plan_write(HomeStep& step, Parcel& parcel) const;
  // Toward filling in the bases up to this era.
  Task<> plan_fill(HomeStep& step, Era through) const;
  // What a write to these blocks would take now, with nothing pending for their stripe.
  Task<Need> true_need(HomeStep step, std::vector<uint32_t> blocks, bool zeros) const;
  // A plan only names the blocks to keep. This reads them, and the step then hands nothing over.
  Task<> read_old_blocks(HomeStep& step) const;

 private:
  Task<Era> filled(uint64_t stripe) const;
  std::optional<BaseRecord> next_base(Era filled, Era through) const;
  Task<> add_fill(HomeStep& step, BaseRecord base, std::set<uint32_t>& lost) const;
  Task<> complete(HomeStep& step, Era era, std::optional<BaseRecord> base,
                  std::set<uint32_t> lost) const;
  Task<> find_what_to_keep(HomeStep& step, Era snapshot) const;
  Task<> rewrite_others(HomeStep& step, const std::set<uint32_t>& lost) const;

  VolumeSet& set_;
  VolumeState& volume_;
  IndexReader& index_;
  std::set<uint64_t>& unreadable_;
};

}  // namespace nmraid
