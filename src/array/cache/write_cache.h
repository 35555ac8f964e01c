#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "array/cache/cache_memory.h"
#include "array/pool/api/session.h"
#include "base/small_pool.h"
#include "format/commit.h"
#include "format/era.h"

namespace nmraid {

// Writes that are acknowledged and not yet committed, by stripe. No I/O.
//
// A stripe's blocks lie in generations, oldest first, each with one copy of a block. A write joins
// the last, unless that is from an earlier era or a write-back has frozen it. Generations go home
// in their order, and are released when their commit is done.
//
// A write is durable once a commit or the intent log has it. A block is kept from when the log
// takes any write of it until a commit does. That commit leaves a revocation for the log, and if it
// took writes that the log never had, those are durable only with the revocation.
class WriteCache final : public IntentSource {
 public:
  // Which stripes a sweep takes: those with a write up to either ticket.
  struct Choice {
    uint64_t unlogged_through = 0;
    uint64_t written_through = 0;
    // It passes over the stripes that this has.
    const Backlog* not_in = nullptr;
  };

  struct Claim {
    std::vector<uint64_t> stripes;
    uint64_t blocks = 0;
  };

  // A stripe's writes of its earliest era.
  struct Oldest {
    uint64_t stripe = 0;
    Era era = 0;
    uint64_t blocks = 0;
    uint64_t last_ticket = 0;
  };

  WriteCache(Buffer memory, uint32_t stripe_blocks)
      : memory_(std::move(memory)), stripe_blocks_(stripe_blocks) {}

  CacheMemory& memory() { return memory_; }
  // Blocks leave only for members that have come this far, which the next daemon checks.
  void note_progress_of(const Session& session) { memory_.progress() = session.progress(); }
  // Takes over what the memory holds of reserved blocks.
  void take_over(const Reservations& reservations);
  // Empties it. No stripe is claimed.
  void format(const Uuid& array, uint64_t cache_id, bool sign_late);

  bool full() const { return memory_.full() || blocks_ + merged_away_ >= room(); }
  bool empty() const { return stripes_.empty(); }
  uint64_t capacity() const { return memory_.capacity(); }
  // For writes, which is less while cells are set aside for blocks that come from the backlog.
  uint64_t room() const { return capacity() - set_aside_; }
  uint64_t room_for_recalls() const { return capacity() / 4; }
  void set_aside(uint64_t cells) { set_aside_ = cells; }
  // Copies a block into a free cell, if there is one. The cache does not know it as a write.
  std::optional<CacheMemory::Cell> lend(const uint8_t* bytes);
  void take_back(CacheMemory::Cell cell) { memory_.release(cell); }
  uint64_t blocks() const { return blocks_; }
  size_t stripes() const { return stripes_.size(); }
  // Those that are no part of a whole stripe, and so cost reads and seeks on their way home.
  uint64_t scattered_blocks() const { return blocks_ - whole_count_ * stripe_blocks_; }
  uint64_t scattered_stripes() const { return beyond(stripes_.size(), whole_count_); }

  // Takes blocks until the stripe ends or the cache is full, and returns how many. Null is zeros.
  uint64_t put(uint64_t first_block, uint64_t count, const uint8_t* bytes);
  // A block that comes from the intent log, oldest era first. A cell is free.
  void put_logged(uint64_t block, uint64_t ticket, const uint8_t* bytes);
  // Copies the cached ones of the stripe's blocks from `first` into the empty entries of
  // `contents`.
  void copy_out(uint64_t stripe, uint32_t first, Buffers& contents, Eras eras = {}) const;
  bool holds_any(uint64_t stripe, uint32_t first, uint32_t count) const;
  bool holds_data(uint64_t stripe) const;
  // The blocks of the pool that a stripe has here, some perhaps several times, and their number.
  std::vector<uint64_t> blocks_of(uint64_t stripe, Eras eras = {}) const;
  uint64_t count_of(uint64_t stripe, Eras eras = {}) const;
  // The first stripe from `stripe` on that has blocks here, or kAllStripes.
  uint64_t next_stripe(uint64_t stripe) const;
  // The same for those with a write up to `ticket`.
  uint64_t next_stripe_through(uint64_t stripe, uint64_t ticket) const;

  // Every write gets the next ticket.
  uint64_t last_ticket() const { return last_ticket_; }
  bool durable_through(uint64_t ticket) const;
  // Later writes belong to this era at the least.
  void reach(Era era) { last_ticket_ = std::max(last_ticket_, start_of(era)); }
  // Writes from this era on stay in the cache. kPresent lets all go.
  void hold_from(Era era);
  // Of a stripe that is here: the era of its oldest write, the ticket of its last, and that of the
  // first that the log lacks.
  Era oldest_era(uint64_t stripe) const { return era_of(stripes_.at(stripe).first()); }
  uint64_t last_ticket_of(uint64_t stripe) const;
  uint64_t unlogged_since(uint64_t stripe) const { return stripes_.at(stripe).unlogged_since(); }

  // Whether its oldest writes may go home, and cover it.
  bool begins_whole(uint64_t stripe) const;
  // Of the stripes that a spill may claim.
  std::vector<Oldest> oldest_writes() const;

  // Claims stripes to write back. A claim ends with finish().
  bool may_claim(uint64_t stripe) const { return may_claim(stripe, stripes_.at(stripe)); }
  // Also one that has no writes here which may go. False if it is claimed, or being trimmed.
  bool claim(uint64_t stripe) {
    return !trimming(stripe) && !std::exchange(stripes_[stripe].claimed, true);
  }
  std::optional<uint64_t> claim_whole();
  // In order from `cursor`, which goes round, until one of the limits is reached.
  Claim claim_scattered(Choice choice, uint64_t& cursor, size_t most_stripes, uint64_t most_blocks);
  // Takes the writes from before this era as one generation. There may be none.
  std::vector<BlockWrite> freeze(uint64_t stripe, Era before = kPresent);
  bool frozen(uint64_t stripe) const;
  void mark_committed(uint64_t stripe);
  // Undoes freeze(), and keeps the claim.
  void thaw(uint64_t stripe);
  // Returns whether the stripe still has blocks here.
  bool finish(uint64_t stripe, bool committed);
  // From the one to the other, a trim of the stripe is under way, and its writes stay where they
  // are.
  void begin_trim(uint64_t stripe) { trims_.insert(stripe); }
  void end_trim(uint64_t stripe);
  bool trimming(uint64_t stripe) const { return trims_.contains(stripe); }
  // A commit has discarded the stripe, which has no frozen blocks.
  void discard(uint64_t stripe);

  // Hands the log the writes up to `ticket`, until the batch has `limit` or more. It leaves out
  // whole stripes, which a commit writes only once. False when `capacity` kept blocks are too
  // few.
  bool take_unlogged(uint64_t ticket, uint64_t capacity, size_t limit, IntentBatch& batch);
  bool owes_revocations(uint64_t ticket) const { return owed_since_ <= ticket; }
  std::vector<Revocation> take_revocations();
  // Whether the log has taken something since it last called acknowledge().
  bool awaits_acknowledgement() const { return taken_since_ != kNever || revocations_taken_; }
  void acknowledge();
  // The intent log of an earlier daemon has this block.
  void note_kept_in_intent_log(uint64_t block);
  // It may have any block that is here.
  void keep_all_in_intent_log();
  // No flush succeeds before the next acknowledge(): the log may hold what an earlier daemon had
  // yet to revoke.
  void distrust_log() { taken_since_ = 0; }

  uint64_t kept_in_intent_log() const override { return kept_in_intent_log_; }
  uint64_t list_kept(uint64_t stripe, size_t limit, IntentBatch& batch) const override;
  void drop_revocations() override { take_revocations(); }

 private:
  static constexpr uint64_t kNever = UINT64_MAX;

  struct Block {
    uint32_t index;
    CacheMemory::Cell cell;
    // The log has this very write.
    bool in_intent_log = false;
    bool kept_in_intent_log = false;
  };
  struct Generation {
    // In order.
    std::vector<Block> blocks;
    // The tickets of its first write, of the first that the log lacks, and of the last.
    uint64_t first = kNever;
    uint64_t unlogged_since = kNever;
    uint64_t last = 0;
    // Logged writes that those of a later era have replaced here.
    uint64_t merged_away = 0;
  };
  struct Entry {
    // None is empty. Only a claimed stripe may have none.
    PooledVector<Generation> generations;
    // This is about the first.
    bool frozen = false;
    bool claimed = false;

    uint64_t first() const { return generations.empty() ? kNever : generations.front().first; }
    uint64_t unlogged_since() const;
  };
  struct Revoked {
    uint64_t through = 0;
    bool taken = false;
  };

  static Generation& generation_for(Entry& entry, uint64_t ticket);
  bool has_whole(const Entry& entry) const;
  bool may_claim(uint64_t stripe, const Entry& entry) const {
    return !entry.claimed && era_of(entry.first()) < held_from_ && !trimming(stripe);
  }
  void merge_second(uint64_t stripe, Entry& entry);
  void add(uint64_t stripe, Generation& generation, Block block, uint64_t ticket);
  void set_unlogged_since(uint64_t stripe, Generation& generation, uint64_t ticket);
  void retire(uint64_t stripe, Generation& generation);
  void release(Generation& generation);
  void list(uint64_t stripe, const Block& block, IntentBatch& batch) const;

  CacheMemory memory_;
  uint32_t stripe_blocks_;
  std::map<uint64_t, Entry> stripes_;
  uint64_t last_ticket_ = 0;
  Era held_from_ = kPresent;
  uint64_t blocks_ = 0;
  // Of all generations. A start needs a cell for each, so they take room until their commit.
  uint64_t merged_away_ = 0;
  uint64_t set_aside_ = 0;
  size_t whole_count_ = 0;
  // Stripes that have become whole. Some may have been claimed since.
  std::deque<uint64_t> whole_;
  std::multiset<uint64_t> trims_;

  // The stripe of each generation that is not durable, by its `unlogged_since`.
  std::map<uint64_t, uint64_t> unlogged_;
  uint64_t kept_in_intent_log_ = 0;
  // By stripe, until the log has acknowledged them.
  std::map<uint64_t, Revoked> revocations_;
  bool revocations_taken_ = false;
  // The first ticket that waits for a revocation to be taken, and for what was taken to be durable.
  uint64_t owed_since_ = kNever;
  uint64_t taken_since_ = kNever;
};

}  // namespace nmraid
