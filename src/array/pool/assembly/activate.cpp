// From a loaded store to a writable one:
//   1. Give each active member that is absent a gap, and each that is here the newest label.
//   2. Copy the last commit header to all members, since it may have reached only some.
//   3. Begin a new epoch.
//   4. Send the logged blocks home, and checkpoint.
//   5. Take back the members that have returned, with what their own logs still hold.
//   6. Finish an upgrade that was cut short.
//   7. If the start is forced, give up the lists of the backlog that cannot be read.
//   8. Move the intent log into the write cache, and begin a new one.
//
// Invariant: until the checkpoint, every write repeats what the log holds. So a power cut at any
// point leaves what the next start can replay.

#include "array/pool/assembly/activate.h"

#include <algorithm>

#include "array/pool/assembly/upgrade.h"
#include "array/pool/members/election.h"
#include "array/pool/stripes/stripe_fetch.h"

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
    const uint64_t start = store.keeper.log_areas().header_start(copy) + replayed.last_position;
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
    co_await store.reader.check_patched_rows(stripe->number);
  std::vector<uint32_t> blocks;
  for (const RedoBlock& logged : stripe->in_redo_log) {
    const SeatId seat = stripe->slot->seat_of(logged.block);
    if (store.roster.online(seat)) blocks.push_back(logged.block);
  }
  StripeFetch fetch = store.reader.fetch(stripe);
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
    if (member->drive == survey.drive)
      static_cast<void>(co_await store.admission.mend_labels(survey));
  }
  co_await spread_last_header(store, loaded.replayed);
  co_await store.keeper.publish(lock);
  co_await send_all_home(store);
  co_await store.journal.checkpoint(lock);
  for (const Survey& survey : loaded.surveys) {
    const MemberRef member = store.roster.find(survey.label.member);
    if (member->drive == survey.drive)
      co_await store.stranded_log.rescue_stranded_log(member, survey);
  }
  for (const MemberRef& member : store.roster.members()) {
    member->restart_rebuild();
    if (!member->drive || member->presence == Presence::active || store.stopped()) continue;
    store.admission.make_active(*member);
    store.context.emit(LogLevel::info, EventKind::member_returned, member->title() + " is back",
                       member->id);
  }
  if (store.roster.needs_epoch()) co_await store.keeper.publish(lock);
  if (store.context.label.version > store.manifest.format())
    co_await upgrade_store(store, store.context.label.version, lock);
}

}  // namespace

Task<> activate(Loaded loaded, PoolUser& user, SessionRef session) {
  Store& store = *loaded.store;
  co_await recover_members(loaded);
  // A failure has halted the store.
  if (store.backlog.incomplete())
    static_cast<void>(co_await store.revise_backlog(BacklogRecord::kMostSteps));
  if (!store.stopped()) co_await user.take_in(session);
  if (!store.stopped()) store.condition.make_writable();
  store.wake.notify();
}

}  // namespace nmraid
