#pragma once

#include <cstdint>
#include <list>
#include <memory>
#include <unordered_map>
#include <vector>

namespace nmraid {

// Keeps recently used values within a budget of bytes. It never evicts a value that is dirty, or
// that somebody else still holds, so a holder can tell by find() whether its value is current.
template <typename Value>
class LruCache {
 public:
  using Ref = std::shared_ptr<Value>;

  explicit LruCache(uint64_t budget) : budget_(budget) {}

  void set_budget(uint64_t budget) {
    budget_ = budget;
    evict();
  }

  Ref find(uint64_t key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return nullptr;
    if (!found->second->dirty) clean_.splice(clean_.end(), clean_, found->second);
    return found->second->value;
  }

  void put(uint64_t key, Ref value, uint64_t cost, bool dirty) {
    erase(key);
    auto& items = dirty ? dirty_ : clean_;
    index_[key] = items.insert(items.end(), {key, std::move(value), cost, dirty});
    bytes_ += cost;
    if (dirty) dirty_bytes_ += cost;
    evict();
  }

  void erase(uint64_t key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return;
    const auto item = found->second;
    bytes_ -= item->cost;
    if (item->dirty) dirty_bytes_ -= item->cost;
    (item->dirty ? dirty_ : clean_).erase(item);
    index_.erase(found);
  }

  bool dirty(uint64_t key) const {
    const auto found = index_.find(key);
    return found != index_.end() && found->second->dirty;
  }

  std::vector<Ref> dirty_values() const {
    std::vector<Ref> values;
    values.reserve(dirty_.size());
    for (const Item& item : dirty_) values.push_back(item.value);
    return values;
  }

  void mark_all_clean() {
    for (Item& item : dirty_) item.dirty = false;
    clean_.splice(clean_.end(), dirty_);
    dirty_bytes_ = 0;
  }

  size_t dirty_count() const { return dirty_.size(); }
  // Like find(), but it does not count as a use.
  const Value* peek(uint64_t key) const {
    const auto found = index_.find(key);
    return found == index_.end() ? nullptr : found->second->value.get();
  }
  bool crowded() const { return dirty_bytes_ > budget_ / 4 * 3; }

 private:
  struct Item {
    uint64_t key;
    Ref value;
    uint64_t cost;
    bool dirty;
  };

  void evict() {
    for (size_t left = clean_.size(); bytes_ > budget_ && left > 0; --left) {
      if (clean_.front().value.use_count() == 1) {
        erase(clean_.front().key);
      } else {
        clean_.splice(clean_.end(), clean_, clean_.begin());
      }
    }
  }

  uint64_t budget_;
  uint64_t bytes_ = 0;
  uint64_t dirty_bytes_ = 0;
  // Least recently used first.
  std::list<Item> clean_;
  std::list<Item> dirty_;
  std::unordered_map<uint64_t, typename std::list<Item>::iterator> index_;
};

}  // namespace nmraid
