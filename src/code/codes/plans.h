#pragma once

#include <cstddef>
#include <memory>
#include <span>
#include <vector>

#include "code/codes/xor_sweep.h"
#include "code/kernels/xor_schedule.h"
#include "nmraid/code.h"
#include "nmraid/matrix.h"
#include "nmraid/pseudo_inverse.h"

namespace nmraid {

// What the two kinds of plan share.
class ListedPlan : public Plan {
 public:
  const std::vector<unsigned>& inputs() const final { return inputs_; }
  const std::vector<unsigned>& outputs() const final { return outputs_; }
  const std::vector<unsigned>& unsolved() const final { return unsolved_; }

  // Roughly how many bytes the plan holds.
  virtual size_t memory() const;

 protected:
  // `wanted` is ascending, and includes the outputs.
  ListedPlan(std::vector<unsigned> inputs, std::vector<unsigned> outputs,
             std::span<const unsigned> wanted);

 private:
  std::vector<unsigned> inputs_;
  std::vector<unsigned> outputs_;
  std::vector<unsigned> unsolved_;
};

// outputs = factors * inputs. All three lists are ascending.
std::shared_ptr<const ListedPlan> matrix_plan(const Matrix& factors, std::vector<unsigned> inputs,
                                              std::vector<unsigned> outputs,
                                              std::span<const unsigned> wanted);
// The same from direct formulas, by ascending target.
std::shared_ptr<const ListedPlan> matrix_plan(std::span<const Formula> formulas,
                                              std::span<const unsigned> wanted);

// The sweep has the same outputs as the schedule, which does the bytes that the sweep leaves.
std::shared_ptr<const ListedPlan> xor_plan(XorSchedule schedule, std::span<const unsigned> wanted,
                                           XorSweep sweep = {});

// The numbers of the elements whose flag is `value`, ascending.
std::vector<unsigned> list_elements(const ElementSet& set, bool value = true);

}  // namespace nmraid
