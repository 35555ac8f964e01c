#pragma once

#include <memory>
#include <vector>

#include "code/codes/plan_cache.h"
#include "nmraid/code.h"

namespace nmraid {

// What all codes share: the shape, the check of plan()'s arguments, and the cache of plans.
class CachingCode : public Code {
 public:
  const Shape& shape() const final { return shape_; }
  unsigned depth() const final { return depth_; }
  std::shared_ptr<const Plan> plan(const ElementSet& known, const ElementSet& wanted) const final;

 protected:
  CachingCode(const Shape& shape, unsigned depth) : shape_(shape), depth_(depth) {}

  // `wanted` is ascending and not empty, and none of it is known.
  virtual std::shared_ptr<const ListedPlan> make_plan(
      const ElementSet& known, const std::vector<unsigned>& wanted) const = 0;

  // These throw std::out_of_range for an element of the wrong kind.
  void require_data(unsigned element) const {
    if (element >= shape_.data * depth_) refuse_as_data(element);
  }
  void require_parity(unsigned element) const;

 private:
  static constexpr size_t kCacheBytes = size_t{2} << 20;

  [[noreturn]] void refuse_as_data(unsigned element) const;

  Shape shape_;
  unsigned depth_;
  mutable PlanCache cache_{kCacheBytes};
};

// The shape has no shape_problem(). The first is for rs and cauchy.
std::shared_ptr<const Code> make_matrix_code(const Shape& shape);
std::shared_ptr<const Code> make_xor_code(const Shape& shape);
std::shared_ptr<const Code> make_rw_code(const Shape& shape);

}  // namespace nmraid
