#pragma once

#include "array/cache/parcel.h"
#include "array/pool/api/session.h"

namespace nmraid {

// What the cache asks of the volumes, when it sends a stripe's writes home or to the backlog.
class Homing {
 public:
  // What the volumes leave for the backlog.
  struct Leeway {
    // Slots that they have neither written nor claimed. None if they have the ring's numbers.
    uint64_t slots = 0;
    // What their claims take, since those last until the writes are home.
    uint64_t memory_taken = 0;
  };

  virtual ~Homing() = default;

  // Whether more than the stripe has to change with its writes. Then send_home() takes them.
  virtual bool indexed(uint64_t stripe) const = 0;
  // Commits the parcel's next step, for the session that is in use. Nothing if the stripe has
  // turned out not to be indexed.
  virtual Task<std::optional<WriteOutcome>> send_home(Parcel& parcel) = 0;
  // Some of the stripe's blocks have left the cache or the backlog.
  virtual void note_departure(uint64_t stripe) = 0;

  virtual Leeway leeway() const = 0;
  // The backlog has opened. While it borrows slots, every write has to claim those that it needs.
  virtual void note_borrowing() = 0;
};

}  // namespace nmraid
