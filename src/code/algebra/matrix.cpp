#include "nmraid/matrix.h"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "code/algebra/field.h"

namespace nmraid {
namespace {

// The first row from `start` on that is not 0 in `column`, or m.rows().
unsigned find_pivot(const Matrix& m, unsigned start, unsigned column) {
  while (start < m.rows() && m(start, column) == 0) ++start;
  return start;
}

void swap_rows(Matrix& m, unsigned a, unsigned b) {
  if (a != b) std::ranges::swap_ranges(m.row(a), m.row(b));
}

// Leaves U in the upper triangle of `a`, and L, whose diagonal is ones, below it. Rows of `b` are
// exchanged along with those of `a`.
bool factor_lu(Matrix& a, Matrix& b) {
  for (unsigned step = 0; step < a.rows(); ++step) {
    const unsigned pivot = find_pivot(a, step, step);
    if (pivot == a.rows()) return false;
    swap_rows(a, step, pivot);
    swap_rows(b, step, pivot);
    for (unsigned r = step + 1; r < a.rows(); ++r) {
      a(r, step) = field::divide(a(r, step), a(step, step));
      field::add_scaled(a.row(r).subspan(step + 1), a.row(step).subspan(step + 1), a(r, step));
    }
  }
  return true;
}

}  // namespace

Matrix::Matrix(unsigned rows, unsigned columns)
    : rows_(rows), columns_(columns), cells_(size_t{rows} * columns) {}

Matrix::Matrix(unsigned rows, unsigned columns, std::vector<uint8_t> cells)
    : rows_(rows), columns_(columns), cells_(std::move(cells)) {
  if (cells_.size() != size_t{rows} * columns) {
    throw std::invalid_argument("a matrix needs rows * columns cells");
  }
}

Matrix Matrix::identity(unsigned size) {
  Matrix result(size, size);
  for (unsigned i = 0; i < size; ++i) result(i, i) = 1;
  return result;
}

Matrix Matrix::select_rows(std::span<const unsigned> which) const {
  Matrix result(static_cast<unsigned>(which.size()), columns_);
  for (unsigned r = 0; r < result.rows_; ++r) {
    std::ranges::copy(row(which[r]), result.row(r).begin());
  }
  return result;
}

Matrix Matrix::select_columns(std::span<const unsigned> which) const {
  Matrix result(rows_, static_cast<unsigned>(which.size()));
  for (unsigned r = 0; r < rows_; ++r) {
    for (unsigned c = 0; c < result.columns_; ++c) result(r, c) = (*this)(r, which[c]);
  }
  return result;
}

Matrix Matrix::transposed() const {
  Matrix result(columns_, rows_);
  for (unsigned r = 0; r < rows_; ++r) {
    for (unsigned c = 0; c < columns_; ++c) result(c, r) = (*this)(r, c);
  }
  return result;
}

std::optional<Matrix> solve(Matrix a, Matrix b) {
  const unsigned size = a.rows();
  if (a.columns() != size || b.rows() != size) {
    throw std::invalid_argument("solve needs a square matrix, and a right side of its height");
  }
  if (!factor_lu(a, b)) return std::nullopt;
  for (unsigned r = 0; r < size; ++r) {
    for (unsigned c = 0; c < r; ++c) field::add_scaled(b.row(r), b.row(c), a(r, c));
  }
  for (unsigned r = size; r-- > 0;) {
    for (unsigned c = r + 1; c < size; ++c) field::add_scaled(b.row(r), b.row(c), a(r, c));
    field::scale(b.row(r), field::inverse(a(r, r)));
  }
  return b;
}

Matrix null_space(Matrix m) {
  std::vector<unsigned> pivot_columns;
  std::vector<unsigned> free_columns;
  for (unsigned c = 0; c < m.columns(); ++c) {
    const auto rank = static_cast<unsigned>(pivot_columns.size());
    const unsigned pivot = find_pivot(m, rank, c);
    if (pivot == m.rows()) {
      free_columns.push_back(c);
      continue;
    }
    swap_rows(m, rank, pivot);
    field::scale(m.row(rank), field::inverse(m(rank, c)));
    for (unsigned r = 0; r < m.rows(); ++r) {
      if (r != rank) field::add_scaled(m.row(r), m.row(rank), m(r, c));
    }
    pivot_columns.push_back(c);
  }
  Matrix basis(static_cast<unsigned>(free_columns.size()), m.columns());
  for (unsigned v = 0; v < basis.rows(); ++v) {
    basis(v, free_columns[v]) = 1;
    for (unsigned r = 0; r < pivot_columns.size(); ++r) {
      basis(v, pivot_columns[r]) = m(r, free_columns[v]);
    }
  }
  return basis;
}

}  // namespace nmraid
