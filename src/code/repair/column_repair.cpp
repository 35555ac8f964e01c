#include "code/repair/column_repair.h"

#include <algorithm>

#include "code/algebra/field.h"

namespace nmraid {

ColumnRepair repair_columns(const ErrorLocator& locator, Row row, size_t length) {
  const Matrix& checks = locator.checks();
  std::vector<std::vector<uint8_t>> sums(checks.rows(), std::vector<uint8_t>(length));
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
    if (errors.empty()) repair.doubtful.push_back({offset, syndrome});
    for (const ErrorLocator::Error& error : errors) {
      row[error.element][offset] ^= error.value;
      ++repair.corrections[error.element];
    }
  }
  return repair;
}

uint8_t sole_error(const ErrorLocator& locator, const DoubtfulColumn& column, unsigned element) {
  const Matrix& checks = locator.checks();
  uint8_t error = 0;
  for (unsigned r = 0; r < checks.rows(); ++r) {
    const uint8_t factor = checks(r, element);
    if (error == 0 && factor != 0) {
      if (column.syndrome[r] == 0) return 0;
      error = field::divide(column.syndrome[r], factor);
    }
    if (field::multiply(error, factor) != column.syndrome[r]) return 0;
  }
  return error;
}

}  // namespace nmraid
