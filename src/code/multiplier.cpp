#include <isa-l/erasure_code.h>

#include <algorithm>
#include <climits>
#include <stdexcept>
#include <utility>

#include "code/gfni.h"
#include "code/kernels.h"
#include "nmraid/code.h"

namespace nmraid {
namespace {

constexpr size_t kTableBytesPerFactor = 32;

int isal_length(size_t length) {
  if (length > INT_MAX) throw std::length_error("an element must be shorter than 2 GiB");
  return static_cast<int>(length);
}

}  // namespace

const std::vector<MultiplyKernel>& usable_multiply_kernels() {
  static const auto kernels = gfni::usable()
                                  ? std::vector{MultiplyKernel::isal, MultiplyKernel::gfni}
                                  : std::vector{MultiplyKernel::isal};
  return kernels;
}

std::string_view to_string(MultiplyKernel kernel) {
  return kernel == MultiplyKernel::gfni ? "GFNI" : "ISA-L";
}

Multiplier::Multiplier(Matrix matrix, MultiplyKernel kernel)
    : matrix_(std::move(matrix)),
      kernel_(kernel),
      first_row_is_ones_(matrix_.rows() > 0 &&
                         std::ranges::all_of(matrix_.row(0), [](uint8_t f) { return f == 1; })) {
  const size_t cells = size_t{matrix_.rows()} * matrix_.columns();
  if (cells == 0) return;
  if (kernel_ == MultiplyKernel::isal) {
    tables_.resize(cells * kTableBytesPerFactor);
    ec_init_tables(static_cast<int>(matrix_.columns()), static_cast<int>(matrix_.rows()),
                   matrix_.row(0).data(), tables_.data());
    return;
  }
  bit_matrices_.reserve(cells);
  for (unsigned c = 0; c < matrix_.columns(); ++c) {
    for (unsigned r = 0; r < matrix_.rows(); ++r) {
      bit_matrices_.push_back(gfni::bit_matrix(matrix_(r, c)));
    }
  }
}

// ISA-L writes neither to its tables nor to its inputs, but does not declare them const.
void Multiplier::apply(const uint8_t* const* inputs, uint8_t* const* outputs, size_t length) const {
  const unsigned rows = matrix_.rows();
  const unsigned columns = matrix_.columns();
  if (rows == 0 || columns == 0 || is_plain_xor()) {
    for (unsigned r = 0; r < rows; ++r) xor_sources(outputs[r], {inputs, columns}, length);
  } else if (kernel_ == MultiplyKernel::gfni) {
    gfni::apply({bit_matrices_.data(), rows, columns}, inputs, outputs, length);
  } else {
    ec_encode_data(isal_length(length), static_cast<int>(columns), static_cast<int>(rows),
                   const_cast<uint8_t*>(tables_.data()), const_cast<uint8_t**>(inputs),
                   const_cast<uint8_t**>(outputs));
  }
}

void Multiplier::accumulate(unsigned column, const uint8_t* input, uint8_t* const* outputs,
                            size_t length) const {
  const unsigned rows = matrix_.rows();
  if (is_plain_xor()) {
    xor_bytes(outputs[0], outputs[0], input, length);
  } else if (kernel_ == MultiplyKernel::gfni) {
    gfni::accumulate(bit_matrices_.data() + size_t{column} * rows, rows, input, outputs, length);
  } else {
    ec_encode_data_update(isal_length(length), static_cast<int>(matrix_.columns()),
                          static_cast<int>(rows), static_cast<int>(column),
                          const_cast<uint8_t*>(tables_.data()), const_cast<uint8_t*>(input),
                          const_cast<uint8_t**>(outputs));
  }
}

}  // namespace nmraid
