#pragma once

#include "array/pool/api/reservations.h"
#include "array/pool/intents/intent_log.h"
#include "array/pool/journal/commit_lock.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_edits.h"
#include "array/pool/members/run_recorder.h"
#include "array/pool/placement/space.h"
#include "format/label.h"

namespace nmraid {

// The one place where the manifest changes, and from which it reaches the members.
//
// It changes only by the edits of manifest_edits.h. The members, the groups, the size and the lost
// ranges are not kept here: publish() gathers them from their owners.
class ManifestKeeper {
 public:
  struct Parts {
    const Context& context;
    Roster& roster;
    Reservations& reservations;
    const Space& space;
    const KnownDamage& damage;
    IntentLog& intents;
    RunRecorder& recorder;
    Signal& wake;
  };

  ManifestKeeper(Parts parts, Manifest newest, EpochClaim epoch_claim);

  const Manifest& manifest() const { return manifest_; }
  LogAreas log_areas() const { return manifest_.log_areas(parts_.context.geometry()); }
  // The last epoch that is known to be durable on all its members.
  uint64_t settled_epoch() const { return settled_epoch_; }
  // Whether a manifest of its own has become durable.
  bool has_published() const { return has_published_; }
  bool unsaved() const { return unsaved_; }
  // In stripes, once the moves have ended. An edit that raises it counts only when it is durable.
  uint64_t capacity() const;

  // Writes the manifest to every online member, in a new epoch when the members have changed, and
  // again for as long as some drop out meanwhile. Afterwards it is durable, or the store has
  // halted.
  Task<> publish(const CommitLock& lock);
  // There is news that need not be durable at once.
  void save_soon();
  // Epochs that a halted store began may have reached members that are away now. Nothing was
  // committed in them, so those members must not count as diverged.
  void inherit_dead_ends(const ManifestKeeper& halted);

  // For edits that nobody waits for. Journal::apply() takes the others.
  template <typename Edit>
    requires(Edit::kSaved == edit::Saved::soon || Edit::kSaved == edit::Saved::with_next_manifest)
  void apply(const Edit& change) {
    take(change);
    if (Edit::kSaved == edit::Saved::soon) save_soon();
  }
  // For those who hold the journal's lock already.
  template <typename Edit>
    requires(Edit::kSaved == edit::Saved::now)
  Task<> apply(const Edit& change, const CommitLock& lock) {
    take(change);
    return publish(lock);
  }

 private:
  friend class Journal;

  template <typename Edit>
  void take(const Edit& change) {
    if (!durable_capacity_) durable_capacity_ = edited_capacity();
    make(change);
    edited_capacity_.reset();
  }

  void make(const edit::Reserve& change);
  void make(const edit::WantRoom& change);
  void make(const edit::Reshape& change);
  void make(const edit::DrainSeats& change);
  void make(const edit::DropGrowth& change);
  void make(const edit::AddSeat& change);
  void make(const edit::ResizeSeat& change);
  void make(const edit::ReopenSeat& change);
  void make(const edit::RemoveSeat& change);
  void make(const edit::BeginMove& change);
  void make(const edit::EndMove& change);
  void make(const edit::AbandonMove& change);
  void make(const edit::BeginScrub& change);
  void make(const edit::AdvanceScrub& change);
  void make(const edit::EndScrub& change);
  void make(const edit::AbandonScrub& change);
  void make(const edit::PauseJobs& change);
  void make(const edit::LiftPause& change);
  void make(const edit::LimitJobs& change);
  void make(const edit::NameCache& change);
  void make(const edit::ForgetCache& change);
  void make(const edit::BeginRedoLog& change);
  void make(const edit::MoveMap& change);
  void make(const edit::EnterFormat2& change);
  void make(const edit::EnterFormat3& change);
  void make(const edit::BeginCatalog& change);
  void make(const edit::ReviseBacklog& change);
  void make(const edit::SetLogParity& change);
  uint64_t edited_capacity() const;
  void fit_spare_room();
  SeatRecord& record_of(SeatId seat);
  Task<> begin_epoch();
  Task<> write_manifest();

  Parts parts_;
  Manifest manifest_;
  // The highest epoch announced, and the ids of those that never began.
  EpochClaim epoch_claim_;
  uint64_t settled_epoch_;
  // By the manifest in memory, and by the one on the members. Nothing until they are needed.
  mutable std::optional<uint64_t> edited_capacity_;
  std::optional<uint64_t> durable_capacity_;
  bool has_published_ = false;
  bool unsaved_ = false;
};

}  // namespace nmraid
