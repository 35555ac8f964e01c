#include "nmraid/shape.h"

#include <array>

#include "code/algebra/ranges.h"

namespace nmraid {
namespace {

constexpr std::array<std::string_view, 4> kKindNames = {"rs", "cauchy", "xor", "rw"};

std::optional<std::string> count_problem(const Shape& shape, unsigned max_data, unsigned max_parity,
                                         unsigned max_width) {
  const std::string code = "the " + std::string(to_string(shape.kind)) + " code takes ";
  if (shape.data < 1 || shape.data > max_data) {
    return code + "1 to " + std::to_string(max_data) + " data strips, not " +
           std::to_string(shape.data);
  }
  if (shape.parity < 1 || shape.parity > max_parity) {
    return code + "1 to " + std::to_string(max_parity) + " parity strips, not " +
           std::to_string(shape.parity);
  }
  if (shape.width() > max_width) {
    return code + "at most " + std::to_string(max_width) + " data and parity strips in all, not " +
           std::to_string(shape.width());
  }
  return std::nullopt;
}

std::optional<std::string> rw_problem(const Shape& shape) {
  if (shape.parity < 2) {
    return "the rw code takes at least 2 parity strips, not " + std::to_string(shape.parity);
  }
  if (auto problem = count_problem(shape, kMaxRwWidth - 2, kMaxRwWidth - 1, kMaxRwWidth)) {
    return problem;
  }
  if (shape.slack < 1 || shape.slack > shape.parity / 2) {
    return "the rw code takes a slack of 1 to half its parity, here " +
           std::to_string(shape.parity / 2) + ", not " + std::to_string(shape.slack);
  }
  return std::nullopt;
}

}  // namespace

std::string_view to_string(CodeKind kind) {
  const auto index = static_cast<size_t>(kind);
  return index < kKindNames.size() ? kKindNames[index] : "unknown";
}

std::optional<CodeKind> parse_code_kind(std::string_view name) {
  for (size_t index = 0; index < kKindNames.size(); ++index) {
    if (kKindNames[index] == name) return static_cast<CodeKind>(index);
  }
  return std::nullopt;
}

std::optional<std::string> shape_problem(const Shape& shape) {
  if (shape.kind != CodeKind::rw && shape.slack != 0) {
    return "only the rw code takes a slack; leave it out, or choose rw";
  }
  switch (shape.kind) {
    case CodeKind::rs:
      return count_problem(shape, kMaxRsData, kMaxRsParity, kMaxWidth);
    case CodeKind::cauchy:
      return count_problem(shape, kMaxWidth - 1, kMaxWidth - 1, kMaxWidth);
    case CodeKind::xor_array:
      return count_problem(shape, kMaxXorData, kMaxXorParity, kMaxWidth);
    case CodeKind::rw:
      return rw_problem(shape);
  }
  return "code number " + std::to_string(static_cast<unsigned>(shape.kind)) +
         " is unknown; the codes are rs, cauchy, xor and rw";
}

std::string to_string(const Shape& shape) {
  std::string text = std::string(to_string(shape.kind)) + " " + std::to_string(shape.data) + "+" +
                     std::to_string(shape.parity);
  if (shape.slack != 0) text += " slack " + std::to_string(shape.slack);
  return text;
}

}  // namespace nmraid
