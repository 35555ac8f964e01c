#include "code/repair/column_repair.h"

#include <algorithm>

#include "code/algebra/field.h"

namespace nmraid {

ColumnRepair repair_columns(const ErrorLocator& locator, Row row, size_t length) {
  const Matrix& checks = locator.checks();
  Syndromes sums(checks.rows(), std::vector<uint8_t>(length));
  for (unsigned r = 0; r < checks.rows(); ++r) {
    for (unsigned element = 0; element < checks.columns(); ++element) {
      const uint8_t factor = checks(r, element);
      if (factor != 0) field::add_scaled(sums[r], {row[element], length}, factor);
    }
  }

  ColumnRepair repair{std::vector<size_t>(checks.columns()), {}};
  std::vector<uint8_t> syndrome(checks.rows());
  for (size_t offset = 0; offset < length; ++offset) {
    for (unsigned r = 0; r < checks.rows(); ++r) syndrome[r] = sums[r][offset];
    if (field::weight(syndrome) == 0) continue;
    const std::vector<ErrorLocator::Error> errors = locator.locate(syndrome);
    for (unsigned r = 0; r < checks.rows() && !errors.empty(); ++r) sums[r][offset] = 0;
    for (const ErrorLocator::Error& error : errors) {
      row[error.element][offset] ^= error.value;
      ++repair.corrections[error.element];
    }
  }
  repair.doubtful = std::move(sums);
  return repair;
}

std::vector<uint8_t> sole_errors(const ErrorLocator& locator, const Syndromes& syndromes,
                                 unsigned element) {
  const Matrix& checks = locator.checks();
  unsigned first = 0;
  while (first < checks.rows() && checks(first, element) == 0) ++first;
  if (first == checks.rows()) return {};
  std::vector<uint8_t> errors(syndromes[first].size());
  field::add_scaled(errors, syndromes[first], field::inverse(checks(first, element)));
  for (unsigned r = 0; r < checks.rows() && field::weight(errors) > 0; ++r) {
    if (r == first) continue;
    std::vector<uint8_t> unexplained = syndromes[r];
    field::add_scaled(unexplained, errors, checks(r, element));
    for (size_t offset = 0; offset < errors.size(); ++offset) {
      if (unexplained[offset] != 0) errors[offset] = 0;
    }
  }
  return errors;
}

}  // namespace nmraid
