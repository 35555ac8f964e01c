#pragma once

#include <string>
#include <vector>

namespace nmraid {

// Says that `word` is none of the `known` commands, and what was probably meant: by its spelling,
// or by what it means to zpool or mdadm.
std::string no_such_command(const std::string& word, const std::vector<std::string>& known);

}  // namespace nmraid
