#include "array/pool/stripes/stripe_writer.h"

namespace nmraid {

Task<StripeVisit> StripeWriter::visit(uint64_t number, const ReadAhead::Choice& strips) const {
  StripeVisit visit{begin()};
  co_await visit.change.add(number);
  co_await visit.change.take_memory(parts_.space.stripe_memory());
  visit.arrivals = parts_.roster.arrivals();
  visit.table_at_home = !parts_.versions.dirty(number);
  ReadAhead ahead{strips, {}};
  visit.stripe = co_await parts_.versions.get(number, &ahead);
  visit.images = std::move(ahead.images);
  co_return std::move(visit);
}

bool StripeWriter::has_blocks(uint64_t number, const StripeVisit& visit) const {
  const StripeRef& stripe = visit.stripe;
  if (parts_.condition.stopped() || (stripe && !stripe->entry.written())) return false;
  if (stripe && stripe->table) return true;
  parts_.damage.note_lost(parts_.reservations.range_of(number));
  return false;
}

}  // namespace nmraid
