#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "nmraid/code.h"
#include "nmraid/matrix.h"

namespace nmraid {

// Finds wrong bytes in one byte column of a row, from the parity that erasures have not used up.
class ErrorLocator {
 public:
  // Adding `value` to the element's byte makes it right.
  struct Error {
    unsigned element;
    uint8_t value;
  };

  // `present` are the stored elements whose bytes are at hand, and `suspects` those among them that
  // may be wrong. Both are ascending.
  static std::unique_ptr<ErrorLocator> make(const Code& code, const std::vector<unsigned>& present,
                                            const std::vector<unsigned>& suspects);
  // For the generator read_write_vandermonde(rows, columns), with everything present a suspect.
  static std::unique_ptr<ErrorLocator> for_vandermonde(unsigned rows, unsigned columns,
                                                       const std::vector<unsigned>& present);

  virtual ~ErrorLocator() = default;

  // A column for each stored element. Applied to a byte column, the rows give its syndrome.
  virtual const Matrix& checks() const = 0;
  // The few errors in suspects that explain a syndrome other than zero. None, if that is not clear.
  virtual std::vector<Error> locate(std::span<const uint8_t> syndrome) const = 0;
};

}  // namespace nmraid
