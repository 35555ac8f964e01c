#pragma once

#include <cstdint>

#include "array/pool/assembly/store.h"
#include "async/task.h"

namespace nmraid {

// The write cache, as those who load and activate stores see it.
class CacheLink {
 public:
  virtual ~CacheLink() = default;

  // The id by which the manifest names the cache, once the cache has all that the intent log holds
  // and clients may have written. 0 before.
  virtual uint64_t id_in_use() const = 0;
  // Before a store that has been loaded serves its first read.
  virtual void meet(Store& store) = 0;
  // The last step before a store is writable: moves its logged writes into the cache, begins a new
  // log, and names the cache in the manifest. A failure halts the store.
  virtual Task<> take_in(StoreRef store) = 0;
};

}  // namespace nmraid
