// `sync`, and `serve-sync`, which is its other end.

#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <nlohmann/json.hpp>
#include <thread>

#include "base/log.h"
#include "base/text.h"
#include "control/names.h"
#include "os/files.h"
#include "tools/cli/backup_links.h"
#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

Outcome report_sync(const SyncJob& job) {
  const Result<SyncResult> result = run_sync(job);
  if (!result) return result.error();
  Json sent = Json::array();
  for (const std::string& name : result->synced.sent) {
    sent.push_back(job.source.name.text() + "@" + name);
  }
  const Json reply = {{"source", job.source.text()},
                      {"target", job.target.text()},
                      {"snapshots", sent},
                      {"bytes", result->bytes},
                      {"common", job.source.name.text() + "@" + result->synced.common}};
  const std::string work = sent.empty()
                               ? "There was nothing to send"
                               : fmt::format("Sent {} in {}", counted(sent.size(), "snapshot"),
                                             format_size(result->bytes));
  return Report{to_line(reply), fmt::format("{}. {} agrees with {}.\n", work, job.target.text(),
                                            printable(reply.at("common").get<std::string>()))};
}

struct ServeCall {
  // Whole names of volumes; or "ARRAY/", for all of that array.
  std::vector<std::string> only;
  bool append_only = false;
};

Result<Fd> admit_client(const ServeCall& call, backup::Input& input) {
  const Result<std::string> greeting = input.read_text(backup::kGreeting.size());
  if (!greeting || *greeting != backup::kGreeting) {
    return fail(Errc::invalid, "only 'nmraid sync' may speak here");
  }
  const Result<backup::Frame> frame = input.read_frame(kBlockSize);
  const Result<backup::Open> open = frame ? backup::decode<backup::Open>(*frame) : frame.error();
  if (!open) return open.error();
  const Result<WholeName> name = parse_whole_name(open->volume);
  if (!name) return name.error();
  const auto allows = [&](const std::string& only) {
    return only == name->text() || only == name->array + "/";
  };
  if (name->is_mark() || (!call.only.empty() && std::ranges::none_of(call.only, allows))) {
    return fail(Errc::refused, "this login may not use {}; see --only in its authorized_keys",
                name->text());
  }
  return connect_for_backup(
      *name, {.remote = true, .append_only = call.append_only, .flush = open->flush});
}

void copy_until_end(int from, int to) {
  std::vector<char> piece(256 * kKiB);
  for (;;) {
    const ssize_t size = read(from, piece.data(), piece.size());
    if (size < 0 && errno == EINTR) continue;
    if (size <= 0 || !write_all(to, {piece.data(), static_cast<size_t>(size)}, "on")) return;
  }
}

// The daemon holds the client to the volume and the rights that it was opened with.
Outcome serve_client(const ServeCall& call) {
  if (isatty(STDIN_FILENO) != 0) {
    return fail(Errc::refused, "'nmraid sync' runs this through ssh; it is not for a terminal");
  }
  std::signal(SIGPIPE, SIG_IGN);
  backup::Input input(STDIN_FILENO);
  backup::Output output(STDOUT_FILENO, "to the client");
  if (Status said = output.write(bytes_of(backup::kGreeting)); !said) return said.error();
  Result<Fd> admitted = admit_client(call, input);
  const Status answered = output.write_frame(admitted ? encode(backup::Ok())
                                                      : encode(backup::Refusal{admitted.error()}));
  if (!admitted || !answered) return Report{.exit_status = 1};
  // The thread may wait for the client until the process ends.
  const int socket = admitted->release();
  std::thread([socket] {
    copy_until_end(STDIN_FILENO, socket);
    shutdown(socket, SHUT_WR);
  }).detach();
  copy_until_end(socket, STDOUT_FILENO);
  return Report();
}

}  // namespace

Action sync_command(Arguments& arguments) {
  const auto job = std::make_shared<SyncJob>();
  const auto no_snapshot = std::make_shared<bool>(false);
  const auto store_in = [](VolumeAddress& place) {
    return [&place](const std::string& word) {
      const Result<VolumeAddress> address = parse_address(word);
      if (!address) Arguments::refuse(address.error().message);
      place = *address;
    };
  };
  arguments.value("SOURCE", "", store_in(job->source), "[[USER@]HOST:]ARRAY/VOLUME")
      .required()
      .value("TARGET", "", store_in(job->target), "The same; the first run makes the volume")
      .required()
      .size("--rate", job->rate, "At most this many bytes a second")
      .text("--ssh", "COMMAND", job->ssh, "In place of ssh, such as 'ssh -p 2222'")
      .flag("--no-snapshot", *no_snapshot, "Send only the snapshots that exist")
      .flag("--verify", job->options.verify, "Also compare all of the newest snapshot");
  return [job, no_snapshot](bool) {
    job->options.snapshot = !*no_snapshot;
    return report_sync(*job);
  };
}

Action serve_sync_command(Arguments& arguments) {
  const auto call = std::make_shared<ServeCall>();
  const auto store = [call](const std::string& word) {
    const bool all = word.ends_with('/');
    const WholeName name = name_from(all ? word + "main" : word, NameKind::volume);
    call->only.push_back(all ? name.array + "/" : name.text());
  };
  arguments.values("--only", "NAME", store, "Allow only this volume, or with vault/ that array's")
      .flag("--append-only", call->append_only, "Let nothing remove a snapshot");
  return [call](bool) { return serve_client(*call); };
}

}  // namespace nmraid
