#pragma once

#include "array/index/index_reader.h"

namespace nmraid {

// Changes to one volume's index, packs and homes, which nobody sees until they are committed. The
// caller holds the volume's lock. A copy is a draft of its own, as long as nothing was put.
//
// Invariants: a pack's record counts the `kept` records that name it. A page that could not be read
// is stored as lost by the commit that went without it, so that it cannot come back out of date.
class IndexDraft : public IndexReader {
 public:
  enum class Growth : uint8_t { allowed, forbidden };

  IndexDraft(VolumeSet& set, VolumeState& volume, std::set<uint64_t>& unreadable)
      : IndexReader(set, volume, unreadable),
        member_changes_(set.session().member_changes()),
        writes_(stripe_blocks_) {}

  // False where the index is lost, or when it would need a page that it may not take.
  Task<bool> put(IndexKey key, uint64_t value, Growth growth = Growth::allowed);
  Task<> erase(IndexKey key);

  // Puts `kept` records for these blocks of the volume. Empty bytes are a lost block.
  struct OldBlock {
    IndexKey key;
    Buffer bytes;
  };
  Task<> keep(std::span<const OldBlock> blocks);
  // The same for all blocks of a home, without their bytes: its slot becomes a pack. The caller
  // writes all of the home.
  Task<> keep_slot(uint64_t home, std::span<const OldBlock> blocks);
  // Moves the blocks of these `kept` records to the open pack, but for those that cannot be read.
  Task<> move_kept(std::span<const IndexEntry> records);
  // The record with this value is gone, or names another place.
  void release(uint64_t value);

  // For the homes.
  StripeWrites& writes() { return writes_; }
  Task<Attempt> commit(std::function<void()> on_durable);
  // The commit met Obstacle::room because the keep has too few stripe numbers.
  bool outgrew_keep() const { return outgrew_keep_; }

 private:
  IndexPage& change(const Step& step);
  Task<uint64_t> add_page(IndexPage page);
  void free_page(uint64_t number);
  uint64_t open_stripe();
  Task<> count_packs();
  Task<std::optional<Attempt>> doubt_losses();
  void write(uint64_t block, Buffer bytes);
  void install();

  uint64_t member_changes_;
  StripeWrites writes_;
  // By stripe of the keep: the change in the number of its blocks that are in use.
  std::map<uint64_t, int64_t> packs_;
  // The stripes of the keep before this one are written, or taken by this draft.
  uint64_t next_stripe_ = 1;
  bool outgrew_keep_ = false;
  bool kept_lost_ = false;
};

}  // namespace nmraid
