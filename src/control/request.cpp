#include "control/request.h"

#include <algorithm>
#include <nlohmann/json.hpp>
#include <utility>

#include "base/text.h"
#include "host/json.h"
#include "host/places.h"

namespace nmraid {
namespace {

// Text that is not UTF-8 comes as KEY_hex.
std::optional<RequestField> field_for(Request& request, const std::string& key) {
  for (const RequestField& field : fields_of(request)) {
    const bool text = std::holds_alternative<std::string*>(field.place);
    if (key == field.key || (text && key == std::string(field.key) + "_hex")) return field;
  }
  return {};
}

Status read_into(bool& place, const Json& object, const std::string& key) {
  const Json& value = object[key];
  if (!value.is_boolean()) return fail(Errc::invalid, "the field '{}' must be true or false", key);
  place = value.get<bool>();
  return {};
}

Status read_into(std::string& place, const Json& object, const std::string& key) {
  const auto text = get_path(object, key);
  if (!text) return fail(Errc::invalid, "the field '{}' must be text with no NUL", key);
  place = *text;
  return {};
}

Status read_into(uint64_t& place, const Json& object, const std::string& key) {
  if (!object[key].is_number_unsigned()) {
    return fail(Errc::invalid, "the field '{}' must be a whole number, 0 or more", key);
  }
  place = object[key].get<uint64_t>();
  return {};
}

Status read_into(std::vector<std::string>& place, const Json& object, const std::string& key) {
  const Json& list = object[key];
  const auto is_text = [](const Json& item) { return item.is_string(); };
  if (!list.is_array() || !std::all_of(list.begin(), list.end(), is_text)) {
    return fail(Errc::invalid, "the field '{}' must be a list of texts", key);
  }
  place = list.get<std::vector<std::string>>();
  return {};
}

template <typename Value>
Status read_into(std::optional<Value>& place, const Json& object, const std::string& key) {
  return read_into(place.emplace(), object, key);
}

Status read_field(const Json& object, const RequestField& field) {
  const std::string key(field.key);
  return std::visit([&](auto* place) { return read_into(*place, object, key); }, field.place);
}

// A field that asks for nothing is left out, so that an older daemon takes the request.
void write_from(bool place, Json& object, const std::string& key) {
  if (place) object[key] = true;
}

void write_from(const std::string& place, Json& object, const std::string& key) {
  if (!place.empty()) put_path(object, key, place);
}

void write_from(const std::vector<std::string>& place, Json& object, const std::string& key) {
  if (!place.empty()) object[key] = place;
}

template <typename Value>
void write_from(const std::optional<Value>& place, Json& object, const std::string& key) {
  if (place) object[key] = *place;
}

// Some clients send every field that they know, with such values for those that they do not use.
bool asks_for_nothing(const std::string& key, const Json& value) {
  return value == false || value == Json("") || (value == 0 && key != "id");
}

bool misleads(const CommandTraits& command, std::string_view key) {
  if (command.effect == kChanges && (key == "dry_run" || key == "volume")) return true;
  return std::ranges::count(split(command.misleading, ' '), key) != 0;
}

Status check_foreign_field(const Json& object, const std::string& key, CommandTraits command) {
  for (Request& other : all_requests()) {
    const std::optional<RequestField> field = field_for(other, key);
    if (!field) continue;
    if (Status read = read_field(object, *field); !read) return read;
    if (asks_for_nothing(key, object[key]) || !misleads(command, field->key)) return {};
    return fail(Errc::invalid, "'{}' has no field '{}', so nothing was done", command.name, key);
  }
  return fail(Errc::invalid, "requests have no field '{}'", key);
}

Result<Request> request_named_in(const Json& object) {
  const std::string name = get_path(object, "command").value_or("");
  if (name.empty()) return fail(Errc::invalid, "the request has no 'command'");
  for (const Request& request : all_requests()) {
    if (traits_of(request).name == name) return request;
  }
  return fail(Errc::invalid, "there is no command '{}'", name);
}

Json request_json(Request request) {
  Json object = {{"command", traits_of(request).name}};
  for (const RequestField& field : fields_of(request)) {
    const std::string key(field.key);
    std::visit([&](const auto* place) { write_from(*place, object, key); }, field.place);
  }
  return object;
}

}  // namespace

std::vector<Request> all_requests() {
  return []<size_t... Index>(std::index_sequence<Index...>) {
    return std::vector<Request>{Request(std::in_place_index<Index>)...};
  }(std::make_index_sequence<std::variant_size_v<Request>>());
}

CommandTraits traits_of(const Request& request) {
  return std::visit([]<typename One>(const One&) { return One::kCommand; }, request);
}

RequestFields fields_of(Request& request) {
  return std::visit([](auto& one) { return one.fields(); }, request);
}

Result<Request> parse_request(std::string_view line) {
  const Result<Json> object = parse_object(line);
  if (!object) return object.error();
  Result<Request> request = request_named_in(*object);
  if (!request) return request;
  for (const auto& item : object->items()) {
    const std::string& key = item.key();
    if (key == "command" || key == "command_hex") continue;
    const std::optional<RequestField> own = field_for(*request, key);
    const Status read =
        own ? read_field(*object, *own) : check_foreign_field(*object, key, traits_of(*request));
    if (!read) return read.error();
  }
  return request;
}

std::string to_line(Request request) {
  return to_line(request_json(std::move(request)));
}

bool waits(Request request) {
  const Json object = request_json(std::move(request));
  return object.contains("wait") || object.value("action", "") == "wait";
}

bool is_admins_change(Request request) {
  if (const auto* job = std::get_if<JobRequest>(&request)) {
    return job->rate || (!job->action.empty() && job->action != "wait");
  }
  if (const auto* reshape = std::get_if<ReshapeRequest>(&request)) return !reshape->dry_run;
  if (const auto* destroy = std::get_if<DestroyRequest>(&request)) return !destroy->dry_run;
  // udev asks about every disk that it sees.
  return traits_of(request).effect == kChanges && !std::holds_alternative<RejoinRequest>(request);
}

std::string to_words(Request request) {
  std::string words(traits_of(request).name);
  const Json object = request_json(std::move(request));
  for (const auto& item : object.items()) {
    if (item.key() == "command" || item.key() == "wait") continue;
    const Json& value = item.value();
    words += " " + item.key();
    if (value.is_boolean() && value.get<bool>()) continue;
    words += "=" + (value.is_string() ? shell_word(value.get<std::string>()) : to_line(value));
  }
  return words;
}

RequestFields SettingsWish::fields_after(RequestFields others) {
  others.insert(others.end(), {{"thin", &thin},
                               {"read_only", &read_only},
                               {"shared", &shared},
                               {"hide_contents", &hide_contents},
                               {"sector_size", &sector_size},
                               {"group", &group}});
  return others;
}

Result<Shape> ShapeWish::applied_to(Shape shape) const {
  if (!code.empty()) {
    const auto kind = parse_code_kind(code);
    if (!kind) return fail(Errc::invalid, "no code is named '{}'", code);
    if (*kind != shape.kind) shape.slack = *kind == CodeKind::rw ? 1 : 0;
    shape.kind = *kind;
  }
  const auto count = [](std::optional<uint64_t> asked, unsigned present) {
    return static_cast<unsigned>(std::min<uint64_t>(asked.value_or(present), 65535));
  };
  shape.data = count(data, shape.data);
  shape.parity = count(parity, shape.parity);
  shape.slack = count(slack, shape.slack);
  if (const auto problem = shape_problem(shape)) return Error{Errc::invalid, *problem};
  return shape;
}

}  // namespace nmraid
