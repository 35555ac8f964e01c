#pragma once

#include <string>

namespace nmraid {

// Such as "1.2.0".
std::string this_release();
// Releases that did not tell their number give an empty one.
bool is_older_release(const std::string& release);

}  // namespace nmraid
