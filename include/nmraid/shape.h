#pragma once

#include <compare>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

namespace nmraid {

// The numbers are stored on members.
enum class CodeKind : uint8_t { rs = 0, cauchy = 1, xor_array = 2, rw = 3 };

// "rs", "cauchy", "xor" or "rw".
std::string_view to_string(CodeKind kind);
std::optional<CodeKind> parse_code_kind(std::string_view name);

// A code and its parameters.
struct Shape {
  CodeKind kind = CodeKind::rs;
  unsigned data = 0;
  unsigned parity = 0;
  // For rw, how many strips a write may leave untouched. Otherwise 0.
  unsigned slack = 0;

  unsigned width() const { return data + parity; }
  // How many strips can be lost.
  unsigned tolerance() const { return parity - slack; }
  auto operator<=>(const Shape&) const = default;
};

// Why no code has this shape, with the range that is allowed; or nothing, when one has.
std::optional<std::string> shape_problem(const Shape& shape);

// For people: "rs 4+2", "rw 4+2 slack 1".
std::string to_string(const Shape& shape);

}  // namespace nmraid
