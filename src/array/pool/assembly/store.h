#pragma once

#include <memory>
#include <string>

#include "array/pool/placement/allocator.h"
#include "array/pool/members/condition.h"
#include "array/pool/intents/intent_log.h"
#include "array/pool/journal/journal.h"
#include "array/pool/intents/intent_reader.h"
#include "array/pool/api/progress.h"
#include "array/pool/api/write_pressure.h"

namespace nmraid {

// The parts that know what the members hold, wired together. Each owns its state.
//
// When a write leaves that in doubt, the store halts for good: it serves what reads it can, and a
// new store is loaded from the members as after a power cut. So there is one way to recover.
// Whoever uses a store holds a reference to it.
class Store {
 public:
  // `wake_signal` is notified of everything that a supervisor, a job or a waiting writer acts on.
  Store(Context store_context, const Manifest& newest, EpochClaim epoch_claim, Signal& wake_signal);
  Store(const Store&) = delete;
  Store& operator=(const Store&) = delete;

  bool writable() const { return condition.writable(); }
  bool stopped() const { return condition.stopped(); }
  // Writable, and with no write that waits for what the admin has to bring.
  bool accepts_writes() const {
    return writable() && !pressure.starving() && !roster.out_of_space();
  }
  // Writable, and no commit is stuck for lack of room.
  bool commits() const { return writable() && !roster.stuck_without_room(); }
  void halt(std::string why) { condition.halt(std::move(why)); }
  // Why writes fail.
  Error problem() const;
  // Whether what has been written so far counts.
  Status outcome() const { return condition.outcome(); }

  // Of the stripes, the map and the intent log, whichever is weakest.
  unsigned can_lose() const;
  // While set, can_lose() does not rise above it: a start would not know of the gain yet.
  void cap_can_lose(std::optional<unsigned> most) { can_lose_cap_ = most; }
  // Some stripe, or part of the map, lies on too few members that are here and up to date.
  bool lacks_members() const;
  // Whether all data would stay readable, and a move could end.
  bool can_do_without(const Member& member) const;
  void drop_full_members_on_their_way_out();

  PoolProgress progress() const { return {keeper.settled_epoch(), journal.last_commit()}; }
  LogAreas log_areas() const { return manifest.log_areas(context.geometry()); }
  uint64_t stripes() const { return divide_up(manifest.size, context.geometry().stripe_size()); }
  // The working memory for a whole stripe with its parity.
  uint64_t stripe_memory() const { return space.layout(manifest.shape)->all_blocks() * kBlockSize; }
  // Volume blocks of a stripe as bytes, cut off at the volume's end.
  ByteRange range_of(uint64_t stripe, uint32_t first_block, uint32_t blocks) const;
  ByteRange range_of(uint64_t stripe) const {
    return range_of(stripe, 0, context.geometry().stripe_blocks);
  }

  Context context;
  Signal& wake;
  Roster roster;
  Condition condition;
  KnownDamage damage;
  ManifestKeeper keeper;
  const Manifest& manifest = keeper.manifest();
  IntentLog intents;
  IntentReader recovered;
  Space space;
  Allocator allocator;
  StripeMap map;
  StripeVersions versions;
  WritePressure pressure;
  StripeGate gate;
  Journal journal;

 private:
  void member_dropped();
  void space_changed();
  void halted();

  bool short_of_space_ = false;
  std::optional<unsigned> can_lose_cap_;
};

using StoreRef = std::shared_ptr<Store>;

// The size that a member needs to take `seat`.
uint64_t size_for_seat(const Store& store, SeatId seat);

}  // namespace nmraid
