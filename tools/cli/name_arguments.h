#pragma once

#include <string>

#include "host/volume_names.h"
#include "tools/cli/arguments.h"
#include "tools/cli/requests.h"

// Arguments that name a volume or a snapshot. A name of the wrong kind is wrong usage.

namespace nmraid {

enum class NameKind : uint8_t { volume, snapshot, either };

WholeName name_from(const std::string& word, NameKind kind);
// For a name that must lie in the array of `first`. "@tuesday" is a snapshot of its volume.
WholeName second_name_from(const std::string& word, NameKind kind, const WholeName& first);

// A request whose `volume` is the command's first argument.
template <typename OneRequest>
struct VolumeCall : RequestCall<OneRequest> {
  WholeName target;

  // Declares that argument. A bare name leaves `volume` empty if `implicit_main` is set, so that a
  // daemon of an older release takes the request.
  Arguments& declare(Arguments& arguments, NameKind kind, bool implicit_main = false) {
    const auto store = [this, kind, implicit_main](const std::string& word) {
      target = name_from(word, kind);
      this->name = target.array;
      if (!target.bare || !implicit_main) this->request.volume = target.within.text();
    };
    if (kind == NameKind::snapshot) {
      return arguments.value("SNAPSHOT", "", store, "Such as tank/web@monday").required();
    }
    const char* help = kind == NameKind::volume ? "Such as tank/web; tank alone is tank/main"
                                                : "Such as tank/web, or tank/web@monday";
    return arguments.value("VOLUME", "", store, help).required();
  }
};

}  // namespace nmraid
