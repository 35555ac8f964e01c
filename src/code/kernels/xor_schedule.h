#pragma once

#include <cstddef>
#include <span>
#include <vector>

#include "code/kernels/kernels.h"
#include "nmraid/code.h"

namespace nmraid {

// A straight-line program of XORs over a row. Numbers beyond the row's elements name intermediate
// values. Immutable, so threads may share it.
class XorSchedule {
 public:
  // Each target is computed once, before its uses. Only the steps that lead to a wanted element are
  // kept, and only wanted elements are written to the row: other results go to scratch memory.
  XorSchedule(std::vector<XorStep> steps, std::span<const unsigned> wanted, unsigned elements);

  // Both ascending.
  const std::vector<unsigned>& inputs() const { return inputs_; }
  const std::vector<unsigned>& outputs() const { return outputs_; }

  // Two-operand XORs of one element each.
  size_t xors() const;
  // Elements read and written, which is what the time follows.
  size_t accesses() const;
  size_t memory() const;

  // Does the bytes of each element from `start` up to `length`. Allocates only when a thread needs
  // more scratch memory than it has had before.
  void run(Row row, size_t start, size_t length) const;

 private:
  void assign_scratch(const ElementSet& is_output);

  // In these steps, elements_ + i is scratch slot i.
  std::vector<XorStep> steps_;
  unsigned elements_;
  unsigned scratch_slots_ = 0;
  std::vector<unsigned> inputs_;
  std::vector<unsigned> outputs_;
};

}  // namespace nmraid
