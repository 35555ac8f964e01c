#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <vector>

#include "array/pool/api/intents.h"
#include "array/pool/api/reservations.h"
#include "array/pool/members/roster.h"
#include "format/intent_record.h"
#include "format/manifest.h"

namespace nmraid {

// Finds the writes in the intent log that a manifest names.
class IntentReader final : public RecoveredWrites {
 public:
  IntentReader(const Context& context, const Roster& roster) : context_(context), roster_(roster) {}

  // Also checks every block that still counts.
  Task<> load(const Manifest& manifest, const Reservations& reservations);

  bool incomplete() const override { return incomplete_; }
  void clear() override {
    places_.clear();
    scans_.clear();
    incomplete_ = false;
  }
  uint64_t count() const override { return places_.size(); }
  uint64_t next_block(uint64_t block) const override;
  uint64_t next_stripe(uint64_t stripe) const override;
  std::vector<Batch> batches() const override;
  Task<std::vector<Found>> read(std::vector<uint64_t> blocks, Eras eras) const override;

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

  // What the scan for headers has seen on one holder, from the start of the half on.
  struct Scan {
    std::vector<uint64_t> hashes;
    // The first of those blocks, as many as the working memory takes.
    Buffers blocks;
  };

  PieceLayout layout_of(const IntentHeader& header) const;
  bool makes_sense(const IntentHeader& header) const;
  Task<> scan_holder(DriveRef drive, Scan& scan, std::map<uint64_t, Record>& records) const;
  bool scanned_intact(const IntentHeader& header, uint32_t piece, uint32_t row) const;
  // Whether the scan has shown that a stored block can be read.
  bool scanned_intact(const IntentHeader& header, uint32_t index) const;
  Buffers rows_from_scan(const IntentHeader& header, uint32_t piece, uint32_t first_row,
                         uint32_t end_row) const;
  Task<> read_piece(const IntentHeader& header, uint32_t piece, uint32_t first_row,
                    uint32_t end_row, Buffer blocks, std::vector<bool>& good) const;
  Task<> read_record(Record record, std::vector<Wanted> wanted) const;
  Task<bool> is_whole(Record record) const;
  Task<bool> all_can_be_read() const;
  void index(const std::map<uint64_t, Record>& records, const Reservations& reservations);

  const Context& context_;
  const Roster& roster_;
  IntentLogRecord log_;
  uint64_t start_ = 0;
  uint32_t half_blocks_ = 0;
  // By block and era.
  std::map<std::pair<uint64_t, Era>, Place> places_;
  std::vector<Scan> scans_;
  bool incomplete_ = false;
};

}  // namespace nmraid
