#pragma once

#include <functional>

#include "array/index/catalog_pages.h"
#include "array/index/ledger.h"
#include "array/index/stripe_owners.h"
#include "array/index/stripe_writes.h"
#include "base/lru_cache.h"

namespace nmraid {

// The volumes of an array, for one session: the catalog, and all that follows from it.
//
// Locks are taken in this order: the batches' memory, a clone's index, its origin's, the catalog,
// the pool's stripes.
//
// Invariant: the records here are those that have been committed. An edit that a halt cuts short
// may count all the same, so the next session reads them anew.
class VolumeSet {
 public:
  struct Parts {
    Runtime& runtime;
    SessionRef session;
    WriteCache& cache;
    // As MemoryPlan::index.
    uint64_t memory;
    std::function<bool()> stopping;
    // A walk has new work.
    std::function<void()> wake;
  };
  // Fills in an edit, from the records as they are now. It may be called more than once.
  using Editor = std::function<Status(CatalogEdit& edit)>;

  VolumeSet(Parts parts, CatalogPages catalog);
  VolumeSet(const VolumeSet&) = delete;
  VolumeSet& operator=(const VolumeSet&) = delete;
  ~VolumeSet();

  Runtime& runtime() const { return parts_.runtime; }
  Session& session() const { return *parts_.session; }
  WriteCache& cache() const { return parts_.cache; }
  PendingWrites pending() const { return {cache(), session().backlog()}; }
  const Geometry& geometry() const { return session().label().geometry; }
  uint64_t stripe_blocks() const { return geometry().stripe_blocks; }
  // How many old blocks the batches of all volumes may hold, and their share of those.
  uint64_t batch_blocks() const { return 2 * parts_.memory / kBlockSize; }
  Semaphore::Awaiter batch_memory(uint64_t blocks) { return batch_memory_.acquire(blocks); }
  bool stopping() const { return parts_.stopping(); }
  Ledger& ledger() { return ledger_; }
  const Ledger& ledger() const { return ledger_; }
  const StripeOwners& owners() const { return owners_; }
  const CatalogPages& catalog() const { return catalog_; }
  // By block of the pool.
  LruCache<const IndexPage>& pages() { return pages_; }

  // Destroyed ones too, until their walks have ended.
  const std::map<uint32_t, StateRef>& volumes() const { return volumes_; }
  const std::map<std::string, uint32_t>& names() const { return names_; }
  StateRef find(uint32_t id) const;
  StateRef find(const std::string& name) const;
  // As the admin writes it.
  std::string title(const std::string& name) const { return session().label().name + "/" + name; }
  // The volumes that a walk has work for.
  const std::set<uint32_t>& unfinished() const { return unfinished_; }
  // Rises with each edit, and with each slot that comes free.
  uint64_t changes() const { return changes_; }
  // Whether an index has recorded a loss since the losses were last traced.
  bool wants_trace() const { return wants_trace_; }
  void want_trace(bool wanted) {
    wants_trace_ = wanted;
    parts_.wake();
  }

  // Returns when the edit is durable. Refuses one that reserves more room than is free.
  Task<Status> edit(Editor editor);
  // The same for a size, with numbers for what it gains. It begins no catalog.
  Task<Status> resize(StateRef volume, uint64_t size);
  // Gives the record enough stripe numbers for its size.
  Status number_homes(StripeOwners::Supply& supply, VolumeRecord& volume) const;
  // Gives the keep enough numbers for this much more, if there are any.
  Task<> grow_keep(StateRef volume, Need more);
  // Writes the catalog's stripes anew where a copy is lost.
  Task<Status> mend_catalog();
  Task<Status> commit(std::function<Task<Result<Attempt>>()> attempt) const {
    return commit_patiently(runtime(), session(), parts_.stopping, std::move(attempt));
  }
  // Says who has the room, when `what` needs this many slots.
  Error lacks_room(const std::string& what, uint64_t slots);
  // Of what was refused last.
  bool only_estimates_stand_in_the_way() const {
    return last_refused_ <= ledger_.free_without_estimates();
  }
  // After the cache has taken in the writes that a start has found.
  void recount_claims();

 private:
  void install(const CatalogEdit& edit);
  void install_volume(const VolumeRecord& record, std::set<uint32_t>& touched);
  void count_sources(const VolumeRecord& record, bool add, std::set<uint32_t>& touched);
  bool has_spare_homes(const VolumeState& volume) const;
  void list_ranges();
  void note_written(uint64_t stripe, bool written);
  std::string place_of(uint64_t address) const;
  Task<Status> edit_in_turn(const Editor& editor);
  Task<Status> begin_catalog();
  Result<uint64_t> room_for(const CatalogEdit& edit, uint32_t pages);
  uint64_t catalog_slots(uint64_t pages) const;
  Task<Result<Attempt>> write_catalog(const StripeWrites& writes, std::function<void()> on_durable);

  Parts parts_;
  CatalogArea area_;
  CatalogPages catalog_;
  Ledger ledger_;
  StripeOwners owners_;
  LruCache<const IndexPage> pages_;
  Semaphore batch_memory_;
  Semaphore turn_;
  std::map<uint32_t, StateRef> volumes_;
  std::map<std::string, uint32_t> names_;
  std::set<uint32_t> unfinished_;
  uint64_t changes_ = 0;
  uint64_t last_refused_ = 0;
  bool wants_trace_ = false;
};

using SetRef = std::shared_ptr<VolumeSet>;

}  // namespace nmraid
