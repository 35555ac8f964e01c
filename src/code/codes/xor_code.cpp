#include <algorithm>
#include <array>
#include <numeric>
#include <optional>
#include <utility>

#include "code/algebra/ranges.h"
#include "code/codes/caching_code.h"
#include "code/codes/xor_array.h"
#include "code/codes/xor_sweep.h"
#include "code/kernels/kernels.h"

namespace nmraid {
namespace {

// Beyond this, looking for a cheaper plan takes far longer than running the dearer one.
constexpr unsigned kMaxDepthToCompare = 30;

std::vector<unsigned> consecutive(unsigned first, unsigned count) {
  std::vector<unsigned> numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

class XorCode final : public CachingCode {
 public:
  XorCode(const Shape& shape, const XorArray& array)
      : CachingCode(shape, array.depth()),
        array_(array),
        encoder_(array.solve_strips(consecutive(shape.data, shape.parity)),
                 consecutive(data_elements(), shape.parity * depth()), elements()),
        encoding_sweep_(shape.data, array.prime(), consecutive(shape.data, shape.parity)) {}

  uint8_t coefficient(unsigned parity_element, unsigned data_element) const override {
    require_parity(parity_element);
    require_data(data_element);
    const unsigned on = array_.diagonal(parity_element / depth() - shape().data, data_element);
    return on == parity_element % depth() || on == depth();
  }

  void encode(Row row, size_t length) const override {
    encoder_.run(row, encoding_sweep_.run(row, length), length);
  }

  void patch(unsigned data_element, const uint8_t* delta, Row row, size_t length) const override {
    require_data(data_element);
    // kMaxXorData is a prime, so every depth is below it.
    std::array<uint8_t*, size_t{kMaxXorParity} * kMaxXorData> targets;
    size_t count = 0;
    for (unsigned slope = 0; slope < shape().parity; ++slope) {
      const Row strip = row.subspan((shape().data + slope) * depth(), depth());
      const unsigned on = array_.diagonal(slope, data_element);
      if (on != depth()) {
        targets[count++] = strip[on];
      } else {
        for (uint8_t* parity : strip) targets[count++] = parity;
      }
    }
    xor_into({targets.data(), count}, delta, length);
  }

 private:
  std::shared_ptr<const ListedPlan> make_plan(const ElementSet& known,
                                              const std::vector<unsigned>& wanted) const override;
  XorSweep sweep_for(std::span<const unsigned> lost_strips, std::span<const unsigned> wanted) const;
  XorSchedule by_pseudo_inverse(std::span<const unsigned> lost,
                                std::span<const unsigned> wanted) const;

  XorArray array_;
  XorSchedule encoder_;
  XorSweep encoding_sweep_;
};

XorSweep XorCode::sweep_for(std::span<const unsigned> lost_strips,
                            std::span<const unsigned> wanted) const {
  // Wanted elements are lost, so this tells whether they are just those of the first strips.
  const size_t count = wanted.size() / depth();
  if (count == 0 || wanted.size() % depth() != 0 ||
      wanted.back() / depth() != lost_strips[count - 1])
    return {};
  const auto targets = lost_strips.first(count);
  const size_t strips_used = shape().data + count;
  const bool encodes = targets.front() == shape().data && targets.back() == strips_used - 1;
  const bool decodes = targets.back() < shape().data &&
                       (count == lost_strips.size() || lost_strips[count] >= strips_used);
  return encodes || decodes ? XorSweep(shape().data, array_.prime(), targets) : XorSweep();
}

XorSchedule XorCode::by_pseudo_inverse(std::span<const unsigned> lost,
                                       std::span<const unsigned> wanted) const {
  PseudoInverse inverse = PseudoInverse::from_checks(array_.checks());
  for (unsigned element : lost) inverse.lose(element);
  inverse.shorten();
  return {to_steps(inverse.reconstruct(wanted, Reconstruction::hybrid)), wanted, elements()};
}

std::shared_ptr<const ListedPlan> XorCode::make_plan(const ElementSet& known,
                                                     const std::vector<unsigned>& wanted) const {
  const std::vector<unsigned> lost = list_elements(known, false);
  std::vector<unsigned> strips;
  for (unsigned element : lost) {
    if (strips.empty() || strips.back() != element / depth()) strips.push_back(element / depth());
  }
  const bool whole_strips = lost.size() == strips.size() * depth();
  if (!whole_strips || strips.size() > shape().parity) {
    return xor_plan(by_pseudo_inverse(lost, wanted), wanted);
  }
  XorSchedule schedule(array_.solve_strips(strips), wanted, elements());
  // The strip decoder does much the same work however little is wanted.
  if (wanted.size() < lost.size() && strips.size() > 1 && depth() <= kMaxDepthToCompare) {
    XorSchedule partial = by_pseudo_inverse(lost, wanted);
    if (partial.accesses() < schedule.accesses()) return xor_plan(std::move(partial), wanted);
  }
  return xor_plan(std::move(schedule), wanted, sweep_for(strips, wanted));
}

}  // namespace

std::shared_ptr<const Code> make_xor_code(const Shape& shape) {
  return std::make_shared<XorCode>(shape, XorArray(shape));
}

}  // namespace nmraid
