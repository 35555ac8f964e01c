#include "array/pool/assembly/store_session.h"
#include "array/pool/stripes/absent_members.h"

#include <algorithm>

namespace nmraid {

Task<bool> StoreSession::mostly_zeros(uint64_t number) {
  const StripeRef stripe = co_await store_->versions.get(number);
  co_return stripe && stripe->table && stripe->table->mostly_zeros(stripe->layout());
}

Task<> StoreSession::load_table(uint64_t stripe) {
  co_await store_->versions.get(stripe);
}

Task<std::vector<MemberId>> StoreSession::awaited_for(uint64_t number) {
  const StripeRef stripe = co_await store_->versions.get(number);
  if (!stripe) store_->halt(fmt::format("no member can read the map for stripe {}", number));
  if (!stripe || !stripe->slot) co_return std::vector<MemberId>();
  // A member that is being probed may be about to go.
  co_await all_members_answer(store_->context.runtime, store_->roster, *stripe,
                              store_->roster.arrivals());
  co_return awaited_members(store_->roster, *stripe);
}

Task<Status> StoreSession::reserve(uint64_t length) {
  const uint64_t before = store_->reservations.first_length();
  if (before > length && !has_catalog()) store_->damage.forget({length, before - length});
  const edit::Reserve reserve{length};
  const Status status = co_await store_->journal.apply(reserve);
  // Either length may have reached the members.
  if (!status) store_->reservations.set_first_length(std::min(before, length));
  co_return status;
}

Task<Status> StoreSession::begin_catalog() {
  if (format() < 3) {
    co_return fail(Errc::refused,
                   "the array has format {}, which holds one volume and no snapshots; run 'nmraid "
                   "upgrade {}' first",
                   format(), label().name);
  }
  for (const Shape& shape : store_->space.shapes()) {
    if (store_->keeper.log_areas().take_index(*store_->space.layout(shape))) continue;
    co_return fail(
        Errc::refused,
        "this array's log is too small for volumes and snapshots in stripes of {}; reshape "
        "it, or make an array with a larger log",
        to_string(shape));
  }
  const edit::BeginCatalog begin;
  co_return co_await store_->journal.apply(begin);
}

void StoreSession::use_ranges(const std::vector<ByteRange>& ranges) {
  store_->reservations.set_ranges(ranges);
  for (const ByteRange gap : store_->reservations.gaps()) store_->damage.forget(gap);
}

Task<Status> StoreSession::set_backlog_id(uint64_t id) {
  store_->damage.forget(backlog().area().addresses());
  const edit::ReviseBacklog revise{{id, backlog().head()}};
  const auto lock = co_await store_->journal.lock();
  // Closing the ring is the last of the deferred work.
  if (id == 0) co_await store_->journal.checkpoint(lock);
  if (!store_->stopped()) co_await store_->keeper.apply(revise, lock);
  co_return outcome();
}

bool StoreSession::waits_for_member() const {
  return store_->roster.any_stuck() || store_->roster.any_discarding();
}

void StoreSession::report(EventKind kind, std::string message, std::string volume) const {
  log_line(kind == EventKind::data_lost ? LogLevel::error : LogLevel::info, message);
  const EventSink& sink = store_->context.on_event;
  if (sink) sink({.kind = kind, .message = std::move(message), .volume = std::move(volume)});
}

}  // namespace nmraid
