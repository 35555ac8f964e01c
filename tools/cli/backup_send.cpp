// `send`.

#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "backup/stream/rbd_diff.h"
#include "base/text.h"
#include "tools/cli/backup_links.h"
#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

struct SendCall {
  WholeName snapshot;
  std::string since;
  bool rbd = false, compress = false, dry_run = false;
};

Result<Uuid> uuid_named(const backup::Description& volume, const std::string& volume_name,
                        const std::string& mark) {
  if (!volume.exists) {
    return fail(Errc::not_found, "there is no volume {}; see 'nmraid list'", volume_name);
  }
  const auto found = std::ranges::find(volume.marks, mark, &backup::MarkEntry::name);
  if (found != volume.marks.end()) return found->uuid;
  return fail(Errc::not_found, "{0} has no snapshot '{1}'; see 'nmraid list {0} --snapshots'",
              volume_name, mark);
}

Result<backup::Header> begin_send(backup::Link& link, const SendCall& call) {
  const auto volume = link.ask<backup::Description>(backup::Describe());
  if (!volume) return volume.error();
  const Result<Uuid> uuid = uuid_named(*volume, link.peer(), call.snapshot.within.mark);
  if (!uuid) return uuid.error();
  const Result<Uuid> since =
      call.since.empty() ? Uuid{} : uuid_named(*volume, link.peer(), call.since);
  if (!since) return since.error();
  return link.ask<backup::Header>(backup::Send{
      .uuid = *uuid, .since = *since, .changes = !call.dry_run, .compress = call.compress});
}

Status write_as_rbd(backup::Output& output, const backup::Header& header,
                    const backup::Frame& frame) {
  if (frame.type == backup::FrameType::header) return write_rbd_header(output, header);
  if (frame.type == backup::FrameType::end) return write_rbd_end(output);
  const Result<backup::Batch> batch = decode_batch(frame, header.size);
  return batch ? write_rbd_batch(output, header, *batch) : batch.error();
}

Status write_out_stream(backup::Link& link, const backup::Header& header, bool rbd) {
  backup::Output output(STDOUT_FILENO, "the stream");
  const backup::ShowProgress show = progress_display();
  Status written = rbd ? Status() : output.write(bytes_of(backup::kStreamMagic));
  for (Result<backup::Frame> frame = encode(header); written; frame = link.read()) {
    if (!frame) return frame.error();
    written = rbd ? write_as_rbd(output, header, *frame) : output.write_frame(*frame);
    if (frame->type == backup::FrameType::end) break;
    show("sending " + header.name, position_after(*frame), header.size);
  }
  return written;
}

Outcome send_snapshot(const SendCall& call) {
  if (!call.dry_run && isatty(STDOUT_FILENO) != 0) {
    return fail(Errc::refused, "a stream is not for a terminal; add '>FILE', or a pipe");
  }
  Result<backup::Link> link = open_link(call.snapshot);
  if (!link) return link.error();
  const Result<backup::Header> header = begin_send(*link, call);
  if (!header) return header.error();
  if (!call.dry_run) {
    const Status written = write_out_stream(*link, *header, call.rbd);
    return written ? Outcome(Report()) : written.error();
  }
  const Result<backup::End> end = link->expect<backup::End>();
  if (!end) return end.error();
  const Json reply = {
      {"name", call.snapshot.text()}, {"dry_run", true}, {"bytes", end->data_bytes}};
  return Report{to_line(reply), fmt::format("The stream would hold up to {} of data.\n",
                                            format_size(end->data_bytes))};
}

}  // namespace

Action send_command(Arguments& arguments) {
  const auto call = std::make_shared<SendCall>();
  const auto store_snapshot = [call](const std::string& word) {
    call->snapshot = name_from(word, NameKind::snapshot);
  };
  const auto store_format = [call](const std::string& word) {
    call->rbd = word == "rbd";
    if (!call->rbd && word != "nmraid") {
      Arguments::refuse("--format: '" + word + "' is not nmraid or rbd");
    }
  };
  const auto store_since = [call](const std::string& word) {
    if (word.empty()) Arguments::refuse("--since: name a snapshot or a bookmark");
    call->since = word;
  };
  arguments.value("SNAPSHOT", "", store_snapshot, "Such as tank/web@monday")
      .required()
      .value("--since", "SNAPSHOT", store_since, "Send only what has changed since this one")
      .value("--format", "nmraid|rbd", store_format, "rbd is for Ceph's 'rbd import-diff'")
      .flag("--compress", call->compress, "Compress with zstd, where that pays")
      .flag("--dry-run", call->dry_run, "Only say how much data the stream would hold")
      .check([call] {
        if (call->rbd && call->compress) Arguments::refuse("--format rbd has no --compress");
        if (call->since.find('@') == std::string::npos) return;
        const WholeName since = second_name_from(call->since, NameKind::snapshot, call->snapshot);
        if (since.within.volume != call->snapshot.within.volume) {
          Arguments::refuse("--since: both snapshots must be of one volume");
        }
        call->since = since.within.mark;
      });
  return [call](bool) { return send_snapshot(*call); };
}

}  // namespace nmraid
