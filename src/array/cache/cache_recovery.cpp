#include "array/cache/cache_recovery.h"

#include "base/log.h"

namespace nmraid {

CacheRecovery::CacheRecovery(WriteCache& cache, WriteBack& write_back, Store& store, bool inherited)
    : cache_(cache), write_back_(write_back) {
  if (!inherited) {
    writes_may_be_lost_ = store.manifest.cache_id != 0;
    start_afresh(store);
  }
  meet(store);
}

void CacheRecovery::settle_inheritance(const Store& store) {
  CacheMemory& memory = cache_.memory();
  const bool named = memory.belongs_to(store.context.array(), store.manifest.cache_id);
  if (named && store.progress().covers(memory.progress())) {
    id_ = store.manifest.cache_id;
    phase_ = Phase::inherited;
    cache_.take_over(store.manifest.size / kBlockSize);
    if (store.intents.open()) cache_.distrust_log();
    if (!cache_.empty()) log_info("took over the write cache of the last daemon");
    return;
  }
  // Writes under another id were left here before the array ran elsewhere.
  const bool leftovers = memory.has_leftovers(store.context.array());
  writes_may_be_lost_ = store.manifest.cache_id != 0 || leftovers;
  // The members that it belongs to may only be late. A stop that fails leaves the memory in place.
  if (leftovers && store.stopped()) return cache_.distrust_log();
  if (named) {
    log_warning(
        "the members are older than the write cache of the last daemon, as after a return to a "
        "snapshot; that cache is dropped");
  }
  start_afresh(store);
}

void CacheRecovery::start_afresh(const Store& store) {
  id_ = random_id(store.context.runtime);
  cache_.format(store.context.array(), id_, writes_may_be_lost_);
  phase_ = Phase::empty;
}

void CacheRecovery::meet(Store& store) {
  if (phase_ == Phase::unsettled) settle_inheritance(store);
  // A start that halted has read a log that may have changed since.
  if (phase_ == Phase::reading_log) start_afresh(store);
  if (phase_ == Phase::inherited) learn_from_intent_log(store.recovered);
  if (has_all_writes()) store.recovered.clear();
}

void CacheRecovery::learn_from_intent_log(const IntentReader& logged) {
  if (logged.incomplete()) cache_.keep_all_in_intent_log();
  for (uint64_t block = logged.next_block(0); block != UINT64_MAX;
       block = logged.next_block(block + 1)) {
    cache_.note_kept_in_intent_log(block);
  }
}

// With less memory than the last daemon had, some blocks go home on the way.
Task<> CacheRecovery::read_log(StoreRef store) {
  if (!store->recovered.empty()) phase_ = Phase::reading_log;
  uint64_t lost = 0;
  for (const std::vector<uint64_t>& blocks : store->recovered.batches()) {
    if (store->stopped()) break;
    const std::vector<IntentReader::Found> found = co_await store->recovered.read(blocks);
    for (const auto& [block, zeros, bytes] : found) {
      while (cache_.full() && !store->stopped()) co_await write_back_.make_room(store);
      if (store->stopped()) co_return;
      if (bytes.empty()) {
        ++lost;
      } else {
        cache_.put_logged(block, zeros ? nullptr : bytes.data());
      }
    }
  }
  if (lost == 0) co_return;
  // Only a start with --force gets this far with a log that it knew to be incomplete.
  if (!store->recovered.incomplete()) co_return store->halt("a member failed during the start");
  log_error("{} flushed blocks cannot be read from the intent log, and keep their older contents",
            lost);
}

Task<> CacheRecovery::take_in(StoreRef store) {
  if (!has_all_writes()) co_await read_log(store);
  while (cache_.kept_in_intent_log() > store->intents.most_it_can_keep() && !store->stopped()) {
    co_await write_back_.make_room(store);
  }
  if (store->stopped()) co_return;
  cache_.note_progress_of(*store);
  store->intents.attach(cache_);
  store->keeper.set_cache_id(id_);
  const Status saved = co_await store->journal.save();
  if (!saved) co_return;
  phase_ = Phase::in_use;
  store->recovered.clear();
}

}  // namespace nmraid
