#pragma once

#include <cstdint>
#include <vector>

#include "array/pool/members/roster.h"
#include "array/pool/members/condition.h"
#include "async/sync.h"
#include "format/intent_record.h"
#include "format/manifest.h"

namespace nmraid {

// What an append puts in the log.
struct IntentBatch {
  std::vector<IntentEntry> entries;
  // One for each entry. They are copied before the append waits for anything.
  Buffers bytes;
  std::vector<Revocation> revocations;
};

// The writes that the log has to keep, and that no commit has taken yet.
class IntentSource {
 public:
  virtual ~IntentSource() = default;
  virtual uint64_t kept_in_intent_log() const = 0;
  // Adds those of the stripes from `stripe` on, until the batch has `limit` or more. Returns the
  // stripe to go on from, or kAllStripes.
  virtual uint64_t list_kept(uint64_t stripe, size_t limit, IntentBatch& batch) const = 0;
  // A log that begins now has nothing to revoke.
  virtual void drop_revocations() = 0;
};

// A durable copy of the flushed part of the write cache, which only a start reads.
//
// The log fills one half of its area from the front. When that is full, or a holder goes, it is
// renewed: all that it still keeps goes to the other half under a new id, and the next manifest
// names that. docs/write-path.md gives the crash reasoning.
class IntentLog {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    Condition& condition;
    const Manifest& manifest;
  };

  explicit IntentLog(Parts parts);

  // How many blocks may be kept. 0 for an array that goes without a log.
  uint64_t capacity() const;
  // The most that a renewal could take, with the members that are online.
  uint64_t most_it_can_keep() const;
  // How many blocks to append at once, so that their pieces fit the working memory.
  size_t blocks_at_once() const;
  // How many more holders can go.
  int margin() const;
  bool open() const { return published_.open(); }

  // Until this call the log that the start found stays as it is. It is renewed afterwards.
  void attach(IntentSource& writes);
  // With nothing kept, the next manifest closes the log.
  void request_renewal() { stale_ = stale_ || current_.open(); }

  // A round of appends holds the turn, and ends with flush(). It counts once settled() is true,
  // which takes a manifest when the log has to be renewed.
  Semaphore::Awaiter turn() { return turn_.acquire(); }
  Task<> append(IntentBatch batch);
  // An empty record, as proof that the last ones were complete. Does nothing if they have one.
  Task<> seal();
  Task<> flush();
  bool settled() const { return !unpublished_ && !outdated(); }

  // What the next manifest is to name, after a renewal if one is due.
  Task<IntentLogRecord> prepare_manifest();
  void manifest_written(const IntentLogRecord& record);

 private:
  struct IntentHolder {
    MemberRef member;
    DriveRef drive;
    // The blocks of the half that are in use.
    uint32_t used = 0;
    // The last of those, until they are sent.
    Buffers unwritten{};
    bool unflushed = false;

    bool present() const { return member->online() && member->drive == drive; }
  };
  struct Plan {
    std::vector<IntentHolder> holders;
    uint32_t parity = 0;
  };

  uint32_t half_blocks() const;
  uint32_t rows_of_a_record(uint32_t data, uint32_t parity) const;
  size_t blocks_of_a_record() const;
  uint64_t blocks_that_fit(uint32_t data) const;
  std::vector<IntentHolder> candidates() const;
  Plan plan(uint64_t kept) const;
  bool outdated() const;
  bool add_record(IntentBatch& batch, size_t first, size_t count);
  Task<bool> write_records(IntentBatch batch);
  Task<> write_or_outgrow(IntentBatch batch);
  Task<bool> write_kept();
  Task<> renew();

  Parts parts_;
  IntentSource* writes_ = nullptr;
  Semaphore turn_;
  // What the members' manifests name, and what is being written to.
  IntentLogRecord published_;
  IntentLogRecord current_;
  std::vector<IntentHolder> holders_;
  size_t next_holder_ = 0;
  uint64_t last_record_ = 0;
  // The current log lacks something that is kept, or is to be closed.
  bool stale_ = false;
  bool unpublished_ = false;
  bool sealed_ = true;
};

}  // namespace nmraid
