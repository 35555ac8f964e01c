#include "array/pool/stripes/stripe_visit.h"

namespace nmraid {

Task<StripeVisit> visit_stripe(Store& store, uint64_t number, const ReadAhead::Choice& strips) {
  StripeGate::Lock lock = co_await store.gate.lock(number);
  Semaphore::Permit memory = co_await store.gate.memory(number, store.stripe_memory());
  StripeVisit visit{std::move(lock), std::move(memory), store.roster.arrivals(),
                    !store.versions.dirty(number)};
  ReadAhead ahead{strips, {}};
  visit.stripe = co_await store.versions.get(number, &ahead);
  visit.images = std::move(ahead.images);
  co_return visit;
}

bool has_blocks(Store& store, uint64_t number, const StripeVisit& visit) {
  const StripeRef& stripe = visit.stripe;
  if (store.stopped() || (stripe && !stripe->entry.written())) return false;
  if (stripe && stripe->table) return true;
  store.damage.note_lost(store.range_of(number));
  return false;
}

}  // namespace nmraid
