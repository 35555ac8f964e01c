#include "backup/protocol/sync.h"

#include <optional>
#include <set>

namespace nmraid::backup {
namespace {

struct SyncPlan {
  // The source's newest mark that the target has too.
  std::optional<MarkEntry> common;
  std::vector<MarkEntry> missing;

  Uuid newest() const {
    if (!missing.empty()) return missing.back().uuid;
    return common ? common->uuid : Uuid{};
  }
};

Result<SyncPlan> plan_sync(Link& source, const Description& target) {
  const Result<Description> volume = source.ask<Description>(Describe());
  if (!volume) return volume.error();
  if (!volume->exists) {
    return fail(Errc::not_found, "there is no volume {}; see 'nmraid list'", source.peer());
  }
  std::set<Uuid> there;
  for (const MarkEntry& mark : target.marks) there.insert(mark.uuid);
  SyncPlan plan;
  for (const MarkEntry& mark : volume->marks) {
    if (there.contains(mark.uuid)) {
      plan = {mark, {}};
    } else if (!mark.bookmark) {
      plan.missing.push_back(mark);
    }
  }
  return plan;
}

// Passes the frames on, up to and including the End.
Status relay(Link& source, Link& target, const Header& header, const ShowProgress& show) {
  for (;;) {
    const Result<Frame> frame = source.read();
    if (!frame) return frame.error();
    const FrameType type = frame->type;
    if (type != FrameType::changes && type != FrameType::digest && type != FrameType::end) {
      return unexpected_frame(*frame);
    }
    if (Status written = target.write(*frame); !written || type == FrameType::end) return written;
    show((type == FrameType::changes ? "sending " : "checking ") + header.name,
         std::min(position_after(*frame), header.size), header.size);
  }
}

Status transfer(Link& source, Link& target, const Send& send, const ShowProgress& show) {
  const Result<Header> header = source.ask<Header>(send);
  if (!header) return header.error();
  if (header->uuid != send.uuid || header->since_uuid != send.since) {
    return fail(Errc::corrupt, "{} sends another snapshot than it was asked for", source.peer());
  }
  Status done = target.tell(Receive{.header = *header, .resumable = true, .offset = send.offset});
  if (done) done = relay(source, target, *header, show);
  if (!done) return done;
  const Result<Named> stored = target.expect<Named>();
  return stored ? Status() : stored.error();
}

Status compare_whole(Link& source, Link& target, const Uuid& uuid, const ShowProgress& show) {
  const Result<Header> header = source.ask<Header>(Send{.uuid = uuid, .digests = true});
  if (!header) return header.error();
  Status done = target.tell(Compare{uuid});
  if (done) done = relay(source, target, *header, show);
  if (!done) return done;
  const Result<Ok> equal = target.expect<Ok>();
  return equal ? Status() : equal.error();
}

// Refuses what cannot work before the source takes a snapshot for it.
Result<SyncPlan> prepare_sync(Link& source, Link& target, const Description& copy, bool snapshot) {
  Result<SyncPlan> plan = plan_sync(source, copy);
  if (!plan) return plan;
  if (copy.exists && !copy.receiving) {
    const Status fit = target.tell(CheckUnchanged{plan->common ? plan->common->uuid : Uuid{}});
    if (!fit) return fit.error();
  }
  if (!snapshot) return plan;
  const Result<Named> taken = source.ask<Named>(Take{.unless_as = plan->newest()});
  if (!taken) return taken.error();
  return taken->name.empty() ? plan : plan_sync(source, copy);
}

}  // namespace

Result<Synced> synchronize(Link& source, Link& target, const SyncOptions& options) {
  const Result<Description> copy = target.ask<Description>(Describe());
  if (!copy) return copy.error();
  const Result<SyncPlan> plan = prepare_sync(source, target, *copy, options.snapshot);
  if (!plan) return plan.error();
  if (!plan->common && plan->missing.empty()) {
    return fail(Errc::not_found, "{} has no snapshot to send; take one", source.peer());
  }
  if (copy->receiving && plan->missing.empty()) {
    if (Status undone = target.tell(Abort()); !undone) return undone.error();
  }

  Synced synced;
  MarkEntry common = plan->common.value_or(MarkEntry());
  for (const MarkEntry& mark : plan->missing) {
    const bool resumes = copy->receiving && copy->receiving_uuid == mark.uuid &&
                         copy->receiving_since == common.uuid;
    const Send send{.uuid = mark.uuid,
                    .since = common.uuid,
                    .offset = resumes ? copy->offset : 0,
                    .changes = true,
                    .digests = true,
                    .compress = source.remote() || target.remote(),
                    .copy_id = copy->copy_id};
    if (Status sent = transfer(source, target, send, options.show); !sent) return sent.error();
    synced.sent.push_back(mark.name);
    common = mark;
  }

  Status agreed = target.tell(CheckUnchanged{common.uuid});
  if (agreed && options.verify) agreed = compare_whole(source, target, common.uuid, options.show);
  if (agreed) agreed = source.tell(Sent{common.uuid, copy->copy_id, options.scheduled});
  if (!agreed) return agreed.error();
  synced.common = common.name;
  return synced;
}

}  // namespace nmraid::backup
