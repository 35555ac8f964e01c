#pragma once

#include "array/index/index_draft.h"

namespace nmraid {

// Clears from a volume's index what only one mark has needed. Each pass visits the `changed`
// records that concern the mark, in small commits, and may be repeated.
//
// Invariant: a block that has a `kept` record has a `changed` bit in that record's era, or in a
// later one before the next snapshot.
class MarkSweep {
 public:
  MarkSweep(SetRef set, StateRef volume, Era mark)
      : set_(std::move(set)), volume_(std::move(volume)), mark_(mark) {}

  // Drops the kept blocks that no snapshot reads. It needs no room.
  Task<Status> drop_kept() { return run(Pass::drop); }
  // The same for a mark that, like all before it, only rollbacks read, in the stripes that have
  // this base filled in. It is the last of those.
  Task<Status> drop_filled(Era base) {
    filled_with_ = base;
    return run(Pass::drop);
  }
  // Moves those that stay out of packs that are half empty, for as long as there is room.
  Task<Status> repack() { return run(Pass::repack); }
  // Gives the `changed` bits to the mark before. Those that find no room stay where they are, and
  // lists of changes still include them.
  Task<Status> merge_changes() { return run(Pass::merge); }
  // The bytes that drop_kept() would free if the mark were gone. Nothing once `end` has passed.
  Task<std::optional<uint64_t>> count_freed(Duration end);

 private:
  enum class Pass : uint8_t { drop, repack, merge };
  // The next `changed` record, and how many of its bits have been dealt with.
  struct Cursor {
    IndexKey key{};
    unsigned bit = 0;
    bool finished = false;
  };
  struct Record {
    IndexKey key;
    uint64_t value;
    // Whether a snapshot other than the mark reads it.
    bool needed;
  };

  Task<Status> run(Pass pass);
  Task<Result<Attempt>> step(Pass pass);
  Task<std::vector<Record>> next_records(IndexReader& index, Cursor& cursor) const;
  Task<> add_records(IndexReader& index, uint64_t block, std::vector<Record>& records) const;
  Task<> move_sparse(IndexDraft& draft, const std::vector<Record>& records) const;
  Task<> merge(IndexDraft& draft, Cursor& cursor, bool has_room) const;
  Era earlier_mark() const;

  SetRef set_;
  StateRef volume_;
  Era mark_;
  Era filled_with_ = 0;
  Cursor cursor_;
  // Blocks, or records of a merge, in one commit.
  uint64_t limit_ = 0;
};

}  // namespace nmraid
