#pragma once

#include <algorithm>
#include <string>
#include <string_view>
#include <vector>

#include "async/volume.h"

namespace nmraid {

struct NbdExport {
  std::string name;
  Volume* volume = nullptr;
};

// The volumes that an NBD server offers. The first also answers to the empty name.
using NbdExports = std::vector<NbdExport>;

// Null when there is none.
inline const NbdExport* find_export(const NbdExports& exports, std::string_view name) {
  const auto found =
      name.empty() ? exports.begin() : std::ranges::find(exports, name, &NbdExport::name);
  return found == exports.end() ? nullptr : &*found;
}

// What a client and the server have settled in their handshake.
struct NbdAgreement {
  std::string export_name;
  bool structured_replies = false;
  bool allocation_context = false;
};

}  // namespace nmraid
