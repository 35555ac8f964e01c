#pragma once

#include <functional>

#include "array/cache/write_cache.h"
#include "array/pool/api/session.h"

namespace nmraid {

// What the cache asks of the volumes, when it sends a stripe's writes home.
class Homing {
 public:
  // The oldest writes of a stripe that the cache has claimed.
  struct Parcel {
    uint64_t stripe = 0;
    // Called as soon as they would survive a power cut.
    std::function<void()> on_durable;
  };

  virtual ~Homing() = default;

  // Whether more than the stripe has to change with its writes. Then send_home() takes them.
  virtual bool indexed(uint64_t stripe) const = 0;
  // Freezes the writes and commits them, for the session that is in use. Nothing if the stripe has
  // turned out not to be indexed.
  virtual Task<std::optional<WriteOutcome>> send_home(const Parcel& parcel) = 0;
  // Some of the stripe's blocks have left the cache.
  virtual void note_departure(uint64_t stripe) = 0;
};

}  // namespace nmraid
