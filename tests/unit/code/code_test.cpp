// Shapes, encoding, patching and plans, for every code.

#include <gtest/gtest.h>

#include <algorithm>
#include <atomic>
#include <thread>

#include "code/codes/plan_cache.h"
#include "code/codes/xor_array.h"
#include "unit/code/reference.h"

namespace nmraid {
namespace {

using enum CodeKind;
using reference::Buffers;
using reference::Bytes;
using reference::pointers;
using reference::Random;

TEST(Shape, NamesRoundTrip) {
  for (CodeKind kind : {rs, cauchy, xor_array, rw}) {
    EXPECT_EQ(parse_code_kind(to_string(kind)), kind);
  }
  EXPECT_FALSE(parse_code_kind("RS"));
  EXPECT_EQ(to_string(Shape{xor_array, 4, 2}), "xor 4+2");
  EXPECT_EQ(to_string(Shape{rw, 4, 2, 1}), "rw 4+2 slack 1");
}

TEST(Shape, RefusesWhatNoCodeHas) {
  for (const Shape& shape : std::vector<Shape>{{rs, 0, 1},
                                               {rs, 4, 0},
                                               {rs, 128, 1},
                                               {rs, 1, 130},
                                               {rs, 4, 2, 1},
                                               {cauchy, 200, 57},
                                               {cauchy, ~0U, 2},
                                               {xor_array, 4, 4},
                                               {xor_array, 128, 1},
                                               {rw, 4, 1, 1},
                                               {rw, 4, 2, 0},
                                               {rw, 4, 3, 2},
                                               {rw, 4, 2, 1U << 31},
                                               {rw, 250, 6, 1},
                                               {static_cast<CodeKind>(9), 4, 2}}) {
    EXPECT_TRUE(shape_problem(shape)) << to_string(shape);
    EXPECT_THROW(Code::get(shape), std::invalid_argument);
  }
  EXPECT_EQ(shape_problem({rs, 4, 0}), "the rs code takes 1 to 129 parity strips, not 0");
}

// A random row made by the reference, on which plans are tried.
class Trial {
 public:
  Trial(const Shape& shape, Random& random, size_t length = 70)
      : code(Code::get(shape)),
        generator(reference::generator(shape)),
        word(random.word(generator, length)) {}

  ElementSet without_strips(const std::vector<unsigned>& strips) const {
    ElementSet known(code->elements());
    for (unsigned e = 0; e < code->stored_elements(); ++e) {
      known[e] = std::ranges::count(strips, e / code->depth()) == 0;
    }
    return known;
  }

  // The plan must agree with the rank on every wanted element, and touch only what it lists.
  testing::AssertionResult recovers(const ElementSet& known, const ElementSet& wanted) const {
    const auto failure = [&](const char* what) {
      return testing::AssertionFailure() << to_string(code->shape()) << ": " << what << ", without "
                                         << testing::PrintToString(list_elements(known, false));
    };
    const ElementSet determined = reference::determined(generator, known);
    std::vector<unsigned> solved;
    std::vector<unsigned> unsolved;
    for (unsigned e : list_elements(wanted)) {
      if (!known[e]) (determined[e] ? solved : unsolved).push_back(e);
    }
    const auto plan = code->plan(known, wanted);
    if (plan->outputs() != solved || plan->unsolved() != unsolved) return failure("wrong verdict");
    if (!std::ranges::includes(list_elements(known), plan->inputs())) return failure("bad input");

    Buffers buffers = word;
    std::vector<uint8_t*> row(buffers.size());
    for (unsigned e : plan->inputs()) row[e] = buffers[e].data();
    for (unsigned e : plan->outputs()) {
      row[e] = buffers[e].data();
      std::ranges::fill(buffers[e], 0xEE);
    }
    plan->run(row, word[0].size());
    return buffers == word ? testing::AssertionSuccess() : failure("wrong bytes");
  }

  ElementSet all() const { return ElementSet(code->elements(), true); }

  ElementSet some(Random& random) const {
    ElementSet set(code->elements());
    for (unsigned e : random.choose(1 + random.below(set.size()), code->elements())) set[e] = true;
    return set;
  }

  std::shared_ptr<const Code> code;
  Matrix generator;
  Buffers word;
};

std::vector<Shape> systematic_shapes() {
  std::vector<Shape> shapes = {
      {rs, 127, 129}, {cauchy, 255, 1}, {cauchy, 1, 255}, {cauchy, 99, 157}};
  for (CodeKind kind : {rs, cauchy, xor_array}) {
    for (unsigned data : {1, 2, 3, 4, 5, 8, 13, 24}) {
      for (unsigned parity : {1, 2, 3}) shapes.push_back({kind, data, parity});
    }
  }
  return shapes;
}

TEST(Code, EncodesByItsDefinition) {
  Random random;
  for (const Shape& shape : systematic_shapes()) {
    const size_t length = shape.data < 6 ? 8200 : 70;
    const Trial trial(shape, random, length);
    const Code& code = *trial.code;
    ASSERT_EQ(code.elements(), trial.word.size());
    Buffers buffers = trial.word;
    for (unsigned p = code.data_elements(); p < code.elements(); ++p) {
      buffers[p] = random.bytes(length);
      for (unsigned d = 0; d < code.data_elements(); ++d) {
        ASSERT_EQ(code.coefficient(p, d), trial.generator(d, p)) << to_string(shape);
      }
    }
    code.encode(pointers(buffers), length);
    ASSERT_TRUE(buffers == trial.word) << to_string(shape);
  }
}

TEST(Code, PatchesOnlyTheParityThatDependsOnTheElement) {
  Random random;
  for (const Shape& shape : systematic_shapes()) {
    const Trial trial(shape, random);
    const Code& code = *trial.code;
    const Buffers next = random.word(trial.generator, 70);
    Buffers buffers = trial.word;
    for (unsigned d = 0; d < code.data_elements(); ++d) {
      std::vector<uint8_t*> row(code.elements());
      for (unsigned p = code.data_elements(); p < code.elements(); ++p) {
        if (trial.generator(d, p) != 0) row[p] = buffers[p].data();
      }
      xor_bytes(buffers[d].data(), buffers[d].data(), next[d].data(), 70);
      code.patch(d, buffers[d].data(), row, 70);
      buffers[d] = next[d];
    }
    ASSERT_TRUE(buffers == next) << to_string(shape);
  }
}

TEST(Plan, SolvesEveryPatternOfSmallShapes) {
  Random random;
  for (const Shape& shape : std::vector<Shape>{{rs, 1, 1},
                                               {rs, 4, 2},
                                               {rs, 6, 5},
                                               {cauchy, 1, 3},
                                               {cauchy, 5, 5},
                                               {xor_array, 1, 3},
                                               {xor_array, 2, 1},
                                               {xor_array, 3, 2},
                                               {xor_array, 3, 3},
                                               {rw, 1, 2, 1},
                                               {rw, 4, 2, 1},
                                               {rw, 3, 5, 2}}) {
    const Trial trial(shape, random);
    ElementSet known(trial.code->elements());
    for (unsigned pattern = 0; pattern < 1U << known.size(); ++pattern) {
      for (unsigned e = 0; e < known.size(); ++e) known[e] = pattern >> e & 1;
      ASSERT_TRUE(trial.recovers(known, trial.all()));
      ASSERT_TRUE(trial.recovers(known, trial.some(random)));
    }
  }
}

void check_strip_loss(const Trial& trial, const std::vector<unsigned>& strips, Random& random) {
  const ElementSet known = trial.without_strips(strips);
  const bool tolerated = strips.size() <= trial.code->shape().tolerance();
  ASSERT_EQ(trial.code->plan(known, trial.all())->unsolved().empty(), tolerated);
  ASSERT_TRUE(trial.recovers(known, trial.all()));
  ASSERT_TRUE(trial.recovers(known, trial.some(random)));
}

TEST(Plan, SurvivesEveryToleratedLossOfStrips) {
  Random random;
  for (const Shape& shape : std::vector<Shape>{{rs, 10, 4},
                                               {cauchy, 10, 4},
                                               {rw, 8, 4, 1},
                                               {xor_array, 4, 3},
                                               {xor_array, 5, 2},
                                               {xor_array, 5, 3},
                                               {xor_array, 7, 3},
                                               {xor_array, 11, 2},
                                               {xor_array, 11, 3}}) {
    const Trial trial(shape, random);
    for (unsigned pattern = 0; pattern < 1U << shape.width(); ++pattern) {
      std::vector<unsigned> strips;
      for (unsigned s = 0; s < shape.width(); ++s) {
        if (pattern >> s & 1) strips.push_back(s);
      }
      if (strips.size() > shape.tolerance()) continue;
      ASSERT_NO_FATAL_FAILURE(check_strip_loss(trial, strips, random));
    }
  }
}

TEST(Plan, DecodesXorElementsOfSeveralSlices) {
  Random random;
  const Trial trial({xor_array, 7, 3}, random, 4096 + 1024 + 531);
  for (const auto& strips : std::vector<std::vector<unsigned>>{
           {3}, {1, 5}, {1, 5, 7}, {1, 5, 8}, {0, 4, 6}, {2, 7, 8}}) {
    ASSERT_NO_FATAL_FAILURE(check_strip_loss(trial, strips, random));
  }
}

TEST(Plan, SolvesSamplesOfLargeShapes) {
  Random random;
  for (const Shape& shape : std::vector<Shape>{{rs, 127, 129},
                                               {rs, 127, 3},
                                               {rs, 2, 129},
                                               {cauchy, 128, 128},
                                               {cauchy, 250, 6},
                                               {xor_array, 23, 3},
                                               {rw, 127, 128, 40},
                                               {rw, 253, 2, 1},
                                               {rw, 1, 254, 127}}) {
    const Trial trial(shape, random);
    const unsigned most = shape.tolerance();
    for (unsigned count : {most, most, most + 1, 1 + random.below(most), 1 + random.below(most)}) {
      ASSERT_NO_FATAL_FAILURE(check_strip_loss(trial, random.choose(count, shape.width()), random));
    }
  }
}

TEST(Plan, PatchesAndDecodesTheWidestXorShape) {
  Random random;
  const auto code = Code::get({xor_array, 127, 3});
  Buffers word = random.buffers(code->elements(), 16);
  code->encode(pointers(word), 16);
  ElementSet known(code->elements(), true);
  // The last element of strip 1 lies on the unstored diagonal of parity 1.
  const Bytes delta = random.bytes(16);
  xor_bytes(word[251].data(), word[251].data(), delta.data(), 16);
  code->patch(251, delta.data(), pointers(word), 16);
  Buffers buffers = word;
  for (unsigned strip : random.choose(3, 127)) {
    for (unsigned e = strip * 126; e < (strip + 1) * 126; ++e) {
      known[e] = false;
      buffers[e] = random.bytes(16);
    }
  }
  code->plan(known, ElementSet(known.size(), true))->run(pointers(buffers), 16);
  EXPECT_TRUE(buffers == word);
}

TEST(Plan, SolvesScatteredLossAsFarAsTheRankAllows) {
  Random random;
  for (const Shape& shape : std::vector<Shape>{
           {xor_array, 4, 2}, {xor_array, 7, 1}, {xor_array, 7, 3}, {xor_array, 13, 3}}) {
    const Trial trial(shape, random);
    for (unsigned sample = 0; sample < 100; ++sample) {
      ElementSet known =
          trial.without_strips(random.choose(random.below(shape.parity + 1), shape.width()));
      const unsigned count = 1 + random.below(2 * trial.code->depth());
      for (unsigned e : random.choose(count, trial.code->elements())) known[e] = false;
      ASSERT_TRUE(trial.recovers(known, sample % 2 ? trial.all() : trial.some(random)));
    }
  }
}

TEST(Plan, ReadsFewElementsAndDataFirst) {
  const auto inputs = [](const Shape& shape, const std::vector<unsigned>& lost) {
    const auto code = Code::get(shape);
    ElementSet known(code->elements(), true);
    ElementSet wanted(code->elements());
    for (unsigned e : lost) known[e] = false;
    wanted[lost[0]] = true;
    return code->plan(known, wanted)->inputs();
  };
  using List = std::vector<unsigned>;
  EXPECT_EQ(inputs({rs, 4, 3}, {1}), (List{0, 2, 3, 4}));
  EXPECT_EQ(inputs({rs, 4, 3}, {6}), (List{0, 1, 2, 3}));
  EXPECT_EQ(inputs({xor_array, 4, 3}, {5}), (List{1, 9, 13, 17}));
  EXPECT_EQ(inputs({xor_array, 4, 3}, {5, 4, 6, 7}), (List{1, 9, 13, 17}));
  EXPECT_EQ(inputs({rw, 2, 4, 1}, {6, 7, 1}), (List{0, 2, 3}));
}

TEST(Plan, WritesRwAroundAnyStripsThatAreAway) {
  Random random;
  const Trial trial({rw, 4, 5, 2}, random);
  for (unsigned sample = 0; sample < 40; ++sample) {
    ElementSet known(trial.code->elements(), true);
    for (unsigned strip : random.choose(7, 9)) known[strip] = false;
    ASSERT_TRUE(trial.code->plan(known, trial.all())->unsolved().empty());
    ASSERT_TRUE(trial.recovers(known, trial.all()));
  }
}

TEST(Plan, DecodesThreeXorStripsAtLittleMoreThanTheCostOfEncoding) {
  const XorArray array({xor_array, 17, 3});
  const std::vector<unsigned> all = list_elements(ElementSet(array.elements(), true));
  const XorSchedule decoder(array.solve_strips(std::vector{2U, 7U, 13U}), all, array.elements());
  // Feng's count.
  EXPECT_LE(decoder.xors(), 3 * 16 * 17 + 9 * 17);
}

TEST(Code, RefusesMisuse) {
  const auto code = Code::get({rs, 4, 2});
  EXPECT_THROW(code->plan(ElementSet(5), ElementSet(6)), std::invalid_argument);
  EXPECT_THROW(code->coefficient(3, 0), std::out_of_range);
  EXPECT_THROW(code->patch(4, nullptr, {}, 0), std::out_of_range);
  EXPECT_THROW(Code::get({rw, 4, 2, 1})->encode({}, 0), std::logic_error);
}

TEST(PlanCache, ReturnsTheSameCodeAndPlan) {
  const auto code = Code::get({rs, 2, 1});
  EXPECT_EQ(code, Code::get({rs, 2, 1}));
  const ElementSet known = {false, true, true};
  const ElementSet wanted = {true, false, false};
  const auto plan = code->plan(known, wanted);
  EXPECT_EQ(plan, code->plan(known, wanted));
}

TEST(PlanCache, DropsTheLeastRecentlyUsed) {
  PlanCache cache(10'000);
  const auto plan = matrix_plan({}, {});
  const ElementSet wanted(100);
  const auto first = [](unsigned count) {
    ElementSet set(100);
    std::fill_n(set.begin(), count, true);
    return set;
  };
  for (unsigned size = 1; size < 100; ++size) {
    cache.insert(first(size), wanted, plan);
    ASSERT_TRUE(cache.find(first(1), wanted));
  }
  EXPECT_FALSE(cache.find(first(2), wanted));
  EXPECT_TRUE(cache.find(first(99), wanted));
  EXPECT_LT(plan.use_count(), 20);
}

TEST(PlanCache, IsSharedByThreads) {
  Random random;
  const Trial trial({xor_array, 5, 3}, random);
  std::atomic<unsigned> failures = 0;
  const auto work = [&](Random own) {
    for (unsigned sample = 0; sample < 100; ++sample) {
      failures += !trial.recovers(trial.without_strips(own.choose(3, 8)), trial.all());
    }
  };
  std::thread other(work, random);
  work(random);
  other.join();
  EXPECT_EQ(failures, 0U);
}

}  // namespace
}  // namespace nmraid
