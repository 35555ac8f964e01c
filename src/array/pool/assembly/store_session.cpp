#include "array/pool/assembly/store_session.h"

#include <algorithm>

namespace nmraid {

Task<> StoreSession::load_table(uint64_t stripe) {
  co_await store_->versions.get(stripe);
}

Task<std::vector<bool>> StoreSession::which_written(uint64_t first, uint64_t end) {
  const LeafRef leaf = co_await store_->map.leaf(first);
  std::vector<bool> written;
  for (uint64_t stripe = first; stripe < std::min(end, round_up(first + 1, kLeafEntries));
       ++stripe) {
    written.push_back(!leaf || leaf->entry(stripe).written());
  }
  co_return written;
}

Task<Status> StoreSession::reserve(ByteRange range) {
  const uint64_t before = store_->reservations.length_at(range.offset);
  if (before > range.length) store_->damage.forget({range.end(), before - range.length});
  const edit::Reserve reserve{range};
  const Status status = co_await store_->journal.apply(reserve);
  // Either length may have reached the members.
  if (!status) store_->reservations.set({range.offset, std::min(before, range.length)});
  co_return status;
}

}  // namespace nmraid
