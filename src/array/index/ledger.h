#pragma once

#include "array/cache/pending_writes.h"
#include "array/index/volume_state.h"
#include "array/pool/api/session.h"

namespace nmraid {

// Who has how much of the array's room, in slots. No I/O.
//
// A write has a claim on the most that it can take, until it has gone home. A reserved volume with
// nothing hidden needs no claims, unless the backlog has borrowed slots. Its snapshots take free
// room first, and then borrow what it has not written. Nothing records such a loan: it is what the
// volumes want beyond the capacity.
//
// Invariant: what is wanted exceeds the capacity by no more than is lendable. So a reserved volume
// that has nothing hidden can be written to its end.
class Ledger {
 public:
  // Room for a walk's commit, or for records that no write has claimed.
  class [[nodiscard]] Claim {
   public:
    Claim(Ledger& ledger, VolumeState& volume, Need need);
    Claim(const Claim&) = delete;
    Claim& operator=(const Claim&) = delete;
    ~Claim();

   private:
    Ledger& ledger_;
    VolumeState& volume_;
    Need need_;
  };

  Ledger(Session& session, const WriteCache& cache)
      : session_(session),
        pending_(cache, session.backlog()),
        stripe_blocks_(session.label().geometry.stripe_blocks) {}

  bool claims_room(const VolumeState& volume) const {
    return volume.record.thin || volume.indexed() || !volume.record.trash.empty() ||
           volume.destroyed() || session_.backlog().open();
  }
  // The slots that are set aside for such a volume.
  uint64_t reserved_for(const VolumeRecord& volume) const;

  // After a change of the volume's account or of its index.
  void update(VolumeState& volume);
  // After a change of the pending writes to this stripe of the pool, or of whether it is written.
  void renew_claim(VolumeState& volume, uint64_t stripe);
  // After a change of its record.
  void recount(VolumeState& volume);
  // Slots that belong to no volume: the catalog's, and those that an edit is about to reserve.
  void set_overhead(uint64_t slots);

  // What a write of this many blocks would add to the volume's claims.
  Need worst_need(const VolumeState& volume, uint64_t stripe, uint64_t blocks, bool zeros) const;
  // How many stripes its keep must have for its claims and `more`.
  uint64_t keep_needed(const VolumeState& volume, Need more) const;
  bool has_room_for(const VolumeState& volume, Need more) const;
  // Whether a walk that will free more may take this from the reserve beyond the capacity.
  bool may_overdraw(const VolumeState& volume, Need more) const;
  // Whether some claims may be for more than their writes will take.
  bool has_estimates() const { return estimated_records_ > 0; }

  // By how much the invariant is broken for now: by claims for the worst case, or by rollbacks that
  // free more when they end.
  uint64_t overdraft() const;

  uint64_t free() const;
  uint64_t free_without_estimates() const;
  // The slots that are neither written nor claimed, and how many stripes have a claim.
  uint64_t untaken() const;
  uint64_t claims() const { return claims_; }
  // What the volume and its snapshots may still take.
  uint64_t available(const VolumeState& volume) const;
  // The same for people, who are not to be alarmed by claims for the worst case.
  uint64_t available_when_settled(const VolumeState& volume) const;
  uint64_t overhead() const { return overhead_; }

 private:
  Need need_of(const VolumeState& volume, uint64_t stripe, uint64_t blocks, bool data) const;
  uint64_t hidden_slots(const VolumeState& volume, Need need) const;
  uint64_t unwritten(const VolumeState& volume) const;
  uint64_t excess() const;
  uint64_t available_without(const VolumeState& volume, uint64_t slots) const;
  uint64_t borrowed() const;
  void tell_pool();

  Session& session_;
  PendingWrites pending_;
  uint64_t stripe_blocks_;
  uint64_t overhead_ = 0;
  uint64_t estimated_records_ = 0;
  uint64_t claims_ = 0;
  Account::Share total_;
};

}  // namespace nmraid
