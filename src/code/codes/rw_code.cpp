#include <algorithm>
#include <stdexcept>

#include "code/codes/caching_code.h"
#include "nmraid/generators.h"

namespace nmraid {
namespace {

// The message is the data and then the slack. The elements are the strips and then the data.
Matrix generator_of(const Shape& shape) {
  const Matrix strips =
      read_write_vandermonde(shape.width(), shape.data + shape.slack).transposed();
  Matrix generator(strips.rows(), shape.width() + shape.data);
  for (unsigned r = 0; r < strips.rows(); ++r) {
    std::ranges::copy(strips.row(r), generator.row(r).begin());
    if (r < shape.data) generator(r, shape.width() + r) = 1;
  }
  return generator;
}

// The Read-Write code as a volume uses it: reading and writing are both plans.
class RwCode final : public CachingCode {
 public:
  explicit RwCode(const Shape& shape) : CachingCode(shape, 1), intact_(generator_of(shape)) {}

  uint8_t coefficient(unsigned, unsigned) const override { refuse(); }
  void encode(Row, size_t) const override { refuse(); }
  void patch(unsigned, const uint8_t*, Row, size_t) const override { refuse(); }

 private:
  [[noreturn]] static void refuse() {
    throw std::logic_error("the rw code has no parity elements; write it with a plan");
  }

  std::shared_ptr<const ListedPlan> make_plan(const ElementSet& known,
                                              const std::vector<unsigned>& wanted) const override {
    PseudoInverse inverse = intact_;
    for (unsigned element : list_elements(known, false)) inverse.lose(element);
    // Strips that the others determine need not be read.
    for (unsigned strip = stored_elements(); strip-- > 0;) {
      if (inverse.is_redundant(strip)) inverse.lose(strip);
    }
    return matrix_plan(inverse.reconstruct(wanted, Reconstruction::direct), wanted);
  }

  PseudoInverse intact_;
};

}  // namespace

std::shared_ptr<const Code> make_rw_code(const Shape& shape) {
  return std::make_shared<RwCode>(shape);
}

}  // namespace nmraid
