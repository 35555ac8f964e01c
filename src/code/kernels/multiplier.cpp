#include <isa-l/erasure_code.h>

#include <algorithm>
#include <array>
#include <climits>
#include <stdexcept>
#include <utility>

#include "code/algebra/field.h"
#include "code/kernels/gfni.h"
#include "code/kernels/kernels.h"
#include "nmraid/code.h"

namespace nmraid {
namespace {

// Only the room that ISA-L may need. The layout depends on its version and on the processor, so a
// table is only ever passed whole, with the numbers of rows and columns that it was made for.
constexpr size_t kTableBytesPerFactor = 32;
constexpr size_t kMaxXorSources = 256;

int isal_length(size_t length) {
  if (length > INT_MAX) throw std::length_error("an element must be shorter than 2 GiB");
  return static_cast<int>(length);
}

std::vector<uint8_t> isal_tables(const Matrix& matrix, unsigned first_row) {
  const unsigned rows = matrix.rows() - first_row;
  std::vector<uint8_t> tables(size_t{rows} * matrix.columns() * kTableBytesPerFactor);
  ec_init_tables(static_cast<int>(matrix.columns()), static_cast<int>(rows),
                 const_cast<uint8_t*>(matrix.row(first_row).data()), tables.data());
  return tables;
}

}  // namespace

const std::vector<MultiplyKernel>& usable_multiply_kernels() {
  static const auto kernels = [] {
    std::vector usable = {MultiplyKernel::isal};
    if (shuffle::usable()) {
      usable.insert(shuffle::outclassed() ? usable.begin() : usable.end(), MultiplyKernel::shuffle);
    }
    if (gfni::usable()) usable.push_back(MultiplyKernel::gfni);
    return usable;
  }();
  return kernels;
}

std::string_view to_string(MultiplyKernel kernel) {
  if (kernel == MultiplyKernel::shuffle) return "AVX2";
  return kernel == MultiplyKernel::gfni ? "GFNI" : "ISA-L";
}

std::optional<Multiplier::XorRow> Multiplier::find_xor_row(const Matrix& matrix) {
  if (matrix.rows() == 0 || matrix.rows() + matrix.columns() > kMaxXorSources) return std::nullopt;
  const auto binary = [](uint8_t factor) { return factor <= 1; };
  std::vector<uint8_t> factors(matrix.row(0).begin(), matrix.row(0).end());
  XorRow result{{}, !std::ranges::all_of(factors, binary)};
  for (unsigned r = 1; result.with_other_outputs && r < matrix.rows(); ++r) {
    field::add_scaled(factors, matrix.row(r), 1);
  }
  if (!std::ranges::all_of(factors, binary)) return std::nullopt;
  for (unsigned c = 0; c < matrix.columns(); ++c) {
    if (factors[c] == 1) result.inputs.push_back(c);
  }
  return result;
}

Multiplier::Multiplier(Matrix matrix, MultiplyKernel kernel)
    : matrix_(std::move(matrix)), kernel_(kernel), xor_row_(find_xor_row(matrix_)) {
  if (kernel_ == MultiplyKernel::gfni) add_with_gfni_ = gfni::column_adder(matrix_.rows());
  const size_t cells = size_t{matrix_.rows()} * matrix_.columns();
  if (cells == 0) return;
  if (kernel_ == MultiplyKernel::isal) {
    tables_ = isal_tables(matrix_, 0);
    if (xor_row_ && matrix_.rows() > 1) later_rows_tables_ = isal_tables(matrix_, 1);
    return;
  }
  for (unsigned c = 0; c < matrix_.columns(); ++c) {
    for (unsigned r = 0; r < matrix_.rows(); ++r) {
      if (kernel_ == MultiplyKernel::gfni) {
        bit_matrices_.push_back(gfni::bit_matrix(matrix_(r, c)));
      } else {
        half_tables_.push_back(shuffle::table(matrix_(r, c)));
      }
    }
  }
}

// ISA-L writes neither to its tables nor to its inputs, but does not declare them const.
void Multiplier::apply(const uint8_t* const* inputs, uint8_t* const* outputs, size_t length) const {
  const unsigned rows = matrix_.rows();
  const unsigned columns = matrix_.columns();
  if (rows == 0 || columns == 0) {
    for (unsigned r = 0; r < rows; ++r) std::fill_n(outputs[r], length, 0);
  } else if (rows == 1 && xor_row_) {
    apply_xor_row(inputs, outputs, length);
  } else if (kernel_ == MultiplyKernel::gfni) {
    // All rows in one pass over the inputs.
    gfni::apply({bit_matrices_.data(), rows, columns}, inputs, outputs, length);
  } else if (kernel_ == MultiplyKernel::shuffle) {
    shuffle::apply({half_tables_.data(), rows, columns}, xor_row_ ? 1 : 0, inputs, outputs, length);
    if (xor_row_) apply_xor_row(inputs, outputs, length);
  } else {
    const unsigned skipped = xor_row_ ? 1 : 0;
    const std::vector<uint8_t>& tables = xor_row_ ? later_rows_tables_ : tables_;
    ec_encode_data(isal_length(length), static_cast<int>(columns), static_cast<int>(rows - skipped),
                   const_cast<uint8_t*>(tables.data()), const_cast<uint8_t**>(inputs),
                   const_cast<uint8_t**>(outputs) + skipped);
    if (xor_row_) apply_xor_row(inputs, outputs, length);
  }
}

void Multiplier::apply_xor_row(const uint8_t* const* inputs, uint8_t* const* outputs,
                               size_t length) const {
  std::array<const uint8_t*, kMaxXorSources> sources;
  size_t count = 0;
  for (unsigned column : xor_row_->inputs) sources[count++] = inputs[column];
  for (unsigned r = 1; xor_row_->with_other_outputs && r < matrix_.rows(); ++r) {
    sources[count++] = outputs[r];
  }
  xor_sources(outputs[0], {sources.data(), count}, length);
}

void Multiplier::add_without_gfni(unsigned column, const uint8_t* input, uint8_t* const* outputs,
                                  size_t length) const {
  const unsigned rows = matrix_.rows();
  if (kernel_ == MultiplyKernel::isal && rows == 1 && matrix_(0, column) == 1) {
    xor_bytes(outputs[0], outputs[0], input, length);
  } else if (kernel_ == MultiplyKernel::shuffle) {
    shuffle::add({half_tables_.data() + size_t{column} * rows, rows, 1}, input, outputs, length);
  } else {
    ec_encode_data_update(isal_length(length), static_cast<int>(matrix_.columns()),
                          static_cast<int>(rows), static_cast<int>(column),
                          const_cast<uint8_t*>(tables_.data()), const_cast<uint8_t*>(input),
                          const_cast<uint8_t**>(outputs));
  }
}

}  // namespace nmraid
