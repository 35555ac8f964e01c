#pragma once

#include <array>
#include <map>
#include <memory>

#include "array/index/volume_table.h"

namespace nmraid {

// Reads whole stripes ahead of sequential readers, so that one reader keeps all members busy. All
// volumes share it, and so its memory.
//
// Invariant: a stripe that has() finds is what a read would return now. Whoever changes one calls
// forget(). A commit that a halt cuts short may count all the same, and nobody calls forget() for
// that. So nothing that was read under one session is served under the next.
class Prefetcher {
 public:
  struct Stream {
    uint64_t end_block = UINT64_MAX;
    uint64_t blocks = 0;
    unsigned requests = 0;
    // The first stripe that has not been asked for.
    uint64_t next_stripe = 0;
    // When it last read, by the count of its view's reads.
    uint64_t last_turn = 0;
  };
  // Those who read one view.
  struct Readers {
    ViewId view;
    std::array<Stream, 4> streams{};
    uint64_t turn = 0;
  };

  explicit Prefetcher(VolumeTable& table)
      : table_(table), pool_(table.pool()), arrived_(pool_.runtime()), reads_(pool_.runtime()) {}

  // A client reads these blocks of a view that has `blocks` in all.
  void note_read(Readers& readers, uint64_t first_block, uint64_t end_block, uint64_t blocks);
  bool has(ViewId view, uint64_t stripe) {
    if (stripes_.empty()) return false;
    follow_session();
    return stripes_.contains({view, stripe});
  }
  // Gives `contents` what it has of the stripe's blocks from `first`.
  Task<> take(ViewId view, uint64_t stripe, uint32_t first, Buffers& contents);
  void forget(ViewId view, uint64_t stripe) {
    if (!stripes_.empty()) stripes_.erase({view, stripe});
  }
  void forget_all() { stripes_.clear(); }
  // Before it is destroyed.
  Task<> join() { return reads_.join(); }

 private:
  using Key = std::pair<ViewId, uint64_t>;
  struct Fetched {
    Buffers blocks;
    bool complete = false;
    Duration last_use{};
  };

  void follow_session();
  static Stream& stream_for(Readers& readers, uint64_t first_block);
  void read_ahead_of(ViewId view, Stream& stream, uint64_t first_block, uint64_t blocks);
  Task<> fetch(Key key, std::shared_ptr<Fetched> fetched);

  VolumeTable& table_;
  Pool& pool_;
  // The session under which all of `stripes_` were asked for.
  std::weak_ptr<Session> source_;
  Signal arrived_;
  TaskGroup reads_;
  std::map<Key, std::shared_ptr<Fetched>> stripes_;
};

}  // namespace nmraid
