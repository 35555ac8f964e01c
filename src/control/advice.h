#pragma once

#include <string>
#include <vector>

#include "array/api/status.h"

namespace nmraid {

struct Advice {
  std::string problem;
  // Ready to paste into a shell, but for words in capitals. May be empty.
  std::string command;
};

// What is wrong with an array and what to run next, the most urgent first.
std::vector<Advice> advise(const ArrayStatus& array);

uint64_t total_length(const std::vector<ByteRange>& ranges);
// Those of `main`.
uint64_t lost_bytes(const ArrayStatus& array);

// Empty for an array in the newest format. It is no advice, since nothing is wrong without it.
std::string what_an_upgrade_brings(const ArrayStatus& array);

}  // namespace nmraid
