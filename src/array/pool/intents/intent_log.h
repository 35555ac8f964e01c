#pragma once

#include <cstdint>
#include <vector>

#include "array/pool/api/intents.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/roster.h"
#include "async/sync.h"
#include "format/intent_record.h"
#include "format/manifest.h"

namespace nmraid {

// The working log members, without those that share a disk with an earlier one or with a member
// that has a seat.
std::vector<MemberRef> independent_log_members(const Roster& roster);

// A durable copy of the flushed part of the write cache, which only a start reads.
//
// The log fills one half of its area from the front. When that is full, or a holder goes, it is
// renewed: all that it still keeps goes to the other half under a new id, and the next manifest
// names that. docs/write-path.md gives the crash reasoning.
class IntentLog final : public Intents {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    Condition& condition;
    const Manifest& manifest;
  };

  explicit IntentLog(Parts parts);

  uint64_t capacity() const override;
  uint64_t most_it_can_keep() const override;
  size_t blocks_at_once() const override;
  bool open() const override { return published_.open(); }
  void attach(IntentSource& writes) override;
  void request_renewal() override { stale_ = stale_ || current_.open(); }
  void leave_log_members() override { shuns_log_members_ = true; }
  bool needs_log_members() const override {
    return published_.log_members > 0 && published_.copies <= published_.log_members;
  }
  Semaphore::Awaiter turn() override { return turn_.acquire(); }
  Task<> append(IntentBatch batch) override;
  Task<> seal() override;
  Task<> flush() override;
  bool settled() const override { return !unpublished_ && !outdated(); }

  // How many more holders can go.
  int margin() const;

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

    bool present() const { return (member->online() || member->logs()) && member->drive == drive; }
  };
  struct Plan {
    std::vector<IntentHolder> holders;
    uint32_t parity = 0;
  };
  // Of a small record.
  struct Copies {
    std::vector<MemberRef> log_members{};
    uint32_t count = 0;
  };

  // Where the log lies on each holder.
  LogAreas areas() const { return parts_.manifest.log_areas(parts_.context.geometry()); }
  uint32_t half_blocks() const;
  uint32_t rows_of_a_record(uint32_t data, uint32_t parity) const;
  size_t blocks_of_a_record() const;
  uint64_t blocks_that_fit(uint32_t data) const;
  std::vector<IntentHolder> candidates() const;
  Plan plan(uint64_t kept) const;
  Copies plan_copies(size_t seated) const;
  bool outdated() const;
  // Whether a record is coded across the members with a seat, or copied to the log members first.
  enum class Form : uint8_t { coded, copied };
  bool add_record(IntentBatch& batch, size_t first, size_t count, Form form);
  Task<bool> write_records(IntentBatch batch, Form form);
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
  bool shuns_log_members_ = false;
};

}  // namespace nmraid
