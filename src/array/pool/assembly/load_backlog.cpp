// The runs follow one another from the tail on. Each of their stripes has a commit of its own, and
// a spill begins only when the ring has nothing behind the head. So a run counts exactly if all its
// stripes are written, and the first that does not is the end.
//
// Invariant: nothing here writes to a member, or lists a block as lost. It may only be out of
// reach.

#include "array/pool/assembly/load_backlog.h"

#include <algorithm>

namespace nmraid {
namespace {

Task<std::optional<BacklogList>> read_backlog_list(Store& store, uint64_t position) {
  const BacklogArea& area = store.backlog.area();
  ReadAhead ahead;
  ahead.choose = [&store](const Stripe& outline) { return strips_for_data(store.roster, outline); };
  const StripeRef stripe =
      co_await store.versions.get(area.stripe_at(position), &ahead, Urgency::client);
  if (!stripe || !stripe->table) co_return std::nullopt;
  StripeFetch fetch = store.reader.fetch(stripe, std::move(ahead.images), Urgency::client);
  const Buffers blocks = co_await fetch.data_contents();
  co_return decode_backlog_list(store.context.array(), area, store.manifest.backlog.id, position,
                                blocks);
}

}  // namespace

Task<> load_backlog(Store& store) {
  const BacklogRecord& record = store.manifest.backlog;
  if (!record.open()) co_return;
  Backlog& backlog = store.backlog;
  const auto written = [&](uint64_t position) {
    return store.map.written().has(backlog.area().stripe_at(position));
  };
  const uint64_t end = record.tail + backlog.area().stripes.count;
  // The runs before this position are known to have been complete.
  uint64_t proven = record.tail;
  for (const BacklogStep& step : record.steps) proven = std::max(proven, step.revoked_before);
  for (const StripeRun run : record.abandoned) proven = std::max(proven, run.end());

  while (backlog.head() < end && (backlog.head() < proven || written(backlog.head()))) {
    const uint64_t head = backlog.head();
    const bool given_up = std::ranges::any_of(
        record.abandoned, [head](StripeRun run) { return run.first <= head && head < run.end(); });
    std::optional<BacklogList> list;
    if (!given_up) list = co_await read_backlog_list(store, head);
    if (!list) {
      backlog.abandon(!given_up);
      continue;
    }
    const uint64_t next = head + list->stripes(backlog.area().stripe_blocks);
    bool complete = next <= end;
    for (uint64_t position = head; complete && position < next; ++position)
      complete = written(position);
    if (complete) {
      backlog.add(*list, store.context.runtime.now());
    } else if (head < proven) {
      backlog.abandon(true);
    } else {
      break;
    }
  }
}

}  // namespace nmraid
