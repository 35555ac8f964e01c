// The xor code on elements that are long enough for its sweeps.

#include "code/codes/xor_sweep.h"

#include <gtest/gtest.h>

#include <algorithm>
#include <bit>

#include "code/kernels/kernels.h"
#include "unit/code/guarded.h"
#include "unit/code/reference.h"

namespace nmraid {
namespace {

// The elements of the strips that have a bit in `strips`.
ElementSet elements_of(const Code& code, unsigned strips) {
  ElementSet set(code.elements());
  for (unsigned e = 0; e < set.size(); ++e) set[e] = (strips >> e / code.depth() & 1) != 0;
  return set;
}

// Only the elements that the plan lists are there to be touched.
bool restores(const Code& code, const reference::Buffers& word, unsigned lost, unsigned wanted,
              reference::Random& random) {
  const auto plan = code.plan(elements_of(code, ~lost), elements_of(code, wanted));
  reference::Buffers damaged = word;
  for (unsigned e : plan->outputs()) damaged[e] = random.bytes(word[e].size());
  Guarded buffers(damaged, random.below(64));
  std::vector<uint8_t*> row(word.size());
  for (unsigned e : plan->inputs()) row[e] = buffers.data()[e];
  for (unsigned e : plan->outputs()) row[e] = buffers.data()[e];
  plan->run(row, word[0].size());
  return plan->unsolved().empty() && buffers.holds(word);
}

std::vector<Shape> shapes_around_the_sweeps() {
  std::vector<Shape> shapes;
  for (unsigned data = 3; data <= 8; ++data) {
    for (unsigned parity : {2, 3}) shapes.push_back({CodeKind::xor_array, data, parity});
  }
  return shapes;
}

TEST(XorSweep, EncodesAndDecodesAtAnyLengthAndAlignment) {
  reference::Random random;
  for (const Shape& shape : shapes_around_the_sweeps()) {
    const auto code = Code::get(shape);
    for (size_t length : {511, 512, 513, 1024, 1600, 4096}) {
      SCOPED_TRACE(to_string(shape) + ", length " + std::to_string(length));
      const reference::Buffers word = random.word(reference::generator(shape), length);
      reference::Buffers data = word;
      for (unsigned e = code->data_elements(); e < data.size(); ++e) data[e] = random.bytes(length);
      Guarded buffers(data, random.below(64));
      code->encode({buffers.data(), word.size()}, length);
      ASSERT_TRUE(buffers.holds(word));

      unsigned lost = 0;
      for (unsigned strip : random.choose(shape.parity, shape.data)) lost |= 1U << strip;
      ASSERT_TRUE(restores(*code, word, lost, lost, random)) << lost;
    }
  }
}

TEST(XorSweep, RestoresAnyOfAnyLostStrips) {
  reference::Random random;
  for (const Shape& shape : shapes_around_the_sweeps()) {
    const auto code = Code::get(shape);
    const reference::Buffers word = random.word(reference::generator(shape), 1024 + 9);
    for (unsigned lost = 1; lost < 1U << shape.width(); ++lost) {
      if (std::popcount(lost) > static_cast<int>(shape.parity)) continue;
      for (unsigned wanted = lost; wanted != 0; wanted = (wanted - 1) & lost) {
        ASSERT_TRUE(restores(*code, word, lost, wanted, random))
            << to_string(shape) << ", lost " << lost << ", wanted " << wanted;
      }
    }
  }
}

TEST(XorSweep, DoesAWholeBlockWhereItCanRun) {
  reference::Buffers buffers(60, reference::Bytes(4096));
  const std::vector<uint8_t*> row = reference::pointers(buffers);
  const size_t expected = fastest_xor_kernel() == XorKernel::avx512 ? 4096 : 0;
  EXPECT_EQ(XorSweep(7, 7, std::array{7U, 8U, 9U}).run(row, 4096), expected);
  EXPECT_EQ(XorSweep(4, 5, std::array{0U, 3U}).run(row, 4096), expected);
  EXPECT_EQ(XorSweep().run(row, 4096), 0U);
}

}  // namespace
}  // namespace nmraid
