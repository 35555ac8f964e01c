// Checks the kernels against arithmetic that owes nothing to ISA-L or to vector instructions.

#include <algorithm>
#include <array>
#include <numeric>
#include <random>

#include "code/algebra/field.h"
#include "code/codes/xor_array.h"
#include "code/codes/xor_sweep.h"
#include "code/kernels/kernels.h"
#include "nmraid/code.h"

namespace nmraid {
namespace {

// Every kernel's widest loop twice, and then each of the loops that take what is left.
constexpr size_t kTrialLength = 1024 + 128 + 64 + 32 + 16 + 7;
// One slice of an XorSweep.
constexpr unsigned kSweepLength = 512;
// Kernels have a routine for each number of rows up to eight, and split more than that.
constexpr unsigned kMostTrialRows = 9;
constexpr unsigned kTrialColumns = 3;

constexpr uint8_t long_multiplication(unsigned a, unsigned b) {
  unsigned product = 0;
  for (; b != 0; b >>= 1) {
    if ((b & 1) != 0) product ^= a;
    a = a << 1 ^ (a >= 0x80 ? 0x11D : 0);
  }
  return static_cast<uint8_t>(product);
}

static_assert(long_multiplication(0x80, 2) == 0x1D && long_multiplication(0x8E, 2) == 1);

// The rows of a matrix serve as buffers.
std::vector<uint8_t*> buffers_of(Matrix& matrix) {
  std::vector<uint8_t*> buffers(matrix.rows());
  for (unsigned r = 0; r < matrix.rows(); ++r) buffers[r] = matrix.row(r).data();
  return buffers;
}

class Trial {
 public:
  Trial() {
    for (unsigned a = 0; a < field::kSize; ++a) {
      for (unsigned b = 0; b < field::kSize; ++b) products_(a, b) = long_multiplication(a, b);
    }
  }

  bool single_factors_are_right() const {
    for (unsigned a = 0; a < field::kSize; ++a) {
      const auto factor = static_cast<uint8_t>(a);
      if (a != 0 && products_(a, field::inverse(factor)) != 1) return false;
      std::array<uint8_t, field::kSize> scaled{};
      std::iota(scaled.begin(), scaled.end(), uint8_t{0});
      std::array<uint8_t, field::kSize> added{};
      field::add_scaled(added, scaled, factor);
      field::scale(scaled, factor);
      if (added != scaled || !std::ranges::equal(scaled, products_.row(a))) return false;
    }
    return true;
  }

  bool xor_is_right() {
    Matrix rows = noise(3, kTrialLength);
    Matrix expected = product(ones(3, 3), rows);
    const std::vector<uint8_t*> buffers = buffers_of(rows);
    // With a, b and c in the rows: a+b+c, b, c; then a+b+c, a+c, a+b; then a+b+c thrice.
    Matrix before = rows;
    xor_sources(buffers[0], std::array<const uint8_t*, 3>{buffers[0], buffers[1], buffers[2]},
                kTrialLength);
    xor_into(std::array{buffers[1], buffers[2]}, buffers[0], kTrialLength);
    const std::array steps = {XorStep{1, {1, 3}}, XorStep{2, {2, 4}}};
    const std::array operands = {buffers[0], buffers[1], buffers[2], before.row(1).data(),
                                 before.row(2).data()};
    xor_steps(steps, operands.data(), kTrialLength);
    return rows == expected;
  }

  // Each sweep encodes a row that passes the parity checks, and gets lost strips back from it.
  bool sweeps_are_right(unsigned prime, unsigned parities) {
    const XorArray array({CodeKind::xor_array, prime, parities});
    Matrix row = noise(array.elements(), kSweepLength);
    const auto sweep = [&](Matrix& elements, std::array<unsigned, 3> strips) {
      const std::span targets = std::span(strips).first(parities);
      for (unsigned strip : targets) {
        std::fill_n(elements.row(strip * array.depth()).data(), array.depth() * kSweepLength, 0);
      }
      return XorSweep(prime, prime, targets).run(buffers_of(elements), kSweepLength);
    };
    if (sweep(row, {prime, prime + 1, prime + 2}) == 0) return true;
    const Matrix checks = array.checks();
    if (product(checks, row) != Matrix(checks.rows(), kSweepLength)) return false;
    Matrix decoded = row;
    // Evenly spaced or not, which differ for three strips.
    sweep(decoded, {0, 1, 2});
    sweep(decoded, {1, 2, 4});
    return decoded == row;
  }

  bool multiplier_is_right() {
    Matrix every_factor(16, 16);
    std::iota(every_factor.row(0).data(), every_factor.row(0).data() + field::kSize, uint8_t{0});
    bool right = multiplies(every_factor);
    for (unsigned rows = 1; rows <= kMostTrialRows; ++rows) {
      Matrix factors = noise(rows, kTrialColumns);
      right = right && multiplies(factors);
      // A first row of ones takes another way.
      std::ranges::fill(factors.row(0), 1);
      right = right && multiplies(factors);
    }
    return right;
  }

 private:
  static Matrix ones(unsigned rows, unsigned columns) {
    Matrix matrix(rows, columns);
    for (unsigned r = 0; r < rows; ++r) std::ranges::fill(matrix.row(r), 1);
    return matrix;
  }

  Matrix noise(unsigned rows, unsigned columns) {
    Matrix matrix(rows, columns);
    for (unsigned r = 0; r < rows; ++r) {
      for (uint8_t& cell : matrix.row(r)) cell = static_cast<uint8_t>(random_() >> 8);
    }
    return matrix;
  }

  Matrix product(const Matrix& factors, const Matrix& inputs) const {
    Matrix outputs(factors.rows(), inputs.columns());
    for (unsigned r = 0; r < factors.rows(); ++r) {
      const std::span<uint8_t> output = outputs.row(r);
      for (unsigned c = 0; c < factors.columns(); ++c) {
        if (factors(r, c) == 0) continue;
        const std::span<const uint8_t> times = products_.row(factors(r, c));
        const std::span<const uint8_t> input = inputs.row(c);
        for (size_t at = 0; at < input.size(); ++at) output[at] ^= times[input[at]];
      }
    }
    return outputs;
  }

  // Both at once, as in encoding, and column by column, as in patching.
  bool multiplies(const Matrix& factors) {
    const Multiplier multiplier(factors);
    Matrix inputs = noise(factors.columns(), kTrialLength);
    Matrix outputs = noise(factors.rows(), kTrialLength);
    multiplier.apply(buffers_of(inputs).data(), buffers_of(outputs).data(), kTrialLength);
    if (outputs != product(factors, inputs)) return false;
    for (unsigned c = 0; c < factors.columns(); ++c) {
      multiplier.add(c, inputs.row(c).data(), buffers_of(outputs).data(), kTrialLength);
    }
    return outputs == Matrix(factors.rows(), kTrialLength);
  }

  Matrix products_{field::kSize, field::kSize};
  std::minstd_rand random_;
};

}  // namespace

std::optional<std::string> kernel_problem() {
  Trial trial;
  if (!trial.xor_is_right()) return "XOR gives wrong answers";
  for (unsigned prime : {5, 7}) {
    if (!trial.sweeps_are_right(prime, 2) || !trial.sweeps_are_right(prime, 3)) {
      return "the xor code's sweep gives wrong answers";
    }
  }
  if (!trial.single_factors_are_right()) return "ISA-L's arithmetic gives wrong answers";
  if (trial.multiplier_is_right()) return std::nullopt;
  return "multiplying with " + std::string(to_string(usable_multiply_kernels().back())) +
         " gives wrong answers";
}

}  // namespace nmraid
