#pragma once

#include "array/api/volumes.h"
#include "array/index/index_reader.h"

namespace nmraid {

// A volume as it is now, or as one of its snapshots has it.
struct View {
  StateRef volume;
  Era at = kPresent;
};

// Reads views. It looks where blocks are in the order in which they move: in the intent log
// that a start has found or else in the cache, in the backlog, in the source of a base that is not
// filled in yet, among the kept blocks, and at home. Stripes and blocks are numbered within their
// volume.
class ViewReader {
 public:
  // `unreadable` is as for IndexReader.
  ViewReader(VolumeSet& set, std::set<uint64_t>& unreadable) : set_(set), unreadable_(unreadable) {}

  // Blocks of one stripe, given in order. A lost one is an empty buffer.
  Task<Buffers> read(View view, uint64_t stripe, std::vector<uint32_t> blocks);
  // The first stripe from `stripe` on that may hold other than zeros, or else `end`.
  Task<uint64_t> next_data(View view, uint64_t stripe, uint64_t end);
  // The same by the homes and the writes that are on their way there. No I/O.
  uint64_t next_home(const VolumeState& volume, uint64_t stripe, uint64_t end) const;

 private:
  // The blocks of a read that have not been found yet.
  class Wanted;

  Task<Buffers> try_read(View view, uint64_t stripe, const std::vector<uint32_t>& blocks);
  Task<> take_uncommitted(uint64_t home, Eras eras, Wanted& wanted);
  Task<> take_spilled(uint64_t home, Eras eras, Wanted& wanted);
  Task<uint64_t> try_next_data(View view, uint64_t stripe, uint64_t end);

  VolumeSet& set_;
  std::set<uint64_t>& unreadable_;
};

// As Volumes::changed(), for the writes of these eras.
Task<Result<ChangedRanges>> list_changes(VolumeSet& set, StateRef volume, Eras eras,
                                         ByteRange range);

}  // namespace nmraid
