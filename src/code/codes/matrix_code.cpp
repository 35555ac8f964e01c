#include <algorithm>
#include <utility>

#include "code/algebra/field.h"
#include "code/codes/caching_code.h"
#include "code/kernels/kernels.h"
#include "nmraid/generators.h"

namespace nmraid {
namespace {

// A systematic code in which any `data` strips determine the row: rs or cauchy.
class MatrixCode final : public CachingCode {
 public:
  MatrixCode(const Shape& shape, Matrix check_rows)
      : CachingCode(shape, 1), encoder_(std::move(check_rows)) {}

  uint8_t coefficient(unsigned parity_element, unsigned data_element) const override {
    require_parity(parity_element);
    require_data(data_element);
    return encoder_.matrix()(parity_element - shape().data, data_element);
  }

  void encode(Row row, size_t length) const override {
    encoder_.apply(row.data(), row.data() + shape().data, length);
  }

  void patch(unsigned data_element, const uint8_t* delta, Row row, size_t length) const override {
    require_data(data_element);
    encoder_.add(data_element, delta, row.data() + shape().data, length);
  }

 private:
  std::shared_ptr<const ListedPlan> make_plan(const ElementSet& known,
                                              const std::vector<unsigned>& wanted) const override;
  // Adds the share that the inputs have in a parity element, as far as they are data.
  void add_known_data(std::span<uint8_t> factors, unsigned parity,
                      std::span<const unsigned> inputs) const;
  Matrix solve_lost_data(std::span<const unsigned> lost, std::span<const unsigned> inputs) const;

  Multiplier encoder_;
};

void MatrixCode::add_known_data(std::span<uint8_t> factors, unsigned parity,
                                std::span<const unsigned> inputs) const {
  for (size_t i = 0; i < inputs.size() && inputs[i] < shape().data; ++i) {
    factors[i] ^= coefficient(parity, inputs[i]);
  }
}

// Mann, section 4.2: the m lost data strips satisfy the m equations of the parities that are read,
// so only an m x m matrix is factored. Row i of the result gives lost[i] from the inputs.
Matrix MatrixCode::solve_lost_data(std::span<const unsigned> lost,
                                   std::span<const unsigned> inputs) const {
  const auto count = static_cast<unsigned>(lost.size());
  const unsigned first_parity = shape().data - count;
  Matrix left(count, count);
  Matrix right(count, shape().data);
  for (unsigned r = 0; r < count; ++r) {
    const unsigned parity = inputs[first_parity + r];
    for (unsigned c = 0; c < count; ++c) left(r, c) = coefficient(parity, lost[c]);
    add_known_data(right.row(r), parity, inputs);
    right(r, first_parity + r) = 1;
  }
  return solve(std::move(left), std::move(right)).value();
}

std::shared_ptr<const ListedPlan> MatrixCode::make_plan(const ElementSet& known,
                                                        const std::vector<unsigned>& wanted) const {
  const unsigned data = shape().data;
  std::vector<unsigned> inputs = list_elements(known);
  // Any `data` elements are independent, so fewer determine no other.
  if (inputs.size() < data) return matrix_plan({}, wanted);
  inputs.resize(data);

  std::vector<unsigned> lost = list_elements(known, false);
  std::erase_if(lost, [&](unsigned element) { return element >= data; });
  const Matrix lost_data = solve_lost_data(lost, inputs);

  Matrix factors(static_cast<unsigned>(wanted.size()), data);
  for (unsigned r = 0; r < factors.rows(); ++r) {
    const bool is_parity = wanted[r] >= data;
    if (is_parity) add_known_data(factors.row(r), wanted[r], inputs);
    for (unsigned i = 0; i < lost.size(); ++i) {
      const uint8_t share = is_parity ? coefficient(wanted[r], lost[i]) : wanted[r] == lost[i];
      field::add_scaled(factors.row(r), lost_data.row(i), share);
    }
  }
  return matrix_plan(factors, std::move(inputs), wanted, wanted);
}

}  // namespace

std::shared_ptr<const Code> make_matrix_code(const Shape& shape) {
  const auto generate = shape.kind == CodeKind::rs ? dispersal_with_parity_row : normalised_cauchy;
  return std::make_shared<MatrixCode>(shape, generate(shape.data, shape.parity));
}

}  // namespace nmraid
