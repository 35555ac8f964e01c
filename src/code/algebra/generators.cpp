#include "nmraid/generators.h"

#include <numeric>
#include <stdexcept>

#include "code/algebra/field.h"
#include "code/algebra/ranges.h"

namespace nmraid {
namespace {

void require_width(unsigned data, unsigned parity) {
  if (data < 1 || data > kMaxWidth || parity > kMaxWidth - data) {
    throw std::invalid_argument("this matrix needs data >= 1 and data + parity <= 256");
  }
}

// Row j, column i: the polynomial that is 1 at i and 0 at the other points below `points`, taken
// at points + j.
Matrix lagrange_rows(unsigned points, unsigned columns, unsigned rows) {
  std::vector<uint8_t> roots(points);
  std::iota(roots.begin(), roots.end(), uint8_t{0});
  std::vector<uint8_t> denominators(columns);
  for (unsigned i = 0; i < columns; ++i) {
    denominators[i] = field::product_of_differences(roots[i], roots);
  }
  Matrix result(rows, columns);
  for (unsigned j = 0; j < rows; ++j) {
    const auto x = static_cast<uint8_t>(points + j);
    const uint8_t numerator = field::product_of_differences(x, roots);
    for (unsigned i = 0; i < columns; ++i) {
      result(j, i) = field::divide(numerator, field::multiply(x ^ roots[i], denominators[i]));
    }
  }
  return result;
}

}  // namespace

Matrix dispersal_by_elimination(unsigned data, unsigned parity) {
  require_width(data, parity);
  // Held transposed, so that the paper's column operations work on rows.
  Matrix powers(data, data + parity);
  for (unsigned x = 0; x < powers.columns(); ++x) {
    powers(0, x) = 1;
    for (unsigned i = 1; i < data; ++i) {
      powers(i, x) = field::multiply(powers(i - 1, x), static_cast<uint8_t>(x));
    }
  }
  // Every leading minor is a Vandermonde determinant, so no pivot is 0.
  for (unsigned i = 0; i < data; ++i) {
    field::scale(powers.row(i), field::inverse(powers(i, i)));
    for (unsigned other = 0; other < data; ++other) {
      if (other != i) field::add_scaled(powers.row(other), powers.row(i), powers(other, i));
    }
  }
  std::vector<unsigned> check_points(parity);
  std::iota(check_points.begin(), check_points.end(), data);
  return powers.select_columns(check_points).transposed();
}

Matrix dispersal_by_interpolation(unsigned data, unsigned parity) {
  require_width(data, parity);
  return lagrange_rows(data, data, parity);
}

Matrix dispersal_with_parity_row(unsigned data, unsigned parity) {
  if (data < 1 || data > kMaxRsData || parity > kMaxRsParity) {
    throw std::invalid_argument("this matrix needs 1 <= data <= 127 and parity <= 129");
  }
  return lagrange_rows(kMaxRsData, data, parity);
}

Matrix normalised_cauchy(unsigned data, unsigned parity) {
  require_width(data, parity);
  Matrix result(parity, data);
  for (unsigned j = 0; j < parity; ++j) {
    for (unsigned i = 0; i < data; ++i) {
      // Dividing by the first row's 1 / (i XOR data) scales the column.
      result(j, i) =
          field::divide(static_cast<uint8_t>(i ^ data), static_cast<uint8_t>(i ^ (data + j)));
    }
    field::scale(result.row(j), field::inverse(result(j, 0)));
  }
  return result;
}

Matrix read_write_vandermonde(unsigned rows, unsigned columns) {
  if (columns > rows || rows > kMaxRwWidth) {
    throw std::invalid_argument("this matrix needs columns <= rows <= 255");
  }
  Matrix result(rows, columns);
  for (unsigned i = 0; i < rows; ++i) {
    uint8_t power = 1;
    for (uint8_t& cell : result.row(i)) {
      power = field::multiply(power, static_cast<uint8_t>(i + 1));
      cell = power;
    }
  }
  return result;
}

}  // namespace nmraid
