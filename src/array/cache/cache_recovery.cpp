#include "array/cache/cache_recovery.h"

#include "async/random_id.h"
#include "base/log.h"

namespace nmraid {

CacheRecovery::CacheRecovery(Pool& pool, WriteCache& cache, WriteBack& write_back, bool inherited)
    : runtime_(pool.runtime()), cache_(cache), write_back_(write_back) {
  Session& session = *pool.session();
  if (!inherited) {
    writes_may_be_lost_ = session.cache_id() != 0;
    start_afresh(session);
  }
  meet(session);
}

void CacheRecovery::settle_inheritance(const Session& session) {
  CacheMemory& memory = cache_.memory();
  const bool named = memory.belongs_to(session.label().array, session.cache_id());
  if (named && session.progress().covers(memory.progress())) {
    id_ = session.cache_id();
    phase_ = Phase::inherited;
    cache_.take_over(session.reservations());
    if (session.intents().open()) cache_.distrust_log();
    if (!cache_.empty()) log_info("took over the write cache of the last daemon");
    return;
  }
  // Writes under another id were left here before the array ran elsewhere.
  const bool leftovers = memory.has_leftovers(session.label().array);
  writes_may_be_lost_ = session.cache_id() != 0 || leftovers;
  // The members that it belongs to may only be late. A stop that fails leaves the memory in place.
  if (leftovers && session.stopped()) return cache_.distrust_log();
  if (named) {
    log_warning(
        "the members are older than the write cache of the last daemon, as after a return to a "
        "snapshot; that cache is dropped");
  }
  start_afresh(session);
}

void CacheRecovery::start_afresh(const Session& session) {
  id_ = random_id(runtime_);
  cache_.format(session.label().array, id_, writes_may_be_lost_);
  phase_ = Phase::empty;
}

void CacheRecovery::meet(Session& session) {
  if (phase_ == Phase::unsettled) settle_inheritance(session);
  // A start that halted has read a log that may have changed since.
  if (phase_ == Phase::reading_log) start_afresh(session);
  if (phase_ == Phase::inherited) learn_from_intent_log(session.recovered());
  if (has_all_writes()) session.recovered().clear();
}

void CacheRecovery::learn_from_intent_log(const RecoveredWrites& recovered) {
  if (recovered.incomplete()) cache_.keep_all_in_intent_log();
  for (uint64_t block = recovered.next_block(0); block != UINT64_MAX;
       block = recovered.next_block(block + 1)) {
    cache_.note_kept_in_intent_log(block);
  }
}

// With less memory than the last daemon had, some blocks go home on the way.
Task<> CacheRecovery::read_log(SessionRef session) {
  if (!session->recovered().empty()) phase_ = Phase::reading_log;
  uint64_t lost = 0;
  for (const RecoveredWrites::Batch& batch : session->recovered().batches()) {
    if (session->stopped()) break;
    const Eras eras{batch.era, batch.era + 1};
    const std::vector<RecoveredWrites::Found> found =
        co_await session->recovered().read(batch.blocks, eras);
    for (const auto& [block, ticket, zeros, bytes] : found) {
      while (cache_.memory().full() && !session->stopped()) co_await write_back_.make_room(session);
      if (session->stopped()) co_return;
      if (bytes.empty()) {
        ++lost;
      } else {
        cache_.put_logged(block, std::max<uint64_t>(ticket, 1), zeros ? nullptr : bytes.data());
      }
    }
  }
  if (lost == 0) co_return;
  // Only a start with --force gets this far with a log that it knew to be incomplete.
  if (!session->recovered().incomplete())
    co_return session->halt("a member failed during the start");
  log_error("{} flushed blocks cannot be read from the intent log, and keep their older contents",
            lost);
}

Task<> CacheRecovery::take_in(SessionRef session) {
  cache_.set_aside(0);
  if (!has_all_writes()) co_await read_log(session);
  while (cache_.kept_in_intent_log() > session->intents().most_it_can_keep() &&
         !session->stopped()) {
    co_await write_back_.make_room(session);
  }
  if (session->stopped()) co_return;
  cache_.note_progress_of(*session);
  session->intents().attach(cache_);
  const Status saved = co_await session->name_cache(id_);
  if (!saved) co_return;
  phase_ = Phase::in_use;
  session->recovered().clear();
}

bool CacheRecovery::let_go(Session& session) {
  session.intents().leave_log_members();
  if (cache_.kept_in_intent_log() == 0) session.intents().request_renewal();
  if (!cache_.durable_through(cache_.last_ticket())) return false;
  cache_.memory().declare_logged();
  return true;
}

}  // namespace nmraid
