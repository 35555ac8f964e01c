#pragma once

#include <vector>

#include "async/sync.h"
#include "format/era.h"
#include "format/intent_record.h"

namespace nmraid {

// What an append puts in the intent log.
struct IntentBatch {
  std::vector<IntentEntry> entries;
  // One for each entry. They are copied before the append waits for anything.
  Buffers bytes;
  std::vector<Revocation> revocations;
};

// The writes that the intent log has to keep, and that no commit has taken yet.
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

// The intent log, as the write cache uses it: a durable copy of writes that no commit has taken.
class Intents {
 public:
  virtual ~Intents() = default;

  // How many blocks it may be asked to keep. 0 for an array that goes without one.
  virtual uint64_t capacity() const = 0;
  // The most that a renewal could take, with the members that are online.
  virtual uint64_t most_it_can_keep() const = 0;
  // How many blocks to append at once, so that their pieces fit the working memory.
  virtual size_t blocks_at_once() const = 0;
  virtual bool open() const = 0;

  // Until this call the log that the start found stays as it is. It is renewed afterwards.
  virtual void attach(IntentSource& writes) = 0;
  // With nothing to keep, the next manifest closes the log.
  virtual void request_renewal() = 0;
  // From the next manifest on, the log needs no log member.
  virtual void leave_log_members() = 0;
  // Whether the log that the manifest names may have records on log members alone.
  virtual bool needs_log_members() const = 0;

  // A round of appends holds the turn, and ends with flush(). It counts once settled() is true,
  // which takes a manifest when the log has to be renewed.
  virtual Semaphore::Awaiter turn() = 0;
  virtual Task<> append(IntentBatch batch) = 0;
  // An empty record, as proof that the last ones were complete. Does nothing if they have one.
  virtual Task<> seal() = 0;
  virtual Task<> flush() = 0;
  virtual bool settled() const = 0;
};

// The flushed writes that a start has found in the intent log, by block of the pool. They are newer
// than the stripes, and are read from here until the write cache has taken them in.
class RecoveredWrites {
 public:
  struct Found {
    uint64_t block = 0;
    uint64_t ticket = 0;
    bool zeros = false;
    // Empty for a block that is lost.
    Buffer bytes;
  };

  virtual ~RecoveredWrites() = default;

  // Whether writes that a flush covered may be missing, or are lost.
  virtual bool incomplete() const = 0;
  // The write cache has all that there is to have.
  virtual void clear() = 0;

  virtual uint64_t count() const = 0;
  bool empty() const { return count() == 0; }
  // The first block from `block` on that is here, or UINT64_MAX; and the same for stripes.
  virtual uint64_t next_block(uint64_t block) const = 0;
  virtual uint64_t next_stripe(uint64_t stripe) const = 0;
  // Blocks whose last write of an era is here.
  struct Batch {
    Era era = 0;
    std::vector<uint64_t> blocks;
  };
  // All writes, oldest era first, in the order in which they are quickest to read, and as many at a
  // time as to read().
  virtual std::vector<Batch> batches() const = 0;
  // The last write in these eras, for those of `blocks` that have one here.
  virtual Task<std::vector<Found>> read(std::vector<uint64_t> blocks, Eras eras) const = 0;
};

}  // namespace nmraid
