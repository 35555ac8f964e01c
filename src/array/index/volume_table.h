#pragma once

#include "array/cache/cache.h"
#include "array/cache/homing.h"
#include "array/index/view_reader.h"

namespace nmraid {

// Names a view in every session.
struct ViewId {
  uint32_t volume = 0;
  Era at = kPresent;

  auto operator<=>(const ViewId&) const = default;
};

// The volumes of an array, through all its sessions. It stands between the cache and the volumes
// that clients see.
class VolumeTable final : public Homing {
 public:
  explicit VolumeTable(Pool& pool)
      : pool_(pool), tight_turn_(pool.runtime(), 1), quiet_(pool.runtime()) {}

  // These are as in PoolUser. The cache comes before the first meet().
  Task<Status> study(Session& session);
  void use(Cache& cache) { cache_ = &cache; }
  void meet();

  Pool& pool() const { return pool_; }
  Cache& cache() const { return *cache_; }
  // That of the session in use. Whoever uses it across a wait holds a reference.
  const SetRef& set() const { return set_; }

  // Fills the empty entries of `contents`, within one stripe of the view, and leaves those of lost
  // blocks empty.
  Task<> read_stripe(ViewId view, uint64_t stripe, uint32_t first, Buffers& contents);
  Task<uint64_t> next_data(ViewId view, uint64_t stripe, uint64_t end);

  // For writes on an array that is nearly full, one at a time.
  Semaphore::Awaiter tight_turn() { return tight_turn_.acquire(); }
  // Runs an edit that reserves room. Claims for the worst case must not make the array look full,
  // so it is tried again when they have settled.
  Task<Status> reserve(SetRef set, std::function<Task<Status>()> edit);
  // Meanwhile no write makes such a claim. It waits for the tight turn.
  bool settling() const { return settling_; }

  // A trim that bypasses the cache. No mark is made while there is one.
  class [[nodiscard]] DirectTrim {
   public:
    explicit DirectTrim(VolumeTable& table) : table_(table) { ++table.direct_trims_; }
    DirectTrim(const DirectTrim&) = delete;
    DirectTrim& operator=(const DirectTrim&) = delete;
    ~DirectTrim() {
      if (--table_.direct_trims_ == 0) table_.quiet_.notify();
    }

   private:
    VolumeTable& table_;
  };
  bool may_trim_directly(const VolumeState& volume) const {
    return marking_.empty() && !volume.indexed();
  }
  // These volumes are about to get a mark or a base. Returns when no direct trim is left.
  Task<> begin_marking(std::set<uint32_t> volumes);
  void end_marking();
  bool marking(uint32_t volume) const { return marking_.contains(volume); }

  bool indexed(uint64_t stripe) const override;
  Task<std::optional<WriteOutcome>> send_home(Parcel& parcel) override;
  void note_departure(uint64_t stripe) override;
  Leeway leeway() const override;
  void note_borrowing() override { set_->recount_claims(); }

 private:
  Pool& pool_;
  Cache* cache_ = nullptr;
  std::optional<CatalogPages> studied_;
  SetRef set_;
  Semaphore tight_turn_;
  bool settling_ = false;
  std::set<uint32_t> marking_;
  unsigned direct_trims_ = 0;
  Signal quiet_;
};

}  // namespace nmraid
