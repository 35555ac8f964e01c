#include "array/pool/jobs/log_commands.h"

#include <algorithm>

namespace nmraid {

namespace {

Status check_format_for_log(const Context& context, const Manifest& manifest) {
  if (manifest.format() >= 3 && (context.label.features & kFeatureLogMembers) != 0) return {};
  return fail(Errc::refused,
              "the array has format {}, which has no log members; run 'nmraid upgrade {}' first",
              manifest.format(), context.label.name);
}

}  // namespace

Status check_log_member(const Context& context, const Manifest& manifest, const Drive& drive) {
  if (Status status = check_format_for_log(context, manifest); !status) return status;
  if (manifest.shape.kind == CodeKind::rw) {
    return fail(Errc::refused,
                "an rw array has no log members, since each would see the data in plain; add it "
                "without --log, or reshape to another code first");
  }
  return check_size(drive, context.geometry().member_size(0));
}

bool would_suit_log(const Roster& roster, const Drive& drive) {
  return !drive.device().rotational() && std::ranges::any_of(roster.members(), &Member::online) &&
         std::ranges::all_of(roster.members(), [](const MemberRef& member) {
           return !member->online() || member->drive->device().rotational();
         });
}

Task<Result<unsigned>> LogCommands::set_log_parity(uint32_t parity, bool dry_run) const {
  const unsigned most = parts_.manifest.shape.tolerance();
  if (parity > most) {
    co_return fail(Errc::invalid, "the log's parity is at most that of the array, which is {}",
                   most);
  }
  std::optional<uint32_t> lowered;
  if (parity < most) lowered = parity;
  if (const Status status = check_format_for_log(parts_.context, parts_.manifest);
      lowered && !status)
    co_return status.error();
  const size_t working = independent_log_members(parts_.roster).size();
  if (lowered && working <= parity) {
    co_return fail(
        Errc::refused,
        "a log parity of {} needs {} working log member{} on disks of their own, and the "
        "array has {}; add more with 'nmraid add {} MEMBER --log'",
        parity, parity + 1, parity == 0 ? "" : "s", working, parts_.context.label.name);
  }
  if (dry_run) co_return std::min(parity, parts_.space.can_lose());
  parts_.keeper.apply(edit::SetLogParity{lowered});
  const Status saved = co_await parts_.journal.save();
  if (!saved) co_return saved.error();
  co_return parts_.margins.can_lose();
}

}  // namespace nmraid
