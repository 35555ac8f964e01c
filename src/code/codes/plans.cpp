#include "code/codes/plans.h"

#include <algorithm>
#include <array>
#include <iterator>
#include <stdexcept>
#include <utility>

#include "code/algebra/ranges.h"
#include "code/kernels/kernels.h"

namespace nmraid {
namespace {

class MatrixPlan final : public ListedPlan {
 public:
  MatrixPlan(const Matrix& factors, std::vector<unsigned> inputs, std::vector<unsigned> outputs,
             std::span<const unsigned> wanted)
      : ListedPlan(std::move(inputs), std::move(outputs), wanted), multiplier_(factors) {}

  void run(Row row, size_t length) const override {
    std::array<const uint8_t*, kMaxWidth> sources;
    // An rw code has data elements besides its strips.
    std::array<uint8_t*, 2 * kMaxWidth> targets;
    const auto buffer = [row](unsigned element) { return row[element]; };
    std::ranges::transform(inputs(), sources.begin(), buffer);
    std::ranges::transform(outputs(), targets.begin(), buffer);
    multiplier_.apply(sources.data(), targets.data(), length);
  }

  size_t memory() const override { return ListedPlan::memory() + multiplier_.memory(); }

 private:
  Multiplier multiplier_;
};

class XorPlan final : public ListedPlan {
 public:
  XorPlan(XorSchedule schedule, std::span<const unsigned> wanted, XorSweep sweep)
      : ListedPlan(schedule.inputs(), schedule.outputs(), wanted),
        schedule_(std::move(schedule)),
        sweep_(sweep) {}

  void run(Row row, size_t length) const override {
    schedule_.run(row, sweep_.run(row, length), length);
  }
  size_t memory() const override { return ListedPlan::memory() + schedule_.memory(); }

 private:
  XorSchedule schedule_;
  XorSweep sweep_;
};

}  // namespace

ListedPlan::ListedPlan(std::vector<unsigned> inputs, std::vector<unsigned> outputs,
                       std::span<const unsigned> wanted)
    : inputs_(std::move(inputs)), outputs_(std::move(outputs)) {
  std::ranges::set_difference(wanted, outputs_, std::back_inserter(unsolved_));
}

size_t ListedPlan::memory() const {
  return (inputs_.size() + outputs_.size() + unsolved_.size()) * sizeof(unsigned);
}

std::shared_ptr<const ListedPlan> matrix_plan(const Matrix& factors, std::vector<unsigned> inputs,
                                              std::vector<unsigned> outputs,
                                              std::span<const unsigned> wanted) {
  if (inputs.size() > kMaxWidth || outputs.size() > 2 * kMaxWidth) {
    throw std::logic_error("a plan has more elements than any code");
  }
  return std::make_shared<MatrixPlan>(factors, std::move(inputs), std::move(outputs), wanted);
}

std::shared_ptr<const ListedPlan> matrix_plan(std::span<const Formula> formulas,
                                              std::span<const unsigned> wanted) {
  ElementSet read(2 * kMaxWidth);
  std::vector<unsigned> outputs;
  Matrix factors(static_cast<unsigned>(formulas.size()), 2 * kMaxWidth);
  for (const Formula& formula : formulas) {
    for (const Formula::Term& term : formula.terms) {
      read.at(term.element) = true;
      factors(static_cast<unsigned>(outputs.size()), term.element) = term.factor;
    }
    outputs.push_back(formula.target);
  }
  const std::vector<unsigned> inputs = list_elements(read);
  return matrix_plan(factors.select_columns(inputs), inputs, std::move(outputs), wanted);
}

std::shared_ptr<const ListedPlan> xor_plan(XorSchedule schedule, std::span<const unsigned> wanted,
                                           XorSweep sweep) {
  return std::make_shared<XorPlan>(std::move(schedule), wanted, sweep);
}

std::vector<unsigned> list_elements(const ElementSet& set, bool value) {
  std::vector<unsigned> result;
  for (unsigned element = 0; element < set.size(); ++element) {
    if (set[element] == value) result.push_back(element);
  }
  return result;
}

}  // namespace nmraid
