#include "code/codes/plan_cache.h"

#include <iterator>

namespace nmraid {
namespace {

// What an entry and its plan take in list nodes, headers and small allocations.
constexpr size_t kEntryOverhead = 768;

size_t hash_of(const ElementSet& known, const ElementSet& wanted) {
  const std::hash<ElementSet> hash;
  return hash(known) * 31 + hash(wanted);
}

}  // namespace

std::shared_ptr<const Plan> PlanCache::find(const ElementSet& known, const ElementSet& wanted) {
  const size_t hash = hash_of(known, wanted);
  const std::lock_guard lock(mutex_);
  const auto found = by_hash_.find(hash);
  if (found == by_hash_.end()) return nullptr;
  const Entries::iterator entry = found->second;
  if (entry->known != known || entry->wanted != wanted) return nullptr;
  entries_.splice(entries_.begin(), entries_, entry);
  return entry->plan;
}

void PlanCache::insert(const ElementSet& known, const ElementSet& wanted,
                       const std::shared_ptr<const ListedPlan>& plan) {
  const size_t hash = hash_of(known, wanted);
  const size_t memory = kEntryOverhead + (known.size() + wanted.size()) / 8 + plan->memory();
  const std::lock_guard lock(mutex_);
  if (const auto found = by_hash_.find(hash); found != by_hash_.end()) erase(found->second);
  while (!entries_.empty() && memory_ + memory > budget_) erase(std::prev(entries_.end()));
  entries_.push_front({hash, known, wanted, plan, memory});
  by_hash_[hash] = entries_.begin();
  memory_ += memory;
}

void PlanCache::erase(Entries::iterator entry) {
  memory_ -= entry->memory;
  by_hash_.erase(entry->hash);
  entries_.erase(entry);
}

}  // namespace nmraid
