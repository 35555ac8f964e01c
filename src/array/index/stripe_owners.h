#pragma once

#include <map>

#include "array/index/volume_state.h"
#include "array/pool/api/written_stripes.h"

namespace nmraid {

// Which volume has which stripe numbers, and which are free. No I/O.
class StripeOwners {
 public:
  enum class Use : uint8_t { home, keep, trash };
  struct Owner {
    VolumeState* volume = nullptr;
    Use use = Use::home;
    // The stripe's number among the volume's stripes of that use.
    uint64_t index = 0;
  };

  // Volumes get numbers below `end`.
  StripeOwners(const WrittenStripes& written, uint64_t end) : written_(written), end_(end) {}

  void list(const std::map<uint32_t, StateRef>& volumes);
  // With no volume, if it is nobody's.
  Owner find(uint64_t stripe) const;

  // Whether a volume has a number from `end` on, as `main` may from before the catalog.
  bool overflows() const {
    return !runs_.empty() && runs_.rbegin()->first + runs_.rbegin()->second.count > end_;
  }

  // Free numbers for one edit, which may take several times.
  class Supply {
   public:
    // These add `count` stripes to the record, or else leave it as it is. Homes come from the
    // bottom, behind the last ones if they can, and a keep from the top.
    bool grow_homes(VolumeRecord& volume, uint64_t count);
    bool grow_keep(VolumeRecord& volume, uint64_t count);
    uint64_t left() const { return stripes_in(free_); }

   private:
    friend class StripeOwners;
    bool take(StripeRuns& runs, uint64_t count, size_t most_runs, bool from_top);

    StripeRuns free_;
  };
  Supply supply() const;

 private:
  struct Entry {
    uint64_t count;
    Owner first;
  };

  const WrittenStripes& written_;
  uint64_t end_;
  std::map<uint64_t, Entry> runs_;
};

}  // namespace nmraid
