#pragma once

#include <deque>
#include <functional>
#include <vector>

#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/stripe_gate.h"
#include "array/pool/members/condition.h"
#include "array/pool/placement/stripe_versions.h"
#include "async/sync.h"
#include "base/pace.h"

namespace nmraid {

// A change that lacks only its commit. What it writes to unused places has been written.
struct StagedChange {
  // The journal fills in `logged`.
  StripeChange change;
  LeafRef leaf;
  std::optional<Slot> slot;
  // Null for a slot that another stripe of the transaction leaves to this one.
  std::shared_ptr<const Table> table;
  bool leaves_slot_to_heir = false;
  // Blocks that overwrite others, and so go through the log. In order.
  std::vector<BlockWrite> overwrites;

  // For a patch that changes parity: Roster::departures() before its first read. If a member goes
  // before the log has its blocks, its old ones may be all that covers an unseen bad sector.
  // Likewise for a slot that is left to an heir: a member that goes before the flush may have an
  // earlier patch only in its log, under this stripe's number.
  std::optional<uint64_t> departures;
  // Reads the patched rows, and lists what is lost. Called when a member has dropped out that has
  // the logged blocks and may lack the header, so that only this list leads back to them.
  std::function<Task<>()> check_rows;
};

// Changes that one commit takes whole.
struct StagedTransaction {
  PooledVector<StagedChange> changes;
  // Called as soon as they would survive a power cut, and all are visible.
  std::function<void()> on_durable;

  bool finished = false;
  bool committed = false;
  // Why it was turned back, having changed nothing: `no_space` or `busy`.
  std::optional<Error> refusal;
};

// Makes changes durable. docs/design.md gives the crash reasoning.
//
// A commit writes the logged blocks and flushes, writes its header and flushes, and only then lets
// the blocks go home. So a header that is found anywhere vouches for all that it names.
// Every failure here has halted the store, except that a transaction can be turned back.
class Journal {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    const Condition& condition;
    ManifestKeeper& keeper;
    Space& space;
    StripeMap& map;
    StripeVersions& versions;
    const StripeGate& gate;
    Signal& wake;
  };

  // Says that more changes are about to come. The next commit waits for them, for a moment at most.
  class [[nodiscard]] Hold {
   public:
    explicit Hold(Journal& journal) : journal_(journal) { ++journal.holds_; }
    Hold(const Hold&) = delete;
    Hold& operator=(const Hold&) = delete;
    ~Hold() {
      if (--journal_.holds_ == 0) journal_.gathered_.notify();
    }

   private:
    Journal& journal_;
  };

  explicit Journal(Parts parts);

  // The next commit waits, for a moment at most, while fewer transactions than this are queued.
  void expect_transactions(size_t count);

  // Transactions that wait together share one commit. The caller holds the stripes' locks.
  Task<Status> commit(StagedTransaction& staged);
  // Whether an empty redo log takes this many blocks on a seat, with this much in their header.
  bool has_room_for(uint64_t blocks, uint64_t header_bytes) const;
  // Edits the manifest at once, and returns when that is durable.
  template <typename Edit>
    requires(Edit::kSaved == edit::Saved::now || Edit::kSaved == edit::Saved::with_checkpoint)
  Task<Status> apply(const Edit& change) {
    parts_.keeper.take(change);
    return Edit::kSaved == edit::Saved::now ? save() : checkpoint();
  }
  // Writes the tables and the map, and empties the log.
  Task<Status> checkpoint();
  // Writes the manifest.
  Task<Status> save();

  CommitLock::Awaiter lock() { return {lock_.acquire()}; }
  Task<> checkpoint(const CommitLock& lock);

  // Ends with the next commit, with a halt, or after `limit`.
  Signal::Awaiter wait_for_commit(Duration limit) { return committed_.wait_for(limit); }
  void wake_waiters() { committed_.notify(); }

  // Goes on from a log that has been replayed.
  void resume(uint64_t last_commit, uint64_t header_pages);
  uint64_t last_commit() const { return last_commit_; }
  // Two when there are too few members for a header to survive the tolerated losses and a bad
  // sector.
  unsigned header_copies() const;
  bool empty() const { return header_pages_ == 0; }
  // The tables and the leaves that the next checkpoint has to write.
  uint64_t checkpoint_work() const {
    return parts_.versions.dirty_count() + parts_.map.changed_leaves();
  }
  // How long the last commit took over its header.
  Duration overhead() const { return overhead_; }

 private:
  using Transactions = std::vector<StagedTransaction*>;
  using Batch = std::vector<StagedChange*>;

  LogAreas areas() const { return parts_.keeper.log_areas(); }
  bool more_to_come() const { return holds_ > 0 || queue_.size() < expected_; }
  Task<> gather();
  bool place_in_log(StagedChange& staged, uint32_t room);
  Transactions take_transactions();
  static Batch changes_of(const Transactions& transactions);
  Task<> commit_batch(const CommitLock& lock);
  Task<bool> write_log(const Batch& batch);
  void turn_back(Transactions& transactions, bool had_room) const;
  Task<> check_rows(const Batch& batch, const CommitLock& lock);
  Task<> write_header(const Batch& batch);
  Task<> flush_members(const CommitLock& lock);

  void make_visible(const StagedChange& staged);
  bool writes_by_halves(const StripeLayout& layout) const;
  void write_table(IoBatch& io, const Stripe& stripe, std::optional<unsigned> half);
  Task<> write_home(const Batch& batch);
  bool checkpoint_due() const;
  Task<bool> write_tables(const std::vector<StripeRef>& stripes, bool second_round);

  Parts parts_;
  Signal committed_;
  Signal gathered_;
  unsigned holds_ = 0;
  size_t expected_ = 0;
  Duration overhead_{};
  Pace checkpoint_pace_{400};
  Semaphore lock_;
  std::deque<StagedTransaction*> queue_;
  uint64_t last_commit_ = 0;
  // How much of the header area, and of each seat's log, is in use.
  uint64_t header_pages_ = 0;
  std::vector<uint32_t> log_blocks_;
};

// Writes blocks, given in order, to their homes on every online member, joining neighbours.
void write_to_homes(const Roster& roster, IoBatch& batch, const Slot& slot,
                    const std::vector<BlockWrite>& writes, const Member* only = nullptr);

}  // namespace nmraid
