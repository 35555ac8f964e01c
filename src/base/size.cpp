#include "base/size.h"

#include <algorithm>
#include <array>
#include <cctype>
#include <charconv>
#include <limits>
#include <optional>

namespace nmraid {
namespace {

std::optional<unsigned> suffix_shift(std::string suffix) {
  std::ranges::transform(suffix, suffix.begin(),
                         [](unsigned char letter) { return std::tolower(letter); });
  if (suffix.starts_with(' ')) suffix.erase(0, 1);
  if (suffix.empty() || suffix == "b") return 0;
  const size_t power = std::string_view("kmgtpe").find(suffix[0]);
  const std::string rest = suffix.substr(1);
  if (power == std::string_view::npos || !(rest.empty() || rest == "b" || rest == "ib")) return {};
  return 10 * (power + 1);
}

}  // namespace

Result<uint64_t> parse_size(std::string_view text) {
  const size_t digits = std::min(text.find_first_not_of("0123456789."), text.size());
  const auto shift = suffix_shift(std::string(text.substr(digits)));
  long double number = 0;
  const std::string numeral(text.substr(0, digits));
  const auto parsed = std::from_chars(numeral.data(), numeral.data() + digits, number);
  const bool whole = text.find('.') == std::string_view::npos;
  if (!shift || parsed.ec != std::errc() || parsed.ptr != numeral.data() + digits ||
      (*shift == 0 && !whole)) {
    return fail(Errc::invalid, "'{}' is not a size; write bytes, or a form like 512M or 1.5T",
                text);
  }
  number *= static_cast<long double>(uint64_t{1} << *shift);
  if (number > static_cast<long double>(std::numeric_limits<int64_t>::max())) {
    return fail(Errc::invalid, "the size '{}' is too large; sizes end below 8 EiB", text);
  }
  return static_cast<uint64_t>(number);
}

std::string format_size(uint64_t bytes) {
  static constexpr std::array kUnits = {"KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
  if (bytes < kKiB) return fmt::format("{} B", bytes);
  double value = static_cast<double>(bytes) / 1024;
  size_t unit = 0;
  for (; value >= 1024; ++unit) value /= 1024;
  return fmt::format("{:.{}f} {}", value, value < 10 ? 2 : 1, kUnits.at(unit));
}

}  // namespace nmraid
