#include "array/pool/assembly/store.h"

#include <algorithm>

namespace nmraid {

Store::Store(Context store_context, const Manifest& newest, EpochClaim claim, Signal& wake_signal)
    : context(std::move(store_context)),
      wake(wake_signal),
      roster(context, {[this] { member_dropped(); }, [this] { space_changed(); },
                       [this](const std::string& why) { halt(why); }, [this] { wake.notify(); },
                       [this](const Member& member) { return reliance_on(member); }}),
      condition(context.runtime, roster, [this] { halted(); }),
      reservations(context.geometry().stripe_size()),
      damage(context, roster, wake, [this] { keeper.save_soon(); }),
      keeper({context, roster, reservations, space, damage, intents, recorder, wake}, newest,
             std::move(claim)),
      intents({context, roster, condition, manifest}),
      recovered(context, roster),
      space(context, roster, manifest),
      allocator(context, roster, manifest, reservations, space),
      map(context, roster, manifest, reservations),
      versions(context, roster, manifest, map, space),
      pressure(wake),
      gate(context.runtime, context.memory.working),
      journal({context, roster, condition, keeper, space, map, versions, gate, wake}),
      margins(space, map, intents) {
  roster.set_checkpoint(manifest.checkpoint.commit);
  for (const MemberRecord& record : newest.members) {
    const auto member = std::make_shared<Member>(Member{record});
    member->discards_lapse_at = context.runtime.now() + kLongestDiscard;
    roster.insert(member);
  }
  for (const GroupRecord& group : newest.groups) space.load_group(group);
  damage.restore_list(newest.lost);
}

void Store::halted() {
  wake.notify();
  journal.wake_waiters();
}

// Commits do not queue behind an append to the intent log, but they do behind a renewal.
bool Store::commits() const {
  if (!writable() || roster.stuck_without_room(Urgency::background)) return false;
  return !roster.stuck_without_room() || intents.settled();
}

Error Store::problem() const {
  if (stopped()) return condition.error();
  if (pressure.starving()) return pressure.refusal();
  for (const MemberRef& member : roster.members()) {
    if (!member->drive || !member->drive->out_of_space()) continue;
    return fail(Errc::no_space,
                "the storage under {} is full; free some room there, trim the volume, or fail or "
                "replace that member",
                member->title());
  }
  return fail(Errc::busy, "the array is starting");
}

// The revision is made under the lock, so that it has all of the commit that held that before.
Task<Status> Store::revise_backlog(size_t most_steps) {
  const auto lock = co_await journal.lock();
  if (stopped()) co_return condition.error();
  const Backlog::Revision revision = backlog.revision();
  if (revision.record.steps.size() > std::max(most_steps, manifest.backlog.steps.size()))
    co_return fail(Errc::busy, "the backlog's revocations are too scattered");
  const edit::ReviseBacklog revise{revision.record};
  co_await keeper.apply(revise, lock);
  if (!stopped()) backlog.install(revision);
  co_return condition.outcome();
}

void Store::member_dropped() {
  // It may have been the only one with the log's end, and it no longer counts toward a majority.
  if (condition.loading()) return halt("a member failed during the start");
  if (margins.lacks_members()) {
    halt("more members are gone than the array can lose; bring them back, and it goes on");
  }
  space_changed();
}

// In a halted store it would only hold up the reload, which opens it again.
Reliance Store::reliance_on(const Member& member) const {
  if (condition.halted() || !context.longest_wait) return {};
  return {condition.loading() || !margins.can_do_without(member, roster.silent_beside(member)),
          context.longest_wait()};
}

// The command that is to take it out has to write to it first, and would wait for ever.
void Store::drop_stuck_members_on_their_way_out() {
  for (const MemberRef& member : roster.members()) {
    if (member->dismissals > 0 && member->drive && member->drive->stuck_without_room())
      drop_for_being_full(*member);
  }
}

// It would keep clients from writing until it has left. Where others are full too, dropping it
// would only cost redundancy.
void Store::drop_if_alone_full(Member& member) {
  const auto full = [](const MemberRef& it) { return it->drive && it->drive->out_of_space(); };
  if (member.drive && member.drive->out_of_space() &&
      std::ranges::count_if(roster.members(), full) == 1)
    drop_for_being_full(member);
}

void Store::drop_for_being_full(Member& member) {
  if (!stopped() && margins.can_do_without(member))
    roster.drop(member, Presence::failed, "the storage under it is full");
}

void Store::space_changed() {
  wake.notify();
  drop_stuck_members_on_their_way_out();
  // The others can do a log member's work.
  for (const MemberRef& member : roster.members()) {
    if (member->logs() && member->drive->out_of_space()) drop_for_being_full(*member);
  }
  const bool was_short = std::exchange(short_of_space_, roster.out_of_space());
  if (was_short == short_of_space_ || stopped()) return;
  if (short_of_space_) return context.emit(LogLevel::error, EventKind::no_space, problem().message);
  context.emit(LogLevel::info, EventKind::space_available, "there is room again, and writes go on");
}

}  // namespace nmraid
