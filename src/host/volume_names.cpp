#include "host/volume_names.h"

#include "host/places.h"

namespace nmraid {

std::string WholeName::text() const {
  return whole_name(array, within);
}

Result<WholeName> parse_whole_name(std::string_view text) {
  const size_t end = text.find_first_of("/@");
  WholeName name{std::string(text.substr(0, end))};
  if (name.array.empty() && !text.empty()) {
    return fail(Errc::invalid, "'{}' is not a name such as tank, tank/web or tank/web@monday",
                text);
  }
  if (const Status valid = check_array_name(name.array); !valid) return valid.error();
  name.bare = end == text.npos || text[end] == '@';
  if (end == text.npos) return name;
  const std::string rest = name.bare ? std::string(kMainVolume).append(text.substr(end))
                                     : std::string(text.substr(end + 1));
  if (rest.empty()) return fail(Errc::invalid, "'{0}' names no volume; write {0}NAME", text);
  const Result<VolumeName> within = parse_volume_name(rest);
  if (!within) return within.error();
  name.within = *within;
  return name;
}

Result<VolumeName> parse_volume_name(std::string_view text) {
  if (text.empty()) return VolumeName{std::string(kMainVolume)};
  const size_t at = text.find('@');
  VolumeName name{std::string(text.substr(0, at))};
  if (const Status valid = check_name_part(name.volume, "volume"); !valid) return valid.error();
  if (at == text.npos) return name;
  name.mark = text.substr(at + 1);
  if (const Status valid = check_name_part(name.mark, "snapshot"); !valid) return valid.error();
  return name;
}

Status check_name_part(std::string_view part, std::string_view what) {
  if (check_array_name(part)) return {};
  return fail(Errc::invalid,
              "'{}' is not a {} name{}; as for arrays, use up to 48 letters, digits, '_', '-' and "
              "'.', with no '-' or '.' first",
              part, what, part.find('/') != part.npos ? " (volumes do not nest)" : "");
}

std::string whole_name(std::string_view array, const VolumeName& name) {
  return fmt::format("{}/{}", array, name.text());
}

}  // namespace nmraid
