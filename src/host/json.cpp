#include "host/json.h"

#include <charconv>
#include <nlohmann/json.hpp>

namespace nmraid {
namespace {

std::optional<std::string> from_hex(std::string_view hex) {
  if (hex.size() % 2 != 0) return {};
  std::string bytes;
  for (const char* next = hex.data(); next != hex.data() + hex.size(); next += 2) {
    unsigned char byte = 0;
    if (std::from_chars(next, next + 2, byte, 16).ptr != next + 2) return {};
    bytes += static_cast<char>(byte);
  }
  return bytes;
}

// The parser could count too, but with a callback it takes quadratic time over a list of objects.
bool nests_too_deep(std::string_view text) {
  int depth = 0;
  bool quoted = false;
  for (size_t i = 0; i < text.size(); ++i) {
    const char next = text[i];
    if (next == '"') quoted = !quoted;
    if (quoted) {
      if (next == '\\') ++i;
    } else if (next == '[' || next == '{') {
      if (++depth > kMaxJsonDepth) return true;
    } else if (next == ']' || next == '}') {
      --depth;
    }
  }
  return false;
}

}  // namespace

std::string to_line(const Json& value) {
  return value.dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string to_indented(const Json& value) {
  return value.dump(2, ' ', false, Json::error_handler_t::replace);
}

std::string valid_utf8(std::string_view text) {
  return Json::parse(to_line(Json(text))).get<std::string>();
}

Result<Json> parse_object(std::string_view text) {
  if (nests_too_deep(text)) {
    return fail(Errc::invalid, "the JSON nests more than {} deep", kMaxJsonDepth);
  }
  Json value = Json::parse(text, nullptr, false);
  // The parser would take a NUL for the end of the text.
  if (!value.is_object() || text.find('\0') != std::string_view::npos) {
    return fail(Errc::invalid, R"(expected one JSON object a line, like {{"command": "status"}})");
  }
  return value;
}

void put_path(Json& object, const std::string& key, const std::string& path) {
  object[key] = path;
  if (valid_utf8(path) == path) return;
  std::string hex;
  for (const char byte : path) hex += fmt::format("{:02x}", static_cast<unsigned char>(byte));
  object[key + "_hex"] = hex;
}

std::optional<std::string> get_path(const Json& object, const std::string& key) {
  const auto hex = object.find(key + "_hex");
  const auto field = hex != object.end() ? hex : object.find(key);
  if (field == object.end() || !field->is_string()) return {};
  std::optional<std::string> path = field->get<std::string>();
  if (hex != object.end()) path = from_hex(*path);
  if (path && path->find('\0') != std::string::npos) return {};
  return path;
}

Json error_json(const Error& error) {
  return {{"error", {{"code", to_string(error.code)}, {"message", error.message}}}};
}

std::string error_line(const Error& error) {
  return to_line(error_json(error));
}

std::optional<Error> error_in(const Json& reply) {
  const auto found = reply.find("error");
  if (found == reply.end() || !found->is_object()) return {};
  Error error{Errc::io, found->value("message", "")};
  const std::string code = found->value("code", "");
  for (int number = 0; number <= static_cast<int>(Errc::stopping); ++number) {
    if (to_string(static_cast<Errc>(number)) == code) error.code = static_cast<Errc>(number);
  }
  return error;
}

}  // namespace nmraid
