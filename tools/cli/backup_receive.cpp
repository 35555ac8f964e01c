// `receive`.

#include <sys/stat.h>
#include <unistd.h>

#include <nlohmann/json.hpp>

#include "backup/stream/image.h"
#include "base/log.h"
#include "tools/cli/backup_links.h"
#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

struct ReceiveCall {
  std::optional<WholeName> volume;
  std::string output;
  bool check = false, force = false, abort = false;
};

Json describe_stream(const backup::StreamReader& stream, uint64_t data_bytes) {
  const backup::Header& header = stream.header();
  const bool rbd = stream.format() == backup::Format::rbd;
  return {{"format", rbd ? "rbd" : "nmraid"},
          {"snapshot", header.name.empty() ? Json() : Json(header.name)},
          {"uuid", rbd ? Json() : Json(to_string(header.uuid))},
          {"since", header.incremental() ? Json(header.since_name) : Json()},
          {"size", header.size},
          {"bytes", data_bytes}};
}

Outcome check_only(backup::StreamReader& stream) {
  const Result<uint64_t> bytes = check_stream(stream);
  if (!bytes) return bytes.error();
  const backup::Header& header = stream.header();
  const std::string text = fmt::format(
      "The stream is {}: {} of data for the snapshot '{}', of {}{}.\n",
      stream.format() == backup::Format::rbd ? "well-formed, but rbd diff has no checksums"
                                             : "sound",
      format_size(*bytes), printable(header.name), format_size(header.size),
      header.incremental() ? ", since '" + printable(header.since_name) + "'" : "");
  return Report{to_line(describe_stream(stream, *bytes)), text};
}

// An image cannot be rolled back, so a stream that can be read twice is checked first.
Status check_ahead(uint64_t taken) {
  struct stat source{};
  if (fstat(STDIN_FILENO, &source) != 0 || !S_ISREG(source.st_mode)) return {};
  const off_t position = lseek(STDIN_FILENO, 0, SEEK_CUR);
  lseek(STDIN_FILENO, position - static_cast<off_t>(taken), SEEK_SET);
  backup::Input input(STDIN_FILENO);
  const auto stream = open_stream(input);
  const Result<uint64_t> bytes = stream ? check_stream(**stream) : stream.error();
  if (!bytes) return bytes.error();
  if (lseek(STDIN_FILENO, position, SEEK_SET) < 0) return errno_error(errno, "the stream");
  return {};
}

Outcome receive_image(backup::StreamReader& stream, uint64_t taken, const ReceiveCall& call) {
  if (stream.header().incremental()) {
    if (Status sound = check_ahead(taken); !sound) return sound.error();
  }
  const Result<uint64_t> bytes = apply_to_image(stream, call.output, call.force);
  if (!bytes) return bytes.error();
  Json reply = describe_stream(stream, *bytes);
  put_path(reply, "output", call.output);
  return Report{to_line(reply), fmt::format("{} holds the snapshot '{}'.\n", printable(call.output),
                                            printable(stream.header().name))};
}

// Returns the bytes of data.
Result<uint64_t> pass_batches(backup::StreamReader& stream, backup::Link& link) {
  const backup::ShowProgress show = progress_display();
  for (uint64_t bytes = 0;;) {
    const Result<std::optional<backup::Batch>> batch = stream.next();
    if (!batch) return batch.error();
    if (!*batch) return bytes;
    if (Status written = link.write(encode_batch(**batch, false)); !written) return written.error();
    bytes += (*batch)->data.size();
    show("receiving", (*batch)->extents.back().end(), stream.header().size);
  }
}

Outcome receive_volume(backup::StreamReader& stream, const ReceiveCall& call) {
  Result<backup::Link> link = open_link(*call.volume);
  if (!link) return link.error();
  const Status ready = link->tell(backup::Receive{.header = stream.header(),
                                                  .by_name = stream.format() == backup::Format::rbd,
                                                  .force = call.force});
  if (!ready) return ready.error();
  const Result<uint64_t> bytes = pass_batches(stream, *link);
  if (!bytes) {
    link->hang_up();
    return fail(bytes.error().code, "{}; {} has no new snapshot", bytes.error().message,
                link->peer());
  }
  const Result<backup::Named> stored = link->ask<backup::Named>(backup::End{*bytes});
  if (!stored) return stored.error();
  const std::string name = link->peer() + "@" + stored->name;
  Json reply = describe_stream(stream, *bytes);
  reply["name"] = name;
  return Report{to_line(reply),
                fmt::format("Received {}, with {} of data.\n", name, format_size(*bytes))};
}

Outcome undo_receive(const WholeName& volume) {
  Result<backup::Link> link = open_link(volume);
  if (!link) return link.error();
  const auto found = link->ask<backup::Description>(backup::Describe());
  if (!found) return found.error();
  if (!found->receiving) {
    return fail(Errc::not_found, "{} has no unfinished receive", volume.text());
  }
  if (Status undone = link->tell(backup::Abort()); !undone) return undone.error();
  return Report{to_line(Json{{"name", volume.text()}}),
                fmt::format("The unfinished receive into {} is undone.\n", volume.text())};
}

Outcome receive_input(const ReceiveCall& call) {
  if (call.abort) return undo_receive(*call.volume);
  if (isatty(STDIN_FILENO) != 0) {
    return fail(Errc::refused, "the stream comes from standard input; add '<FILE', or a pipe");
  }
  backup::Input input(STDIN_FILENO);
  const auto stream = open_stream(input);
  if (!stream) return stream.error();
  if (call.check) return check_only(**stream);
  if (call.volume) return receive_volume(**stream, call);
  return receive_image(**stream, input.position(), call);
}

}  // namespace

Action receive_command(Arguments& arguments) {
  const auto call = std::make_shared<ReceiveCall>();
  const auto store = [call](const std::string& word) {
    call->volume = name_from(word, NameKind::volume);
  };
  arguments.value("VOLUME", "", store, "Such as vault/web; a full stream makes it")
      .path("--output", "FILE", call->output, "Write a sparse image; needs no array")
      .flag("--check", call->check, "Only check the stream; needs no array")
      .flag("--force", call->force, "Give up the target's changes; or overwrite the image")
      .flag("--abort", call->abort, "Undo an unfinished receive or sync, and read no stream")
      .check([call] {
        if (int{call->volume.has_value()} + int{!call->output.empty()} + int{call->check} != 1) {
          Arguments::refuse("give one of VOLUME, --output and --check");
        }
        if (call->abort && (!call->volume || call->force)) {
          Arguments::refuse("--abort takes only a VOLUME");
        }
      });
  return [call](bool) { return receive_input(*call); };
}

}  // namespace nmraid
