#pragma once

#include <memory>
#include <string>
#include <vector>

#include "array/api/status.h"
#include "array/pool/api/backlog.h"
#include "array/pool/api/intents.h"
#include "array/pool/api/progress.h"
#include "array/pool/api/reservations.h"
#include "array/pool/api/transaction.h"
#include "array/pool/api/written_stripes.h"
#include "base/range_set.h"
#include "format/label.h"

namespace nmraid {

// The pool from one loading of its members until its halt. What a user has learnt from one session
// may be untrue in the next, since a commit that the halt cut short can go either way.
class Session {
 public:
  Session(const Label& label, const Reservations& reservations, WritePressure& pressure,
          Intents& intents, RecoveredWrites& recovered, Backlog& backlog)
      : label_(label),
        reservations_(reservations),
        pressure_(pressure),
        intents_(intents),
        recovered_(recovered),
        backlog_(backlog) {}
  virtual ~Session() = default;

  const Label& label() const { return label_; }
  const Reservations& reservations() const { return reservations_; }
  WritePressure& pressure() const { return pressure_; }
  Intents& intents() const { return intents_; }
  RecoveredWrites& recovered() const { return recovered_; }
  Backlog& backlog() const { return backlog_; }

  virtual bool starting() const = 0;
  virtual bool writable() const = 0;
  virtual bool read_only() const = 0;
  virtual bool halted() const = 0;
  // It will never write again.
  bool stopped() const { return read_only() || halted(); }
  // Writable, and no commit is stuck for lack of room.
  virtual bool commits() const = 0;
  // Writable, and with no write that waits for what the admin has to bring.
  virtual bool accepts_writes() const = 0;
  // Why writes fail.
  virtual Error problem() const = 0;
  // Whether what has been written so far counts.
  Status outcome() const { return stopped() ? problem() : Status(); }
  virtual void halt(std::string why) = 0;
  virtual PoolProgress progress() const = 0;

  // Committed data blocks of a stripe, given in order. A lost one is an empty buffer.
  virtual Task<Buffers> read_blocks(uint64_t stripe, std::vector<uint32_t> blocks) = 0;
  // The same for neighbours, in as few buffers as they come in.
  virtual Task<Buffers> read_runs(uint64_t stripe, uint32_t first, uint32_t count) = 0;
  // Whether more than half of the stripe is not stored. It reads only the table.
  virtual Task<bool> mostly_zeros(uint64_t stripe) = 0;
  // A hint that the stripe will be read.
  virtual Task<> load_table(uint64_t stripe) = 0;

  virtual WrittenStripes& written() const = 0;
  // The addresses that are known to be lost.
  virtual const RangeSet& lost() const = 0;
  // Says in reports of a loss what lies at an address.
  virtual void name_places(std::function<std::string(uint64_t address)> namer) = 0;
  // Who might bring back blocks of the stripe that a read has just missed. With none, they are lost
  // for good, unless member_changes() has risen since before that read.
  virtual Task<std::vector<MemberId>> awaited_for(uint64_t stripe) = 0;
  // Up to `limit` written stripes from the cursor on, which advances, at last to `end`.
  virtual Task<Result<std::vector<uint64_t>>> next_written(uint64_t& cursor, uint64_t end,
                                                           size_t limit) = 0;

  // Whether a transaction could give the stripe's slot to another stripe now.
  virtual bool may_hand_over(uint64_t stripe) const = 0;
  // It holds no stripe yet.
  virtual std::unique_ptr<Transaction> begin() = 0;
  // It holds these, which may come in any order.
  Task<std::unique_ptr<Transaction>> begin_with(std::vector<uint64_t> stripes);
  // The next commit waits, for a moment at most, while fewer transactions than this are queued.
  virtual void expect_transactions(size_t count) = 0;
  // Ends with the next commit, with a halt, or after `limit`.
  virtual Signal::Awaiter wait_for_commit(Duration limit) = 0;
  // What the last commit took beyond writing its blocks.
  virtual Duration commit_overhead() const = 0;

  // Sets the length of the range at 0, and returns when the members record that. What it loses is
  // discarded already, and the caller has checked that what it gains fits.
  virtual Task<Status> reserve(uint64_t length) = 0;
  virtual uint32_t format() const = 0;
  // Whether the manifest allows for a catalog, and for the ranges that it names.
  virtual bool has_catalog() const = 0;
  // Refuses before format 3, and with a redo log that is too small.
  virtual Task<Status> begin_catalog() = 0;
  // With a catalog: the ranges that are in use. Losses outside them are forgotten.
  virtual void use_ranges(const std::vector<ByteRange>& ranges) = 0;
  virtual void need_slots(uint64_t slots) = 0;
  // How many stripes the members hold, once the moves that are under way have ended.
  virtual uint64_t capacity() const = 0;

  // Whether the format and the number of members allow for one.
  virtual bool may_have_backlog() const = 0;
  // Opens the ring under this id, or with 0 closes it. It has no stripes.
  virtual Task<Status> set_backlog_id(uint64_t id) = 0;
  // Makes the backlog's revision durable, and installs it. Refuses one of more steps than these.
  virtual Task<Status> revise_backlog(size_t most_steps) = 0;

  // The write cache that the manifest names, or 0.
  virtual uint64_t cache_id() const = 0;
  virtual Task<Status> name_cache(uint64_t id) = 0;
  // Writes a manifest, which renews the intent log if that is due.
  virtual Task<Status> save() = 0;
  virtual Task<Status> checkpoint() = 0;

  // Whether the members keep their blocks in memory, and so never seek.
  virtual bool in_memory() const = 0;
  // Whether they are hard disks, by their word and by their reads.
  virtual bool on_hard_disks() const = 0;
  // Whether a member is late with an answer: it has to spin up, or may yet carry out a discard.
  virtual bool waits_for_member() const = 0;
  // Whether a move is under way, which frees slots.
  virtual bool moving() const = 0;
  // Rises whenever a member comes, goes or is given up.
  virtual uint64_t member_changes() const = 0;
  // Logs it, and tells the admin. It is about this volume.
  virtual void report(EventKind kind, std::string message, std::string volume) const = 0;

 private:
  const Label& label_;
  const Reservations& reservations_;
  WritePressure& pressure_;
  Intents& intents_;
  RecoveredWrites& recovered_;
  Backlog& backlog_;
};
using SessionRef = std::shared_ptr<Session>;

}  // namespace nmraid
