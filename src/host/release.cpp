#include "host/release.h"

#include <cstring>

namespace nmraid {

std::string this_release() {
  return NMRAID_VERSION;
}

bool is_older_release(const std::string& release) {
  return strverscmp(release.c_str(), NMRAID_VERSION) < 0;
}

}  // namespace nmraid
