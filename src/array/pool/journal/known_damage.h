#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "array/pool/members/roster.h"
#include "base/range_set.h"

namespace nmraid {

// What is known to be wrong with the data: the pool addresses that are lost, and the damaged
// blocks that wait for a repair. No I/O.
class KnownDamage {
 public:
  struct Repair {
    uint64_t stripe = 0;
    std::vector<uint32_t> blocks;
  };

  // `on_news` is called when the lost ranges have changed, and `wake` told of work to do.
  KnownDamage(const Context& context, const Roster& roster, Signal& wake,
              std::function<void()> on_news)
      : context_(context), roster_(roster), wake_(wake), on_news_(std::move(on_news)) {}

  const RangeSet& lost() const { return lost_; }
  // A loss that the members record already, and that is no news.
  void restore_lost(ByteRange range) { lost_.insert(range); }
  // The list of a manifest. A full one has had ranges merged, so only their ends are known to be
  // lost, and what lies between is suspect until it has been read.
  void restore_list(const std::vector<ByteRange>& ranges);
  // The lost and the suspect bytes, in as many ranges as a manifest takes.
  std::vector<ByteRange> list_to_store() const;
  // The first bytes from `offset` on that are lost or suspect; empty when there are none.
  ByteRange next_to_recheck(uint64_t offset) const;
  // These bytes have been read, and lost() is right about them.
  void note_rechecked(ByteRange range);
  void name_places(std::function<std::string(uint64_t)> namer) { namer_ = std::move(namer); }
  void note_lost(ByteRange range);
  // Returns whether any of it was lost.
  bool note_whole(ByteRange range);
  // These addresses are no longer reserved.
  void forget(ByteRange range);

  // Something has happened that may have brought lost blocks back.
  void request_recheck() { recheck_ = true; }
  bool take_recheck() { return std::exchange(recheck_, false); }

  void request_repair(uint64_t stripe, const std::vector<uint32_t>& blocks);
  // That of `stripe`, or else of any.
  std::optional<Repair> take_repair(std::optional<uint64_t> stripe = {});
  // What is known of a stripe holds for the heir of its slot too.
  void pass_on(uint64_t stripe, uint64_t heir);

  // By a hash of all that a salvage had to go by. It would find nothing in that again.
  bool beyond_salvage(uint64_t remnants) const { return beyond_salvage_.contains(remnants); }
  void note_beyond_salvage(uint64_t remnants);

 private:
  const Context& context_;
  const Roster& roster_;
  Signal& wake_;
  std::function<void()> on_news_;
  std::function<std::string(uint64_t)> namer_;
  RangeSet lost_;
  RangeSet suspect_;
  bool recheck_ = true;
  std::map<uint64_t, std::set<uint32_t>> repairs_;
  // It may still wait for its stripe's lock.
  Repair last_taken_;
  std::set<uint64_t> beyond_salvage_;
  Duration last_loss_report_ = Duration::min();
};

}  // namespace nmraid
