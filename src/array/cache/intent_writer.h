#pragma once

#include <functional>

#include "array/cache/write_cache.h"
#include "array/pool/api/pool.h"
#include "async/sync.h"

namespace nmraid {

// Makes the cache's writes durable by appending them to the intent log. Flushes that arrive during
// a round share the next one.
class IntentWriter {
 public:
  // `on_change` is called when writes have become durable, or overflowing() has become true.
  IntentWriter(Pool& pool, WriteCache& cache, std::function<void()> on_change)
      : pool_(pool), cache_(cache), on_change_(std::move(on_change)), work_(pool.runtime()) {}

  // Until the array stops.
  Task<> run();
  // The writes up to this ticket are to be durable now.
  void demand(uint64_t ticket);
  uint64_t demanded() const { return demanded_; }
  // Whether some of those need a commit, because the log has no room for them or there is no log.
  bool overflowing() const { return overflowing_; }
  // Clients are idle: tell the log what commits have taken, and that its last records were
  // complete.
  void tidy_up();
  // The cache or the session has changed.
  void wake() { work_.notify(); }

 private:
  Task<bool> round(Session& session);
  Task<> publish_renewal(Session& session);

  Pool& pool_;
  WriteCache& cache_;
  std::function<void()> on_change_;
  Signal work_;
  uint64_t demanded_ = 0;
  bool overflowing_ = false;
  bool untidy_ = false;
};

}  // namespace nmraid
