#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

namespace nmraid {

// A matrix over GF(2^8) with the polynomial 0x11D.
class Matrix {
 public:
  Matrix() = default;
  // All zeros.
  Matrix(unsigned rows, unsigned columns);
  // `cells` holds row after row. Throws std::invalid_argument unless it fills the matrix exactly.
  Matrix(unsigned rows, unsigned columns, std::vector<uint8_t> cells);

  static Matrix identity(unsigned size);

  unsigned rows() const { return rows_; }
  unsigned columns() const { return columns_; }

  uint8_t& operator()(unsigned r, unsigned c) { return cells_[size_t{r} * columns_ + c]; }
  uint8_t operator()(unsigned r, unsigned c) const { return cells_[size_t{r} * columns_ + c]; }
  std::span<uint8_t> row(unsigned r) { return {cells_.data() + size_t{r} * columns_, columns_}; }
  std::span<const uint8_t> row(unsigned r) const {
    return {cells_.data() + size_t{r} * columns_, columns_};
  }

  Matrix select_rows(std::span<const unsigned> which) const;
  Matrix select_columns(std::span<const unsigned> which) const;
  Matrix transposed() const;

  bool operator==(const Matrix&) const = default;

 private:
  unsigned rows_ = 0;
  unsigned columns_ = 0;
  std::vector<uint8_t> cells_;
};

// The X with a * X = b, by LU factoring; or nothing, when `a` is singular.
// Throws std::invalid_argument unless `a` is square and as tall as `b`.
std::optional<Matrix> solve(Matrix a, Matrix b);

// Rows that form a basis of the vectors v with m * v = 0.
Matrix null_space(Matrix m);

}  // namespace nmraid
