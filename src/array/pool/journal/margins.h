#pragma once

#include <set>

#include "array/pool/intents/intent_log.h"
#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"

namespace nmraid {

// How many members can go, by the stripes, the map and the intent log together. No I/O.
class Margins {
 public:
  // While it lives, can_lose() does not rise: a start would not know of the gain yet.
  class Cap {
   public:
    explicit Cap(Margins& margins)
        : margins_(margins), entry_(margins.caps_.insert(margins.can_lose())) {}
    Cap(const Cap&) = delete;
    Cap& operator=(const Cap&) = delete;
    ~Cap() { margins_.caps_.erase(entry_); }

   private:
    Margins& margins_;
    std::multiset<unsigned>::iterator entry_;
  };

  Margins(const Space& space, const StripeMap& map, const IntentLog& intents)
      : space_(space), map_(map), intents_(intents) {}

  unsigned can_lose() const;
  // Some stripe, or part of the map, lies on too few members that are here and up to date.
  bool lacks_members() const;
  // Whether all data would stay readable, and a move could end, also if so many `others` went too.
  bool can_do_without(const Member& member, int others = 0) const;

 private:
  const Space& space_;
  const StripeMap& map_;
  const IntentLog& intents_;
  std::multiset<unsigned> caps_;
};

}  // namespace nmraid
