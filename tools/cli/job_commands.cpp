// `upgrade`, `rebuild`, `scrub`, `reshape`, `resize` and `job`.

#include <nlohmann/json.hpp>

#include "control/names.h"
#include "control/status_json.h"
#include "tools/cli/commands.h"
#include "tools/cli/describe.h"
#include "tools/cli/name_arguments.h"
#include "tools/cli/requests.h"

namespace nmraid {
namespace {

std::string describe_upgrade(const RequestCall<UpgradeRequest>& call, const Json& reply) {
  const bool changed = reply.at("format") != reply.at("previous_format");
  return fmt::format("{} is in format {} {}.\n", call.name, to_line(reply.at("format")),
                     changed ? "now" : "already");
}

std::string describe_log_parity(const RequestCall<ReshapeRequest>& call, const Json& reply) {
  const unsigned parity = reply.at("log_parity");
  std::string text = fmt::format("With a log parity of {}, {} {}.\n", parity, call.name,
                                 describe_protection(reply.at("can_lose")));
  if (parity < shape_in(reply.at("code")).tolerance()) {
    text += fmt::format(
        "If {} in a crash, the flushed writes of about the last minute are lost.\nAll older data "
        "keeps the array's parity.\n",
        parity == 0 ? "the log member dies" : fmt::format("{} log members die", parity + 1));
  }
  return text + (call.request.dry_run ? "Nothing has changed (dry run).\n" : "");
}

std::string describe_reshape(const RequestCall<ReshapeRequest>& call, const Json& reply) {
  if (call.request.log_parity) return describe_log_parity(call, reply);
  const std::string shape = to_string(shape_in(reply.at("code")));
  const std::string moved = format_size(reply.at("bytes_to_move"));
  const std::string most = format_size(reply.at("max_size"));
  if (call.request.dry_run) {
    return fmt::format("A reshape to {} would move {}. After it, {} {} and holds up to {}.\n",
                       shape, moved, call.name, describe_protection(reply.at("can_lose")), most);
  }
  if (!call.request.wait) return fmt::format("The reshape to {} has {} to move.\n", shape, moved);
  return fmt::format("{} is now {}.\n", call.name, shape) + describe_room(call.name, reply);
}

std::string describe_scrub_counts(const RequestCall<ScrubRequest>& call, const Json& reply) {
  if (!call.request.wait) return {};
  return fmt::format("Checked {}: {} damaged, {} repaired{}.\n", format_size(reply.at("checked")),
                     counted(reply.at("damaged_blocks"), "block"),
                     to_line(reply.at("repaired_blocks")),
                     call.request.dry_run ? " (dry run)" : "");
}

std::string describe_resize(const VolumeCall<ResizeRequest>& call, const Json& reply) {
  return fmt::format("{} has {}.\n", call.target.bare ? "The volume" : call.target.text(),
                     format_size(reply.at("size"))) +
         (call.request.max && reply.at("job").is_null() ? describe_room(call.name, reply) : "");
}

std::string describe_job(const RequestCall<JobRequest>& call, const Json& reply) {
  std::string text = call.request.action == "cancel" ? "The job is cancelled.\n" : "";
  if (reply.at("job").is_null()) text += "No job is running.\n";
  if (reply.at("job_rate") != 0) {
    text += fmt::format("Jobs are limited to {}/s.\n", format_size(reply.at("job_rate")));
  }
  return text;
}

template <typename Call>
Action submitting(std::shared_ptr<Call> call, std::string (*describe)(const Call&, const Json&)) {
  return [call, describe](bool) {
    return submit(call->name, call->request,
                  [&](const Json& reply) { return describe(*call, reply); });
  };
}

}  // namespace

Action upgrade_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<UpgradeRequest>>();
  arguments.array(call->name)
      .count("--format", "2|3", call->request.format, "Go only this far (default: the newest)");
  return submitting(call, describe_upgrade);
}

Action rebuild_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<RebuildRequest>>();
  arguments.array(call->name).job(call->request.wait);
  return [call](bool) { return submit(call->name, call->request); };
}

Action scrub_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<ScrubRequest>>();
  arguments.array(call->name)
      .flag("--dry-run", call->request.dry_run, "Repair nothing")
      .job(call->request.wait);
  return submitting(call, describe_scrub_counts);
}

Action reshape_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<ReshapeRequest>>();
  ShapeWish& shape = call->request.shape;
  arguments.array(call->name)
      .count("--data", "N", shape.data, "Data strips")
      .count("--parity", "M", shape.parity, "Parity strips")
      .code(shape, "The code")
      .count("--log-parity", "P", call->request.log_parity,
             "How many lost members a flush outlasts")
      .flag("--dry-run", call->request.dry_run, "Only say what would come of it")
      .job(call->request.wait)
      .check([&request = call->request] {
        if (!request.shape.empty() || request.log_parity) return;
        Arguments::refuse("One of --data, --parity, --code, --slack and --log-parity is required");
      });
  return submitting(call, describe_reshape);
}

Action resize_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<ResizeRequest>>();
  ResizeRequest& request = call->request;
  const auto store_size = [&request](const std::string& word) {
    request.max = word == "max";
    if (word.starts_with('+')) {
      request.grow_by = Arguments::size_from("SIZE", word.substr(1));
    } else if (!request.max) {
      request.size = Arguments::size_from("SIZE", word);
    }
  };
  call->declare(arguments, NameKind::volume, /*implicit_main=*/true)
      .value("SIZE", "", store_size, "A size, +SIZE to grow by that much, or max")
      .required()
      .flag("--force", request.force, "Cut off written data, or the end of a file system")
      .job(request.wait);
  return submitting(call, describe_resize);
}

Action job_command(Arguments& arguments) {
  const auto call = std::make_shared<RequestCall<JobRequest>>();
  const auto store_action = [call](const std::string& word) {
    if (word != "pause" && word != "resume" && word != "cancel" && word != "wait") {
      Arguments::refuse("'" + word + "' is not pause, resume, cancel or wait");
    }
    call->request.action = word;
  };
  arguments.array(call->name)
      .value("ACTION", "", store_action, "pause, resume, cancel or wait")
      .size("--rate", call->request.rate, "Limit jobs to this much a second; 0 lifts the limit");
  return submitting(call, describe_job);
}

}  // namespace nmraid
