#pragma once

#include <cstdint>

#include "array/cache/write_back.h"
#include "array/cache/write_cache.h"

namespace nmraid {

// Settles where the writes are that no commit has taken: in the cache that a killed daemon has
// left, or in the intent log.
//
// Invariant: a manifest names a cache only once that has all that the log holds. So a cache that is
// named is newer than the log, and the log is ignored; any other is dropped, and the log read.
class CacheRecovery {
 public:
  // `inherited`: the cache's memory may have been an earlier daemon's. Then it meets the session.
  CacheRecovery(Pool& pool, WriteCache& cache, WriteBack& write_back, bool inherited);

  // Whether the last daemon ended uncleanly, and its cache was not there to take over.
  bool writes_may_be_lost() const { return writes_may_be_lost_; }

  // These are as in PoolUser.
  uint64_t id_in_use() const { return has_all_writes() ? id_ : 0; }
  void meet(Session& session);
  Task<> take_in(SessionRef session);

  bool let_go(Session& session);

 private:
  enum class Phase : uint8_t {
    unsettled,  // The memory is as an earlier daemon left it, and the cache has none of it.
    empty,
    reading_log,  // The cache has some of the log's blocks, and no manifest names it yet.
    inherited,    // It has the last daemon's writes. Only the log knows which are kept.
    in_use,
  };

  bool has_all_writes() const { return phase_ == Phase::inherited || phase_ == Phase::in_use; }
  void learn_from_intent_log(const RecoveredWrites& recovered);
  void settle_inheritance(const Session& session);
  void start_afresh(const Session& session);
  Task<> read_log(SessionRef session);

  Runtime& runtime_;
  WriteCache& cache_;
  WriteBack& write_back_;
  uint64_t id_ = 0;
  Phase phase_ = Phase::unsettled;
  bool writes_may_be_lost_ = false;
};

}  // namespace nmraid
