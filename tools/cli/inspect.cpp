// `examine`, `rejoin` and `matrix`.

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/names.h"
#include "control/status_json.h"
#include "host/discovery.h"
#include "host/places.h"
#include "host/remembered.h"
#include "host/self_test.h"
#include "nmraid/code.h"
#include "nmraid/generators.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/member_files.h"

namespace nmraid {
namespace {

struct ExamineCall {
  std::vector<std::string> members;
  TlsOptions tls;
};

void add_label(Json& entry, const MemberReport& label) {
  entry["name"] = label.array_name;
  entry["uuid"] = label.array_uuid;
  entry["member_uuid"] = label.member_uuid;
  entry["format_version"] = label.format_version;
  entry["created"] = label.created_unix_seconds;
  entry["good_labels"] = label.good_labels;
  entry["stripe_size"] = label.stripe_size;
  if (!label.view) return;
  const MemberReport::View& view = *label.view;
  entry["id"] = view.id ? Json(*view.id) : Json();
  entry["state"] = view.id ? name_of(view.state) : "removed";
  entry["epoch"] = view.epoch;
  entry["generation"] = view.generation;
  entry["size"] = view.size;
  entry["code"] = shape_json(view.shape);
  entry["members"] = view.members;
}

std::string describe_label(const MemberReport& label) {
  std::vector<std::vector<std::string>> rows = {
      {"array", fmt::format("{} ({})", label.array_name, label.array_uuid)},
      {"created", format_time(label.created_unix_seconds)},
      {"label",
       fmt::format("format {}, good copies: {}", label.format_version, label.good_labels)}};
  if (const auto& view = label.view) {
    const std::string role =
        view->id ? fmt::format("{}, {}", *view->id, name_of(view->state)) : "removed";
    rows.push_back({"member", fmt::format("{} ({})", role, label.member_uuid)});
    rows.push_back({"volume", fmt::format("{}, {} on {} members", format_size(view->size),
                                          to_string(view->shape), view->members)});
    rows.push_back(
        {"last seen", fmt::format("epoch {}, generation {}", view->epoch, view->generation)});
  } else {
    rows.push_back({"member", label.member_uuid + ", with no readable manifest"});
  }
  return format_table(rows);
}

Report not_rejoined(const std::string& reason) {
  return {to_line(Json{{"rejoined", false}, {"reason", reason}}),
          fmt::format("Nothing to do: {}\n", printable(reason))};
}

// The id that the disk remembers may be another member's by now, and a spare remembers none.
std::optional<uint64_t> id_in(const Json& status, const MemberReport& label) {
  // Release 1.0's daemon lists no uuids.
  if (!status.contains("replaced")) return label.view ? label.view->id : std::nullopt;
  for (const char* list : {"members", "replaced"}) {
    for (const Json& member : status.at(list)) {
      if (member.at("uuid") == label.member_uuid) return member.at("id").get<uint64_t>();
    }
  }
  return {};
}

Matrix check_rows(const Shape& shape) {
  if (shape.kind == CodeKind::rw)
    return read_write_vandermonde(shape.width(), shape.data + shape.slack);
  const auto code = Code::get(shape);
  Matrix rows(code->stored_elements() - code->data_elements(), code->data_elements());
  for (unsigned row = 0; row < rows.rows(); ++row) {
    for (unsigned column = 0; column < rows.columns(); ++column) {
      rows(row, column) = code->coefficient(code->data_elements() + row, column);
    }
  }
  return rows;
}

Outcome run_examine(const ExamineCall& call) {
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  Json document = {{"members", Json::array()}};
  Report report;
  std::optional<Error> failure;
  for (const std::string& path : call.members) {
    const Result<MemberReport> label = (*loop)->run(peek_member(**loop, call.tls, path));
    Json& entry = document["members"].emplace_back();
    put_path(entry, "path", path);
    report.text += printable(path) + ":\n";
    if (label) {
      add_label(entry, *label);
      report.text += describe_label(*label);
    } else {
      entry.update(error_json(label.error()));
      std::string_view cause = label.error().message;
      if (cause.starts_with(path + ": ")) cause.remove_prefix(path.size() + 2);
      report.text += "  " + printable(cause) + '\n';
      failure = failure.value_or(label.error());
    }
  }
  if (failure) document.update(error_json(*failure));
  report.exit_status = failure ? 1 : 0;
  report.json = to_line(document);
  return report;
}

Outcome run_rejoin(RejoinRequest request) {
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  const Result<MemberReport> label = (*loop)->run(peek_member(**loop, {}, request.path));
  if (!label) return not_rejoined(label.error().message);
  // It may have missed a new name.
  std::string name = remembered_name(label->array_uuid);
  if (name.empty()) name = label->array_name;
  if (!check_array_name(name)) return not_rejoined("its label names no array");
  const Result<Json> status = ask_status(name);
  if (!status) return not_rejoined(status.error().message);
  if (status->at("uuid") != label->array_uuid) return not_rejoined("another array runs as " + name);
  request.member.id = id_in(*status, *label);
  if (!request.member.id) return not_rejoined("it is no longer a member of " + name);
  Result<Json> reply = ask_patiently(name, request);
  if (!reply) return not_rejoined(reply.error().message);
  reply->update({{"rejoined", true}, {"name", name}});
  return Report{to_line(*reply), fmt::format("{} is back in {}.\n", printable(request.path), name)};
}

Outcome run_matrix(const ShapeWish& wish) {
  if (const Status sound = self_test(); !sound) return sound.error();
  const Result<Shape> shape = wish.applied_to({CodeKind::rs, 0, 0});
  if (!shape) return shape.error();
  const Matrix matrix = check_rows(*shape);
  const int width = shape->kind == CodeKind::xor_array ? 1 : 3;
  Json rows = Json::array();
  std::string text;
  for (unsigned row = 0; row < matrix.rows(); ++row) {
    Json& cells = rows.emplace_back();
    for (const unsigned cell : matrix.row(row)) {
      cells.push_back(cell);
      text += fmt::format("{:{}} ", cell, width);
    }
    text.back() = '\n';
  }
  return Report{to_line(Json{{"rows", std::move(rows)}}), text};
}

}  // namespace

Action examine_command(Arguments& arguments) {
  const auto call = std::make_shared<ExamineCall>();
  arguments.members(call->members, "What to look at").required().tls(call->tls);
  return [call](bool) { return run_examine(*call); };
}

Action rejoin_command(Arguments& arguments) {
  const auto request = std::make_shared<RejoinRequest>();
  const auto store = [request](const std::string& word) { request->path = present_member(word); };
  arguments.value("DEVICE", "", store, "Any device").required();
  return [request](bool) { return run_rejoin(*request); };
}

Action matrix_command(Arguments& arguments) {
  const auto shape = std::make_shared<ShapeWish>();
  arguments.count("--data", "N", shape->data, "Data strips")
      .required()
      .count("--parity", "M", shape->parity, "Parity strips")
      .required()
      .code(*shape, "The code (default rs)");
  return [shape](bool) { return run_matrix(*shape); };
}

}  // namespace nmraid
