#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "array/pool/members/roster.h"
#include "format/intent_record.h"
#include "format/manifest.h"

namespace nmraid {

// The flushed writes that a start has found in the intent log. They are newer than the stripes, and
// are read from the log until the write cache has taken them in.
class IntentReader {
 public:
  struct Found {
    uint64_t block = 0;
    bool zeros = false;
    // Empty for a block that is lost.
    Buffer bytes;
  };

  IntentReader(const Context& context, const Roster& roster) : context_(context), roster_(roster) {}

  // Reads the log that the manifest names, and checks every block that still counts.
  Task<> load(const Manifest& manifest);
  // Whether writes that a flush covered may be missing, or are lost.
  bool incomplete() const { return incomplete_; }
  // The write cache has all that there is to have.
  void clear() {
    places_.clear();
    incomplete_ = false;
  }

  bool empty() const { return places_.empty(); }
  uint64_t count() const { return places_.size(); }
  // The first block from `block` on that is here, or UINT64_MAX.
  uint64_t next_block(uint64_t block) const;
  uint64_t next_stripe(uint64_t stripe) const;
  // All blocks, in the order in which they are quickest to read, and as many at a time as to
  // read().
  std::vector<std::vector<uint64_t>> batches() const;
  // Those of `blocks` that are here.
  Task<std::vector<Found>> read(std::vector<uint64_t> blocks) const;

 private:
  using Record = std::shared_ptr<const IntentHeader>;
  struct Place {
    Record record;
    uint64_t ticket = 0;
    // Among the record's stored blocks; nothing for zeros.
    std::optional<uint32_t> index;
  };
  struct Wanted {
    uint32_t index;
    Buffer* bytes;
  };

  PieceLayout layout_of(const IntentHeader& header) const;
  bool makes_sense(const IntentHeader& header) const;
  Task<> scan_holder(DriveRef drive, std::map<uint64_t, Record>& records) const;
  Task<> read_piece(const IntentHeader& header, uint32_t piece, uint32_t first_row,
                    uint32_t end_row, Buffer blocks, std::vector<bool>& good) const;
  Task<> read_record(Record record, std::vector<Wanted> wanted) const;
  Task<bool> is_whole(Record record) const;
  void index(const std::map<uint64_t, Record>& records, uint64_t data_blocks);

  const Context& context_;
  const Roster& roster_;
  IntentLogRecord log_;
  uint64_t start_ = 0;
  uint32_t half_blocks_ = 0;
  std::map<uint64_t, Place> places_;
  bool incomplete_ = false;
};

}  // namespace nmraid
