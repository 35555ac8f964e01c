#include "array/pool/api/session.h"

#include <algorithm>

namespace nmraid {

Task<std::unique_ptr<Transaction>> Session::begin_with(std::vector<uint64_t> stripes) {
  std::ranges::sort(stripes);
  std::unique_ptr<Transaction> transaction = begin();
  for (const uint64_t stripe : stripes) co_await transaction->add(stripe);
  co_return std::move(transaction);
}

}  // namespace nmraid
