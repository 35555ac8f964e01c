// From a loaded store to a writable one:
//   1. Give each active member that is absent a gap, and each that is here the newest label.
//   2. Copy the last commit header to all members, since it may have reached only some.
//   3. Begin a new epoch.
//   4. Send the logged blocks home, and checkpoint.
//   5. Take back the members that have returned, with what their own logs still hold.
//   6. Finish an upgrade that was cut short.
//   7. Move the intent log into the write cache, and begin a new one.
//
// Invariant: until the checkpoint, every write repeats what the log holds. So a power cut at any
// point leaves what the next start can replay.

#include "array/pool/assembly/activate.h"

#include <algorithm>

#include "array/pool/jobs/stranded_log.h"
#include "array/pool/assembly/upgrade.h"
#include "array/pool/members/election.h"
#include "array/pool/stripes/stripe_fetch.h"
#include "array/pool/stripes/stripe_repair.h"

namespace nmraid {
namespace {

constexpr size_t kStripesSentHomeAtOnce = 16;

// Once any of a commit's blocks goes home, no later replay may drop that commit.
Task<> spread_last_header(Store& store, const Replayed& replayed) {
  IoBatch batch(store.context.runtime);
  const uint64_t pages = replayed.last_header.size();
  // Members that hold it are left alone: a torn rewrite could destroy the only copy.
  const std::vector<MemberRef> members = store.roster.members();
  for (unsigned copy = 0; pages > 0 && copy < store.journal.header_copies(); ++copy) {
    const uint64_t start = store.log_areas().header_start(copy) + replayed.last_position;
    for (const MemberRef& member : members) {
      if (!member->online()) continue;
      const Buffer found =
          co_await read_leniently(store.context.runtime, member->drive, start, pages);
      for (uint64_t i = 0; i < pages; ++i) {
        const Buffer& page = replayed.last_header[i];
        if (std::ranges::equal(block_at(found, i).span(), page.span())) continue;
        store.roster.write(batch, *member, start + i, {page});
      }
    }
  }
  co_await batch.wait();
  co_await store.roster.flush_all();
}

Task<> send_home(Store& store, StripeRef stripe) {
  // A member that is away may have these blocks in its log, and lack their header.
  if (stripe->entry.commit == store.journal.last_commit())
    co_await check_patched_rows(store, stripe->number);
  std::vector<uint32_t> blocks;
  for (const RedoBlock& logged : stripe->in_redo_log) {
    const SeatId seat = stripe->slot->seat_of(logged.block);
    if (store.roster.online(seat)) blocks.push_back(logged.block);
  }
  StripeFetch fetch(store, stripe);
  const Buffers found = co_await fetch.contents(blocks);
  std::vector<BlockWrite> writes;
  for (size_t i = 0; i < blocks.size(); ++i) {
    if (!found[i].empty()) writes.push_back({blocks[i], found[i]});
  }
  IoBatch batch(store.context.runtime);
  write_to_homes(store.roster, batch, *stripe->slot, writes);
  co_await batch.wait();
  if (store.stopped()) co_return;
  const auto at_home = std::make_shared<Stripe>(*stripe);
  at_home->in_redo_log.clear();
  store.versions.install(at_home, StripeVersions::TableIn::log);
}

Task<> send_all_home(Store& store) {
  TaskGroup group(store.context.runtime);
  for (const StripeRef& stripe : store.versions.dirty_stripes()) {
    if (!stripe->in_redo_log.empty() && !store.stopped()) group.start(send_home(store, stripe));
    co_await group.join(kStripesSentHomeAtOnce);
  }
  co_await group.join();
}

// Comes before any other write to the drive: an older label would pass what follows off as being in
// the older format.
Task<Status> mend_labels(Store& store, Survey survey) {
  adopt_label(survey, store.context.label);
  if (survey.bad_labels.empty() || store.stopped()) co_return Status();
  log_info("rewriting {} labels of {}", survey.bad_labels.size(), survey.drive->path());
  co_return co_await write_labels(store.context.runtime, survey.drive, survey.label,
                                  survey.bad_labels);
}

void make_active(Store& store, Member& member) {
  member.presence = Presence::active;
  member.expected_back = member.turned_away = false;
  member.restart_rebuild();
  store.roster.request_epoch();
  store.damage.request_recheck();
  if (!member.replaced || store.damage.lost().empty()) return;
  // Its successor was rebuilt without the lost blocks, and must get them before it leaves.
  for (const MemberRef& other : store.roster.members_of(member.seat)) {
    if (other->replaced) continue;
    other->add_gap(Gap::after(0, true));
    other->restart_rebuild();
  }
}

Status may_return(const Store& store, const MemberRef& member, const Survey& survey,
                  bool even_if_ejected) {
  if (member->drive || store.roster.find(member->uuid) != member) {
    return fail(Errc::busy, "{} is no longer away", member->title());
  }
  if (member->presence == Presence::ejected && !even_if_ejected) {
    return fail(Errc::refused, "{} was failed by the admin", member->title());
  }
  return member->spare() ? Status() : check_size(*survey.drive, size_for_seat(store, member->seat));
}

Task<> recover_members(const Loaded& loaded) {
  Store& store = *loaded.store;
  const auto lock = co_await store.journal.lock();
  for (const MemberRef& member : store.roster.members()) {
    if (member->drive || member->presence != Presence::active) continue;
    if (!member->spare()) member->add_gap(Gap::after(store.manifest.checkpoint.commit));
    member->presence = Presence::missing;
    store.context.emit(LogLevel::warning, EventKind::member_missing,
                       member->title() + " is missing", member->id);
  }
  store.roster.request_epoch();
  for (const Survey& survey : loaded.surveys) {
    const MemberRef member = store.roster.find(survey.label.member);
    // A failure drops the member.
    if (member->drive == survey.drive) static_cast<void>(co_await mend_labels(store, survey));
  }
  co_await spread_last_header(store, loaded.replayed);
  co_await store.keeper.publish(lock);
  co_await send_all_home(store);
  co_await store.journal.checkpoint(lock);
  for (const Survey& survey : loaded.surveys) {
    const MemberRef member = store.roster.find(survey.label.member);
    if (member->drive == survey.drive) co_await rescue_stranded_log(store, member, survey);
  }
  for (const MemberRef& member : store.roster.members()) {
    member->restart_rebuild();
    if (!member->drive || member->presence == Presence::active || store.stopped()) continue;
    make_active(store, *member);
    store.context.emit(LogLevel::info, EventKind::member_returned, member->title() + " is back",
                       member->id);
  }
  if (store.roster.needs_epoch()) co_await store.keeper.publish(lock);
  if (store.context.label.version > store.manifest.format()) co_await upgrade_store(store, lock);
}

}  // namespace

Task<> activate(Loaded loaded, CacheLink& cache) {
  Store& store = *loaded.store;
  co_await recover_members(loaded);
  if (!store.stopped()) co_await cache.take_in(loaded.store);
  if (!store.stopped()) store.condition.make_writable();
  store.wake.notify();
}

Task<> join_member(Store& store, const CommitLock& lock, MemberRef member, DriveRef drive) {
  if (store.stopped()) co_return;
  if (!drive->is_open()) {
    store.roster.drop(*member, Presence::missing, "it went away while it was being added");
  } else {
    store.roster.attach(member, std::move(drive));
    make_active(store, *member);
  }
  co_await store.keeper.publish(lock);
  store.wake.notify();
}

Task<Status> take_back(Store& store, MemberRef member, Survey survey, bool even_if_ejected) {
  if (Status status = may_return(store, member, survey, even_if_ejected); !status) co_return status;
  survey.drive->wait_for_space(false);
  {
    // The commit that it dropped out of may still be under way.
    const auto lock = co_await store.journal.lock();
  }
  co_await rescue_stranded_log(store, member, survey);
  {
    const auto lock = co_await store.journal.lock();
    co_await store.journal.checkpoint(lock);
    if (Status status = may_return(store, member, survey, even_if_ejected); !status)
      co_return status;
    const Status labelled = co_await mend_labels(store, survey);
    if (!labelled) co_return labelled;
    add_own_gaps(*member, survey, false);
    member->manifest_side = survey.manifest ? survey.manifest_side ^ 1 : 0;
    co_await join_member(store, lock, member, survey.drive);
  }
  if (store.stopped()) co_return store.problem();
  if (!member->drive)
    co_return fail(Errc::io, "{} failed again at once: {}", member->title(), member->drop_reason);
  store.context.emit(LogLevel::info, EventKind::member_returned, member->title() + " is back",
                     member->id);
  co_return Status();
}

}  // namespace nmraid
