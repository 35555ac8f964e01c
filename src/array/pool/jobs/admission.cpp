// A member that returns:
//   1. Its own redo log goes home, while nothing else writes to it.
//   2. The array's redo log is emptied, since the member knows nothing of that.
//   3. It gets the newest labels, and gaps for what its own manifest shows it to lack.
//   4. It is made active in a new epoch, and gets every write from then on.
//
// Invariant: a member's gaps cover all that it has missed before any manifest calls it active.

#include "array/pool/jobs/admission.h"

#include "array/pool/members/election.h"

namespace nmraid {

Status Admission::may_return(const MemberRef& member, const Survey& survey,
                             bool even_if_ejected) const {
  if (member->drive || parts_.roster.find(member->uuid) != member) {
    return fail(Errc::busy, "{} is no longer away", member->title());
  }
  if (member->presence == Presence::ejected && !even_if_ejected) {
    return fail(Errc::refused, "{} was failed by the admin", member->title());
  }
  return member->spare() ? Status()
                         : check_size(*survey.drive, parts_.space.size_for(member->seat));
}

Task<Status> Admission::mend_labels(Survey survey) const {
  adopt_label(survey, parts_.context.label);
  if (survey.bad_labels.empty() || parts_.condition.stopped()) co_return Status();
  log_info("rewriting {} labels of {}", survey.bad_labels.size(), survey.drive->path());
  co_return co_await write_labels(parts_.context.runtime, survey.drive, survey.label,
                                  survey.bad_labels);
}

void Admission::make_active(Member& member) const {
  member.presence = Presence::active;
  member.absence = Absence::unexplained;
  if (member.given_up()) member.gaps = {Gap::everything()};
  member.restart_rebuild();
  parts_.roster.request_epoch();
  parts_.damage.request_recheck();
  if (member.spare() || parts_.damage.lost().empty()) return;
  // Successors were rebuilt without the lost blocks, and must get them before the others leave.
  // That goes for every seat, since this member may bring the tables.
  const auto leaves = [](const MemberRef& other) { return other->replaced && other->online(); };
  for (const MemberRef& other : parts_.roster.members()) {
    other->uncopied_stripe.reset();
    if (other->spare() || other->replaced || other.get() == &member) continue;
    if (std::ranges::none_of(parts_.roster.members_of(other->seat), leaves)) continue;
    other->add_gap(Gap::after(0, true));
    other->restart_rebuild();
  }
}

Task<> Admission::join_member(const CommitLock& lock, MemberRef member, DriveRef drive) const {
  if (parts_.condition.stopped()) co_return;
  if (!drive->is_open()) {
    parts_.roster.drop(*member, Presence::missing, "it went away while it was being added");
  } else {
    parts_.roster.attach(member, std::move(drive));
    make_active(*member);
  }
  co_await parts_.keeper.publish(lock);
  parts_.wake.notify();
}

Task<Status> Admission::take_back(MemberRef member, Survey survey, bool even_if_ejected) const {
  if (Status status = may_return(member, survey, even_if_ejected); !status) co_return status;
  survey.drive->wait_for_space(false);
  {
    // The commit that it dropped out of may still be under way.
    const auto lock = co_await parts_.journal.lock();
  }
  co_await parts_.stranded_log.rescue_stranded_log(member, survey);
  {
    const auto lock = co_await parts_.journal.lock();
    co_await parts_.journal.checkpoint(lock);
    if (Status status = may_return(member, survey, even_if_ejected); !status) co_return status;
    const Status labelled = co_await mend_labels(survey);
    if (!labelled) co_return labelled;
    add_own_gaps(*member, survey, false);
    member->manifest_side = survey.manifest ? survey.manifest_side ^ 1 : 0;
    co_await join_member(lock, member, survey.drive);
  }
  if (parts_.condition.stopped()) co_return parts_.condition.error();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed again at once: {}", member->title(), member->drop_reason);
  parts_.context.emit(LogLevel::info, EventKind::member_returned, member->title() + " is back",
                      member->id);
  co_return Status();
}

}  // namespace nmraid
