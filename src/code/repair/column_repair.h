#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "code/repair/error_locator.h"
#include "nmraid/code.h"

namespace nmraid {

// A byte column whose checks fail, and whose errors could not be located.
struct DoubtfulColumn {
  size_t offset;
  std::vector<uint8_t> syndrome;
};

struct ColumnRepair {
  // By stored element, how many of its bytes were changed.
  std::vector<size_t> corrections;
  std::vector<DoubtfulColumn> doubtful;
};

// Corrects, in place, the errors that `locator` finds in each byte column. `row` points at the
// stored elements, and only suspects are written to.
ColumnRepair repair_columns(const ErrorLocator& locator, Row row, size_t length);

// The error that `element` has, if it alone is wrong in the column; or 0, if that cannot be.
uint8_t sole_error(const ErrorLocator& locator, const DoubtfulColumn& column, unsigned element);

}  // namespace nmraid
