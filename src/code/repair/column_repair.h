#pragma once

#include <cstddef>
#include <cstdint>
#include <vector>

#include "code/repair/error_locator.h"
#include "nmraid/code.h"

namespace nmraid {

// For each check, its sum in each byte column.
using Syndromes = std::vector<std::vector<uint8_t>>;

struct ColumnRepair {
  // By stored element, how many of its bytes were changed.
  std::vector<size_t> corrections;
  // Zeros but for the doubtful columns: those whose errors could not be located.
  Syndromes doubtful;
};

// Corrects, in place, the errors that `locator` finds in each byte column. `row` points at the
// stored elements, and only suspects are written to.
ColumnRepair repair_columns(const ErrorLocator& locator, Row row, size_t length);

// For each column, the error that `element` has if it alone is wrong there; or 0, if that cannot
// be. Empty if no check involves the element.
std::vector<uint8_t> sole_errors(const ErrorLocator& locator, const Syndromes& syndromes,
                                 unsigned element);

}  // namespace nmraid
