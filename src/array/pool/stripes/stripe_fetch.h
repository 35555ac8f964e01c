#pragma once

#include <algorithm>
#include <vector>

#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/placement/stripe_versions.h"

namespace nmraid {

// Gets verified blocks of one version of a stripe, by any means that the code allows. It tries the
// members that are up to date and quick, then ever more doubtful copies, and last the pieces of
// blocks. An old block can have its successor's checksum, so a copy that may be old is read only
// for what cannot be decoded without it.
// Blocks have the numbers of StripeLayout. A detached block counts as zeros, as it does in parity.
class StripeFetch {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    KnownDamage& damage;
    ManifestKeeper& keeper;
  };

  // The stripe has a table. `images` were read while this version was current.
  StripeFetch(Parts parts, StripeRef stripe, std::vector<StripImage> images = {},
              Urgency urgency = Urgency::background);

  // Lets other threads verify and decode. Fetches then end in any order.
  void spread_work() { spread_ = parts_.context.runtime.threads() >= kThreadsToSpreadReads; }

  // Afterwards has() is true for each block that can be recovered. `wanted` is in order.
  Task<> get(std::vector<uint32_t> wanted);
  // What a client would read for each of `blocks`, given in order: recovered if need be, and for a
  // detached block its own copy. Empty for a block that is lost.
  Task<Buffers> contents(const std::vector<uint32_t>& blocks);
  // The same for all data blocks.
  Task<Buffers> data_contents();
  // Reads those that an up-to-date member should have, and recovers none.
  Task<> read_stored(std::vector<uint32_t> wanted);
  // The same for all blocks of the images, so that whatever is wrong in them is counted.
  Task<> check_images();
  // The true contents of a detached data block, if some member has them; else empty.
  Task<Buffer> read_detached(uint32_t data_block);

  bool has(uint32_t block) const { return zero(block) || (find(block) && find(block)->good); }
  // Zeros that are not stored.
  bool zero(uint32_t block) const;
  Buffer bytes(uint32_t block) const;
  // What belongs in the home of a stored block, detached or not. Empty unless that has been found.
  Buffer verified(uint32_t block) const;
  // Counts the blocks as damaged whose seat has several members, of which only one has been read.
  void doubt_shared_seats();

  const Parts& parts() const { return parts_; }
  const Stripe& stripe() const { return *stripe_; }
  const StripeRef& version() const { return stripe_; }
  const StripeLayout& layout() const { return layout_; }
  // Blocks that should have been right where they lie and are not, in order.
  std::vector<uint32_t> damaged() const;
  // Charges that damage to the members. Only for a version that is still current. `left` is
  // for damage that will not be repaired.
  void count_errors(MemberDamage left = MemberDamage::none);

 private:
  enum class Reach : uint8_t {
    quick,
    slow,  // Also slow members, while they are needed.
    up_to_date,
    doubtful,  // Also members that may have missed a write.
    anywhere,  // Also those that have, and homes that a logged block may not have reached.
  };

  // One copy of a block.
  struct Source {
    MemberRef member;
    bool in_log = false;
    uint64_t place = 0;

    unsigned key() const { return member->id * 2U + (in_log ? 1 : 0); }
  };

  struct Cell {
    uint32_t block = 0;
    // Verified when `good`. Otherwise what an up-to-date member returned, if anything.
    Buffer bytes;
    bool good = false;
    // How many of its reads have ended early.
    uint8_t too_slow = 0;
    bool damaged = false;
    std::vector<unsigned> tried;
    // A copy whose read failed, of which some sectors may yet be readable.
    Source unreadable;
  };

  struct Run {
    Source source;
    uint32_t first = 0;
    uint32_t count = 0;
    // Not empty from the start when an image has the blocks.
    Buffer bytes;
    int error = 0;
  };

  struct Decoding {
    uint32_t row;
    std::shared_ptr<const Plan> plan;
  };

  const Cell* find(uint32_t block) const {
    if (!cell_of_.empty()) return cell_of_[block] == 0 ? nullptr : &cells_[cell_of_[block] - 1];
    const auto found = std::ranges::find(cells_, block, &Cell::block);
    return found == cells_.end() ? nullptr : &*found;
  }
  Cell& cell(uint32_t block);
  Source next_source(uint32_t block, Reach reach) const;
  bool available(uint32_t block, Reach reach) const;
  std::vector<Decoding> plan(const std::vector<uint32_t>& wanted, Reach reach,
                             std::vector<uint32_t>& reads) const;
  Task<> read_or_decode(std::vector<uint32_t>& wanted, Reach reach);
  Task<bool> forgive_read_errors();
  Task<bool> read(std::vector<uint32_t> blocks, Reach reach);
  Task<std::vector<Run>> read_runs(std::vector<Run> runs, Reach reach);
  Buffer from_image(uint32_t block, const Source& source) const;
  Task<> verify(const std::vector<Run>& runs);
  void reject(uint32_t block, const Source& source, const Buffer& bytes, int error);
  Task<> decode(const std::vector<Decoding>& decodings);
  // Touches only this object, so it may run on any thread.
  void decode_here(const std::vector<Decoding>& decodings);
  Task<> salvage(uint32_t row);
  Task<uint8_t> read_sectors(Source source, Buffer target);

  Parts parts_;
  StripeRef stripe_;
  const StripeLayout& layout_;
  const Table& table_;
  std::vector<StripImage> images_;
  Urgency urgency_;
  bool spread_ = false;
  // 0, or an index into `cells_` plus one. Left empty while there are few cells, as there mostly
  // are.
  std::vector<uint32_t> cell_of_;
  std::vector<Cell> cells_;
  std::vector<std::pair<MemberRef, uint64_t MemberRecord::*>> errors_;
  // Members that have failed a read which was then tried again, perhaps with success.
  std::vector<MemberRef> stumbled_;
};

// Images of whole strips, from members that have them up to date, at most `limit` of them.
std::vector<StripImage> whole_strips(const Roster& roster, const Stripe& stripe, unsigned limit);
// As many of those as it takes to get all data.
std::vector<StripImage> strips_for_data(const Roster& roster, const Stripe& stripe);

// The numbers from `first`, `count` of them.
std::vector<uint32_t> block_run(uint32_t first, uint32_t count);

}  // namespace nmraid
