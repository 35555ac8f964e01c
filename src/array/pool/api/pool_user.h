#pragma once

#include "array/pool/api/session.h"

namespace nmraid {

// What a pool asks of the layers above it.
class PoolUser {
 public:
  virtual ~PoolUser() = default;

  // The id by which the manifest names the write cache, once that has all that the intent log holds
  // and clients may have written. 0 before.
  virtual uint64_t cache_in_use() const = 0;
  // A session has been loaded, and may be the next in use. It can be read, and must not be kept. A
  // failure keeps it out of use.
  virtual Task<Status> study(Session& session) = 0;
  // Before the session that was studied last serves its first read.
  virtual void meet(Session& session) = 0;
  // The last step before a session is writable. The redo log has been replayed, so stripes can be
  // read and committed. Takes the recovered writes in, begins a new intent log, and names the
  // cache. A failure halts the session.
  virtual Task<> take_in(SessionRef session) = 0;
  // A move has made room for the reservation at 0 to be this long, as was wanted.
  virtual Task<Status> room_is_ready(uint64_t length) = 0;
  // Before the last checkpoint. Returns whether the next start can do without the cache.
  virtual bool let_go(Session& session) = 0;
};

}  // namespace nmraid
