#pragma once

#include <cstddef>
#include <list>
#include <memory>
#include <mutex>
#include <unordered_map>

#include "code/codes/plans.h"

namespace nmraid {

// The plans used most recently, within a budget of bytes. Threads may share it.
class PlanCache {
 public:
  explicit PlanCache(size_t budget) : budget_(budget) {}

  // Null when there is none. Does not allocate.
  std::shared_ptr<const Plan> find(const ElementSet& known, const ElementSet& wanted);
  // The newest plan stays even when it alone exceeds the budget.
  void insert(const ElementSet& known, const ElementSet& wanted,
              const std::shared_ptr<const ListedPlan>& plan);

 private:
  struct Entry {
    size_t hash;
    ElementSet known;
    ElementSet wanted;
    std::shared_ptr<const Plan> plan;
    size_t memory;
  };
  using Entries = std::list<Entry>;

  void erase(Entries::iterator entry);

  const size_t budget_;
  std::mutex mutex_;
  // The most recently used first.
  Entries entries_;
  // A new entry displaces one with the same hash.
  std::unordered_map<size_t, Entries::iterator> by_hash_;
  size_t memory_ = 0;
};

}  // namespace nmraid
