// The generator matrices, the kernels and the pseudo-inverse.

#include <gtest/gtest.h>

#include <algorithm>

#include "code/kernels/kernels.h"
#include "nmraid/generators.h"
#include "nmraid/pseudo_inverse.h"
#include "unit/code/guarded.h"
#include "unit/code/reference.h"

namespace nmraid {
namespace {

using reference::Buffers;
using reference::Bytes;
using reference::Random;

TEST(Generators, ParityRowMatchesMannsTable) {
  const Matrix expected(4, 10, {1,   1,   1,   1,   1,   1,   1,   1,   1,   1,    //
                                191, 158, 109, 167, 62,  196, 100, 41,  234, 23,   //
                                168, 137, 145, 91,  242, 8,   31,  82,  33,  220,  //
                                101, 175, 183, 150, 108, 33,  54,  204, 71,  111});
  EXPECT_EQ(dispersal_with_parity_row(10, 4), expected);
  EXPECT_EQ(dispersal_with_parity_row(127, 1), Matrix(1, 127, Bytes(127, 1)));
}

TEST(Generators, EliminationAndInterpolationAgree) {
  const Matrix expected(4, 4, {27, 28, 18, 20, 28, 27, 20, 18, 18, 20, 27, 28, 20, 18, 28, 27});
  EXPECT_EQ(dispersal_by_elimination(4, 4), expected);
  EXPECT_EQ(dispersal_by_interpolation(4, 4), expected);
  for (unsigned data : {1, 2, 7, 100, 127, 255}) {
    EXPECT_EQ(dispersal_by_elimination(data, 256 - data),
              dispersal_by_interpolation(data, 256 - data));
  }
}

TEST(Generators, CauchyMatchesItsTable) {
  const Matrix by_strip(
      10, 4, {1,    1,    1,    1,    1,    0x93, 0x67, 0x3a, 1,    0x8a, 0x9c, 0xcb, 1,    0x49,
              0x97, 0x3c, 1,    0x5d, 0x7b, 0x30, 1,    0xa1, 0xbb, 0x33, 1,    0x67, 0xa6, 0xaf,
              1,    0x3a, 0xaf, 0x34, 1,    0x63, 0xf4, 0x10, 1,    0xb2, 0x53, 0x1e});
  EXPECT_EQ(normalised_cauchy(10, 4), by_strip.transposed());
}

TEST(Generators, RefuseWhatIsOutOfRange) {
  EXPECT_THROW(dispersal_with_parity_row(128, 1), std::invalid_argument);
  EXPECT_THROW(dispersal_by_elimination(0, 1), std::invalid_argument);
  EXPECT_THROW(normalised_cauchy(2, ~0U), std::invalid_argument);
  EXPECT_THROW(read_write_vandermonde(256, 2), std::invalid_argument);
}

TEST(Matrix, SolvesWithRowExchangesAndSeesSingularity) {
  EXPECT_EQ(solve(Matrix(2, 2, {0, 1, 2, 0}), Matrix(2, 1, {7, 6})), Matrix(2, 1, {3, 7}));
  EXPECT_FALSE(solve(Matrix(2, 2, {1, 2, 2, 4}), Matrix::identity(2)));
  EXPECT_THROW(solve(Matrix(2, 3), Matrix(2, 1)), std::invalid_argument);
  EXPECT_THROW(Matrix(2, 2, {1}), std::invalid_argument);
}

constexpr size_t kLengths[] = {1,   15,  16,  33,  63,  64,   65,   127, 128,
                               129, 255, 256, 511, 512, 1023, 4096, 4099};

TEST(Kernels, XorMatchesTheReference) {
  Random random;
  for (XorKernel kernel : usable_xor_kernels()) {
    for (size_t length : kLengths) {
      for (unsigned count : {1, 2, 3, 9}) {
        Buffers contents = random.buffers(count, length);
        Guarded buffers(contents);
        xor_sources(buffers.data()[count - 1], {buffers.data(), count}, length, kernel);
        contents.back() = reference::multiply(Matrix(1, count, Bytes(count, 1)), contents)[0];
        ASSERT_TRUE(buffers.holds(contents)) << int(kernel) << " " << length << " " << count;
      }
      Guarded target(random.buffers(1, length));
      xor_sources(target.data()[0], {}, length, kernel);
      ASSERT_TRUE(target.holds({Bytes(length)}));
    }
  }
}

Bytes sum_of(const Buffers& buffers) {
  const auto count = static_cast<unsigned>(buffers.size());
  return reference::multiply(Matrix(1, count, Bytes(count, 1)), buffers)[0];
}

TEST(Kernels, XorIntoManyMatchesTheReference) {
  Random random;
  for (XorKernel kernel : usable_xor_kernels()) {
    for (size_t length : kLengths) {
      for (unsigned count = 0; count <= 17; ++count) {
        Buffers contents = random.buffers(count + 1, length);
        Guarded buffers(contents, random.below(64));
        xor_into({buffers.data(), count}, buffers.data()[count], length, kernel);
        for (unsigned i = 0; i < count; ++i) contents[i] = sum_of({contents[i], contents[count]});
        ASSERT_TRUE(buffers.holds(contents)) << int(kernel) << " " << length << " " << count;
      }
    }
  }
}

TEST(Kernels, XorStepsMatchTheReference) {
  Random random;
  const std::vector<XorStep> steps = {{3, {0, 1, 2}}, {4, {3}}, {3, {1, 3}}, {0, {}}};
  for (XorKernel kernel : usable_xor_kernels()) {
    for (size_t length : kLengths) {
      const Buffers old = random.buffers(5, length);
      Guarded buffers(old);
      xor_steps(steps, buffers.data(), length, kernel);
      ASSERT_TRUE(buffers.holds({Bytes(length), old[1], old[2], sum_of({old[0], old[2]}),
                                 sum_of({old[0], old[1], old[2]})}))
          << int(kernel) << " " << length;
    }
  }
}

void check_multiplier(Random& random, MultiplyKernel kernel, const Matrix& matrix, size_t length) {
  SCOPED_TRACE(testing::Message() << to_string(kernel) << " " << matrix.rows() << "x"
                                  << matrix.columns() << " length " << length);
  const Multiplier multiplier(matrix, kernel);
  const Buffers contents = random.buffers(matrix.columns(), length);
  const Buffers expected = reference::multiply(matrix, contents);
  Guarded inputs(contents);
  Guarded outputs(random.buffers(matrix.rows(), length));
  multiplier.apply(inputs.data(), outputs.data(), length);
  EXPECT_TRUE(outputs.holds(expected));

  Guarded sums(Buffers(matrix.rows(), Bytes(length)));
  for (unsigned c = 0; c < matrix.columns(); ++c) {
    multiplier.add(c, inputs.data()[c], sums.data(), length);
  }
  EXPECT_TRUE(sums.holds(expected));
  EXPECT_TRUE(inputs.holds(contents));
}

TEST(Kernels, GiveTheKnownAnswers) {
  EXPECT_EQ(kernel_problem(), std::nullopt);
}

TEST(Kernels, MultiplicationMatchesTheReference) {
  Random random;
  Matrix every_factor(16, 16);
  for (unsigned f = 0; f < 256; ++f) every_factor(f / 16, f % 16) = static_cast<uint8_t>(f);
  for (MultiplyKernel kernel : usable_multiply_kernels()) {
    check_multiplier(random, kernel, every_factor, 4096);
    for (size_t length : kLengths) {
      for (unsigned rows = 1; rows <= 17; ++rows) {
        Matrix matrix = random.matrix(rows, 1 + random.below(11));
        check_multiplier(random, kernel, matrix, length);
        std::ranges::fill(matrix.row(0), 1);
        check_multiplier(random, kernel, matrix, length);
        // Rows whose sum is zeros and ones, as in decoding.
        for (unsigned c = 0; c < matrix.columns(); ++c) {
          matrix(0, c) = static_cast<uint8_t>(random.below(2));
          for (unsigned r = 1; r < rows; ++r) matrix(0, c) ^= matrix(r, c);
        }
        check_multiplier(random, kernel, matrix, length);
      }
    }
  }
}

// EVENODD with three data strips, as in section 7 of Hafner's paper.
Matrix hafners_example() {
  Bytes cells;
  for (char digit : std::string_view("1000001010"
                                     "0100000101"
                                     "0010001001"
                                     "0001000111"
                                     "0000101011"
                                     "0000010110")) {
    cells.push_back(digit == '1');
  }
  return {6, 10, cells};
}

std::vector<unsigned> recoverable(const PseudoInverse& inverse) {
  std::vector<unsigned> result;
  for (unsigned e = 0; e < inverse.elements(); ++e) {
    if (inverse.is_lost(e) && inverse.formula(e)) result.push_back(e);
  }
  return result;
}

TEST(PseudoInverse, FollowsHafnersExample) {
  EXPECT_EQ(hafners_example(), reference::generator({CodeKind::xor_array, 3, 2}));
  PseudoInverse inverse(hafners_example());
  for (unsigned e : {0, 1, 4}) inverse.lose(e);
  EXPECT_EQ(recoverable(inverse), (std::vector<unsigned>{0, 1, 4}));
  inverse.shorten();
  EXPECT_LE(inverse.formula(4)->terms.size(), 4U);
  inverse.lose(2);
  EXPECT_EQ(recoverable(inverse), (std::vector<unsigned>{0, 1, 2, 4}));
  inverse.lose(3);
  EXPECT_EQ(recoverable(inverse), std::vector<unsigned>{0});
  inverse.restore(1);
  EXPECT_EQ(recoverable(inverse), (std::vector<unsigned>{0, 2, 3, 4}));
  EXPECT_THROW(inverse.lose(10), std::out_of_range);
}

// Whether the formula reads only known elements, and holds for every message.
bool is_valid(const Formula& formula, const Matrix& generator, const ElementSet& known) {
  for (unsigned r = 0; r < generator.rows(); ++r) {
    uint8_t sum = 0;
    for (const auto& [element, factor] : formula.terms) {
      if (!known[element]) return false;
      sum ^= reference::multiply(factor, generator(r, element));
    }
    if (sum != generator(r, formula.target)) return false;
  }
  return true;
}

void check_verdicts(const PseudoInverse& inverse, const Matrix& generator,
                    const ElementSet& known) {
  const ElementSet determined = reference::determined(generator, known);
  for (unsigned e = 0; e < known.size(); ++e) {
    const auto formula = inverse.formula(e);
    ASSERT_EQ(formula.has_value(), determined[e]) << "element " << e;
    ASSERT_TRUE(!formula || is_valid(*formula, generator, known)) << "element " << e;
  }
}

TEST(PseudoInverse, AgreesWithRankOnEveryPattern) {
  Random random;
  for (const Matrix& generator : {hafners_example(), random.matrix(5, 10), random.matrix(7, 11, 2),
                                  reference::generator({CodeKind::xor_array, 3, 3})}) {
    // A Gray code reaches every pattern by one loss or one reverse step.
    PseudoInverse inverse(generator);
    ElementSet known(generator.columns(), true);
    for (unsigned step = 1; step < 1U << known.size(); ++step) {
      const unsigned e = std::countr_zero(step);
      known[e].flip();
      known[e] ? inverse.restore(e) : inverse.lose(e);
      if (step % 3 == 0) inverse.shorten();
      ASSERT_NO_FATAL_FAILURE(check_verdicts(inverse, generator, known)) << "step " << step;
    }
  }
}

void check_reconstruction(const PseudoInverse& inverse, const Matrix& generator,
                          const ElementSet& known, const std::vector<unsigned>& wanted) {
  const ElementSet determined = reference::determined(generator, known);
  for (auto how : {Reconstruction::direct, Reconstruction::recursive, Reconstruction::hybrid}) {
    ElementSet have = known;
    for (const Formula& formula : inverse.reconstruct(wanted, how)) {
      ASSERT_TRUE(is_valid(formula, generator, how == Reconstruction::direct ? known : have));
      ASSERT_TRUE(how == Reconstruction::recursive || std::ranges::count(wanted, formula.target));
      have[formula.target] = true;
    }
    for (unsigned e : wanted) ASSERT_EQ(have[e], determined[e]);
  }
}

TEST(PseudoInverse, AgreesWithRankOnSamplesOfAnyGenerator) {
  Random random;
  for (unsigned trial = 0; trial < 300; ++trial) {
    const unsigned columns = 2 + random.below(50);
    // Sparse, with dependent rows and zero columns among them.
    Matrix generator = random.matrix(1 + random.below(30), columns, trial % 2 ? 2 : 256);
    for (unsigned r = 0; r < generator.rows(); ++r) {
      for (uint8_t& cell : generator.row(r)) cell = random.below(4) == 0 ? cell : 0;
    }
    PseudoInverse inverse(generator);
    ElementSet known(columns, true);
    for (unsigned e : random.choose(random.below(columns + 1), columns)) {
      inverse.lose(e);
      known[e] = false;
    }
    inverse.shorten();
    ASSERT_NO_FATAL_FAILURE(check_verdicts(inverse, generator, known));
    ASSERT_NO_FATAL_FAILURE(
        check_reconstruction(inverse, generator, known, random.choose(columns / 2, columns)));
  }
}

TEST(PseudoInverse, ShortensWithTheNullSpace) {
  // Both checks are long, and their sum, with a factor, says that element 0 is element 5.
  PseudoInverse inverse =
      PseudoInverse::from_checks(Matrix(2, 6, {1, 2, 2, 2, 2, 3, 0, 1, 1, 1, 1, 1}));
  inverse.lose(0);
  EXPECT_EQ(inverse.formula(0)->terms.size(), 5U);
  inverse.shorten();
  EXPECT_EQ(inverse.formula(0)->terms, (std::vector<Formula::Term>{{5, 1}}));
}

TEST(PseudoInverse, HybridBeatsDirectAndRecursiveOnHalfAStrip) {
  const PseudoInverse intact(reference::generator({CodeKind::xor_array, 11, 2}));
  PseudoInverse inverse = intact;
  for (unsigned i = 0; i < 10; ++i) {
    inverse.lose(20 + i);
    inverse.lose(70 + i);
  }
  const auto cost = [&](Reconstruction how) {
    size_t operands = 0;
    for (const Formula& formula : inverse.reconstruct(std::vector{20U, 21U, 22U, 23U, 24U}, how)) {
      operands += formula.terms.size() + 1;
    }
    return operands;
  };
  EXPECT_LT(cost(Reconstruction::hybrid), cost(Reconstruction::direct));
  EXPECT_LT(cost(Reconstruction::hybrid), cost(Reconstruction::recursive));
}

}  // namespace
}  // namespace nmraid
