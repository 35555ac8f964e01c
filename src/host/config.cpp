#include "host/config.h"

#include <iconv.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <set>

#include "base/text.h"
#include "devices/member_opener.h"
#include "host/json.h"
#include "host/places.h"
#include "os/files.h"

namespace nmraid {
namespace {

// Windows editors and PowerShell write UTF-16, with a byte-order mark.
Result<std::string> from_utf16(std::string text) {
  std::string result(2 * text.size(), '\0');
  char* input = text.data();
  char* output = result.data();
  size_t input_left = text.size();
  size_t output_left = result.size();
  iconv_t converter = iconv_open("UTF-8", "UTF-16");
  if (reinterpret_cast<intptr_t>(converter) != -1) {
    iconv(converter, &input, &input_left, &output, &output_left);
    iconv_close(converter);
  }
  if (input_left != 0) return fail(Errc::invalid, "it is not valid UTF-16; save it as UTF-8");
  result.resize(result.size() - output_left);
  return result;
}

// UTF-8 with LF line ends, and with lines that start with '#' made empty.
Result<std::string> plain_text(std::string text) {
  if (text.starts_with("\xff\xfe") || text.starts_with("\xfe\xff")) {
    Result<std::string> converted = from_utf16(text);
    if (!converted) return converted;
    text = *converted;
  }
  if (text.find('\0') != std::string::npos) {
    return fail(Errc::invalid, "it holds NUL bytes, as UTF-16 and UTF-32 do; save it as UTF-8");
  }
  if (text.starts_with("\xef\xbb\xbf")) text.erase(0, 3);
  if (text.find('\n') == std::string::npos) std::ranges::replace(text, '\r', '\n');
  std::string result;
  for (const std::string& line : split(text, '\n')) {
    const size_t first = line.find_first_not_of(" \t");
    if (first != std::string::npos && line[first] != '#') result += line;
    result += '\n';
  }
  return result;
}

struct Lines {
  size_t current = 1;
  // Of the last character that was no white space: the parser reads one past a token.
  size_t last_token = 1;
};

// Lets the parser's callback know how far the text has been read.
struct CountingIterator {
  using iterator_category = std::input_iterator_tag;
  using value_type = char;
  using difference_type = std::ptrdiff_t;
  using pointer = const char*;
  using reference = const char&;

  reference operator*() const { return *place; }
  CountingIterator& operator++() {
    if (*place == '\n') ++lines->current;
    if (static_cast<unsigned char>(*place) > ' ') lines->last_token = lines->current;
    ++place;
    return *this;
  }
  bool operator==(const CountingIterator& other) const { return place == other.place; }

  const char* place;
  Lines* lines;
};

struct Document {
  Json object;
  // Every key, in order and with repeats, and its line.
  std::vector<std::pair<std::string, size_t>> keys;
};

std::string_view hint_for(std::string_view cause) {
  if (cause.starts_with("unexpected '}'") || cause.starts_with("unexpected ']'")) {
    return " (is there a comma too many before it?)";
  }
  if (cause.starts_with("invalid literal")) return " (text needs double quotes)";
  return cause.find("ill-formed UTF-8") != cause.npos ? " (save the file as UTF-8)" : "";
}

Result<Document> parse_document(const std::string& text) {
  Document document;
  Lines lines;
  const size_t& line = lines.last_token;
  bool too_deep = false;
  const auto note = [&](int depth, Json::parse_event_t event, const Json& value) {
    if (depth == 1 && event == Json::parse_event_t::key) document.keys.emplace_back(value, line);
    too_deep = too_deep || depth > kMaxJsonDepth;
    return !too_deep;
  };
  try {
    document.object = Json::parse(CountingIterator{text.data(), &lines},
                                  CountingIterator{text.data() + text.size(), &lines}, note, true,
                                  /*ignore_comments=*/true);
  } catch (const Json::exception& error) {
    std::string_view cause = error.what();
    if (cause.find("unexpected end of input; expected '[', '{'") != cause.npos &&
        document.keys.empty()) {
      return Document{Json::object(), {}};
    }
    if (const size_t dash = cause.find(" - "); dash != cause.npos) cause.remove_prefix(dash + 3);
    return fail(Errc::invalid, "line {}: {}{}", line, cause, hint_for(cause));
  }
  if (too_deep || !document.object.is_object()) {
    return fail(Errc::invalid, R"(line 1: expected one flat object, like {{"memory": "512M"}})");
  }
  return document;
}

std::string beside(const std::string& config, const std::string& path) {
  if (path.empty() || path.starts_with('/') || is_nbd_uri(path)) return path;
  return absolute_path(config.substr(0, config.rfind('/') + 1) + path);
}

Result<std::string> text_of(const Json& value) {
  if (value.is_structured()) return fail(Errc::invalid, "expected one value, not a list or object");
  // 5.36870912e8 is a whole number too.
  if (value.is_number_float()) return fmt::format("{}", value.get<double>());
  if (!value.is_string()) return to_line(value);
  auto text = value.get<std::string>();
  if (text.find('\0') != std::string::npos) return fail(Errc::invalid, "the text holds a NUL");
  return text;
}

Status apply_members(const Json& list, const std::string& path, DaemonOptions& options) {
  const Error wrong = fail(Errc::invalid, "expected a list of paths and URIs");
  if (!list.is_array()) return wrong;
  for (const Json& member : list) {
    const Result<std::string> text = text_of(member);
    if (!member.is_string() || !text) return wrong;
    options.members.push_back(beside(path, *text));
  }
  return {};
}

Status apply_key(const std::string& name, const Json& value, const std::string& path,
                 DaemonOptions& options) {
  const Setting* setting = find_setting(name);
  if (setting == nullptr && name != "members") {
    std::string known = "members";
    for (const Setting& other : settings()) known += fmt::format(", {}", other.name);
    return fail(Errc::invalid, "unknown key; the keys are {}", known);
  }
  if (value.is_null()) return {};
  if (setting == nullptr) return apply_members(value, path, options);
  const Result<std::string> text = text_of(value);
  if (!text) return text.error();
  return setting->apply(
      options, options.configured[name] = setting->is_path() ? beside(path, *text) : *text);
}

}  // namespace

std::string default_config(std::string_view array_name) {
  const std::string directory = absolute_path(environment_value("NMRAID_CONFIG_DIR"));
  return fmt::format("{}/{}.json", directory.empty() ? "/etc/nmraid" : directory, array_name);
}

Status load_config(const std::string& path, DaemonOptions& options) {
  const Result<std::string> text = read_file(path);
  if (!text) return text.error();
  return apply_config(*text, path, options);
}

Status apply_config(std::string text, const std::string& path, DaemonOptions& options) {
  const Result<std::string> plain = plain_text(std::move(text));
  if (!plain) return fail(Errc::invalid, "{}: {}", path, plain.error().message);
  const Result<Document> document = parse_document(*plain);
  if (!document) return fail(Errc::invalid, "{}, {}", path, document.error().message);
  std::set<std::string> seen;
  for (const auto& [key, line] : document->keys) {
    std::string name = key;
    std::ranges::replace(name, '_', '-');
    Status set = fail(Errc::invalid, "the key is given twice");
    if (seen.insert(name).second) set = apply_key(name, document->object[key], path, options);
    if (!set)
      return fail(Errc::invalid, "{}, line {}: '{}': {}", path, line, key, set.error().message);
  }
  return {};
}

}  // namespace nmraid
