#pragma once

#include <deque>
#include <functional>
#include <set>
#include <vector>

#include "async/runtime.h"
#include "base/range_set.h"
#include "format/backlog_ring.h"

namespace nmraid {

// The writes that have left the write cache for the ring, and are not home yet: which blocks of the
// pool they are, and where they lie. They are newer than their stripes, and older than what the
// cache and the intent log have. No I/O.
//
// Invariants: it has exactly what a start would find, but for writes that a later one of the same
// era has replaced. Within a stripe, a later run has no earlier era.
class Backlog {
 public:
  static constexpr uint64_t kBytesOfAnEntry = 12;

  struct Entry {
    enum class Kind : uint8_t { trimmed, zeroed, stored };

    uint64_t block = 0;
    Era era = 0;
    Kind kind = Kind::stored;
    // Of a stored one: the position of its stripe, and its block in that.
    uint64_t position = 0;
    uint32_t index = 0;
  };

  // `record` is the manifest's. `on_resize` hears how much memory the entries take.
  Backlog(const Geometry& geometry, const BacklogRecord& record,
          std::function<void(uint64_t bytes)> on_resize)
      : area_(geometry),
        record_(record),
        on_resize_(std::move(on_resize)),
        tail_(record.tail),
        head_(record.tail) {}

  const BacklogArea& area() const { return area_; }
  const BacklogRecord& record() const { return record_; }
  // Whether the ring may have stripes.
  bool open() const { return record_.open(); }
  // The runs lie from the tail up to the head. Stripes before the tail may be used again.
  uint64_t tail() const { return tail_; }
  uint64_t head() const { return head_; }
  size_t runs() const { return runs_.size() + abandoned_.count(); }
  // When the oldest run was added. There is one.
  Duration oldest_time() const { return runs_.front().time; }
  Era last_era() const { return last_era_; }
  // Whether a list is unreadable, and the manifest has not given it up yet.
  bool incomplete() const { return incomplete_; }

  bool empty() const { return places_.empty(); }
  uint64_t count() const { return places_.size(); }
  bool has(uint64_t stripe) const { return next_stripe(stripe) == stripe; }
  bool holds_any(uint64_t stripe, uint32_t first, uint32_t count) const;
  // The first stripe from `stripe` on that has blocks here, or kAllStripes.
  uint64_t next_stripe(uint64_t stripe) const;
  // By block, and then oldest first.
  std::vector<Entry> entries_of(uint64_t stripe, Eras eras = {}) const;
  uint64_t count_of(uint64_t stripe, Eras eras = {}) const;
  // The blocks whose newest write lies at one of these addresses of the ring.
  std::vector<uint64_t> blocks_at(const RangeSet& addresses) const;

  // A run that is committed at the head.
  void add(const BacklogList& list, Duration now);
  // Moves the head past a stripe whose list is unreadable.
  void abandon(bool news);

  // The stripe's writes have gone home, or a commit has replaced them.
  void note_home(uint64_t stripe) { at_home_.insert(stripe); }
  // A record that revokes the writes of such stripes, and those stripes.
  struct Revision {
    BacklogRecord record;
    std::set<uint64_t> stripes;
  };
  Revision revision() const;
  // That record is durable.
  void install(const Revision& revision);

  // Slots that a spill is about to take.
  uint64_t slots_under_way = 0;

 private:
  // Three words of 32 bits, so that nothing is padded.
  struct Place {
    uint32_t block_low, block_high;
    // The low bits of a block's number in the ring. A block that takes no room has the number of
    // its Kind within its list's stripe.
    uint32_t in_ring;

    uint64_t block() const { return uint64_t{block_high} << 32 | block_low; }
  };
  static_assert(sizeof(Place) == kBytesOfAnEntry);
  struct Run {
    uint64_t position;
    Era era;
    Duration time;
    // How many entries it still has.
    uint64_t entries = 0;
  };
  using Places = std::deque<Place>;

  Places::const_iterator first_from(uint64_t block) const;
  Places::const_iterator first_of(uint64_t stripe) const {
    return first_from(stripe * area_.stripe_blocks);
  }
  uint64_t stripe_of(const Place& place) const { return place.block() / area_.stripe_blocks; }
  uint64_t block_in_ring(const Place& place) const;
  size_t run_of(const Place& place) const;
  Entry entry_of(const Place& place) const;
  void drop_replaced();
  std::vector<BacklogStep> steps_without(const std::set<uint64_t>& stripes, uint64_t tail) const;

  BacklogArea area_;
  const BacklogRecord& record_;
  std::function<void(uint64_t)> on_resize_;
  uint64_t tail_;
  uint64_t head_;
  std::deque<Run> runs_;
  // By block, and then by run.
  Places places_;
  RangeSet abandoned_;
  std::set<uint64_t> at_home_;
  Era last_era_ = 0;
  bool incomplete_ = false;
};

}  // namespace nmraid
