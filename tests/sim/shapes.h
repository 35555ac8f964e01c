#pragma once

#include <algorithm>

#include "nmraid/shape.h"
#include "sim/random.h"

namespace nmraid::sim {

// Any code, on at most `members` members, of which there are at least two. `percent_full` of the
// shapes are drawn as wide as that, and the others at any width.
inline Shape random_shape(Random& random, unsigned members, unsigned percent_full = 60) {
  while (true) {
    Shape shape;
    shape.kind = static_cast<CodeKind>(random.below(4));
    const auto width =
        static_cast<unsigned>(random.percent(percent_full) ? members : random.between(2, members));
    shape.parity = static_cast<unsigned>(random.between(1, std::min(4U, width - 1)));
    shape.data = width - shape.parity;
    if (shape.kind == CodeKind::rw) shape.slack = static_cast<unsigned>(random.between(1, 2));
    if (!shape_problem(shape)) return shape;
  }
}

}  // namespace nmraid::sim
