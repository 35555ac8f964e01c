#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>
#include <vector>

#include "code/kernels/gfni.h"
#include "code/kernels/shuffle.h"
#include "nmraid/matrix.h"

// The loops over bulk data. All take any length and any alignment.
namespace nmraid {

enum class XorKernel : uint8_t { baseline, avx2, avx512 };
enum class MultiplyKernel : uint8_t { isal, gfni, shuffle };

// The kernels that this processor can run, the fastest last.
const std::vector<XorKernel>& usable_xor_kernels();
const std::vector<MultiplyKernel>& usable_multiply_kernels();
XorKernel fastest_xor_kernel();
std::string_view to_string(MultiplyKernel kernel);

using Sources = std::span<const uint8_t* const>;
using Targets = std::span<uint8_t* const>;

// target = the XOR of the sources, of which it may be one. With no sources, zeros.
void xor_sources(uint8_t* target, Sources sources, size_t length,
                 XorKernel kernel = fastest_xor_kernel());

// Each target ^= source. No two of the buffers may overlap.
void xor_into(Targets targets, const uint8_t* source, size_t length,
              XorKernel kernel = fastest_xor_kernel());

// target = the XOR of the sources, of which it may be one. All are numbers of buffers.
struct XorStep {
  unsigned target = 0;
  std::vector<unsigned> sources;
};

// The steps in their order. On short buffers, a call for each would cost much of the time.
void xor_steps(std::span<const XorStep> steps, uint8_t* const* buffers, size_t length,
               XorKernel kernel = fastest_xor_kernel());

// A matrix, prepared for multiplying buffers: one input for each column, one output for each row.
class Multiplier {
 public:
  explicit Multiplier(Matrix matrix, MultiplyKernel kernel = usable_multiply_kernels().back());

  const Matrix& matrix() const { return matrix_; }
  size_t memory() const {
    return tables_.size() + later_rows_tables_.size() + bit_matrices_.size() * sizeof(uint64_t) +
           half_tables_.size() * sizeof(shuffle::Table);
  }

  // outputs = matrix * inputs. No output may overlap an input.
  void apply(const uint8_t* const* inputs, uint8_t* const* outputs, size_t length) const;
  // outputs += one column of the matrix * input. No two of the buffers may overlap.
  void add(unsigned column, const uint8_t* input, uint8_t* const* outputs, size_t length) const {
    if (!add_with_gfni_) return add_without_gfni(column, input, outputs, length);
    const unsigned rows = matrix_.rows();
    add_with_gfni_(bit_matrices_.data() + size_t{column} * rows, input, outputs, length, rows);
  }

 private:
  // How the first output is had without multiplying. In encoding it is the XOR of the data. In
  // decoding with that parity, it is the XOR of the parity and all other data, old or new.
  struct XorRow {
    std::vector<unsigned> inputs;
    bool with_other_outputs;
  };

  static std::optional<XorRow> find_xor_row(const Matrix& matrix);
  void apply_xor_row(const uint8_t* const* inputs, uint8_t* const* outputs, size_t length) const;
  void add_without_gfni(unsigned column, const uint8_t* input, uint8_t* const* outputs,
                        size_t length) const;

  Matrix matrix_;
  MultiplyKernel kernel_;
  std::optional<XorRow> xor_row_;
  // Only the chosen kernel's form of the factors is filled.
  std::vector<uint8_t> tables_;
  // For all rows but the XOR row.
  std::vector<uint8_t> later_rows_tables_;
  std::vector<uint64_t> bit_matrices_;
  gfni::AddColumn add_with_gfni_ = nullptr;
  std::vector<shuffle::Table> half_tables_;
};

}  // namespace nmraid
