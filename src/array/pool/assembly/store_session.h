#pragma once

#include "array/pool/api/session.h"
#include "array/pool/assembly/store.h"

namespace nmraid {

// A store, as the layers above the pool see it.
class StoreSession final : public Session {
 public:
  explicit StoreSession(StoreRef store)
      : Session(store->context.label, store->reservations, store->pressure, store->intents,
                store->recovered, store->backlog),
        store_(std::move(store)) {}

  bool starting() const override { return store_->condition.starting(); }
  bool writable() const override { return store_->writable(); }
  bool read_only() const override { return store_->condition.read_only(); }
  bool halted() const override { return store_->condition.halted(); }
  bool commits() const override { return store_->commits(); }
  bool accepts_writes() const override { return store_->accepts_writes(); }
  Error problem() const override { return store_->problem(); }
  void halt(std::string why) override { store_->halt(std::move(why)); }
  PoolProgress progress() const override { return store_->progress(); }

  Task<Buffers> read_blocks(uint64_t stripe, std::vector<uint32_t> blocks) override {
    return store_->reader.read_blocks(stripe, std::move(blocks));
  }
  Task<Buffers> read_runs(uint64_t stripe, uint32_t first, uint32_t count) override {
    return store_->reader.read_runs(stripe, first, count);
  }
  Task<bool> mostly_zeros(uint64_t stripe) override;
  Task<> load_table(uint64_t stripe) override;

  WrittenStripes& written() const override { return store_->map.written(); }
  const RangeSet& lost() const override { return store_->damage.lost(); }
  void name_places(std::function<std::string(uint64_t)> namer) override {
    store_->damage.name_places(std::move(namer));
  }
  Task<std::vector<MemberId>> awaited_for(uint64_t stripe) override;
  Task<Result<std::vector<uint64_t>>> next_written(uint64_t& cursor, uint64_t end,
                                                   size_t limit) override {
    return store_->map.next_written(cursor, end, limit);
  }

  bool may_hand_over(uint64_t stripe) const override {
    return store_->writer.may_hand_over(stripe);
  }
  std::unique_ptr<Transaction> begin() override {
    return std::make_unique<StripeTransaction>(store_->writer.begin());
  }
  void expect_transactions(size_t count) override { store_->journal.expect_transactions(count); }
  Signal::Awaiter wait_for_commit(Duration limit) override {
    return store_->journal.wait_for_commit(limit);
  }
  Duration commit_overhead() const override { return store_->journal.overhead(); }

  Task<Status> reserve(uint64_t length) override;
  uint32_t format() const override { return store_->manifest.format(); }
  bool has_catalog() const override { return store_->manifest.has_catalog; }
  Task<Status> begin_catalog() override;
  void use_ranges(const std::vector<ByteRange>& ranges) override;
  void need_slots(uint64_t slots) override { store_->reservations.set_room(slots); }
  uint64_t capacity() const override { return store_->keeper.capacity(); }
  // A shrink that was cut short can leave the ring's numbers reserved for `main`.
  bool may_have_backlog() const override {
    return format() >= 3 && (label().features & kFeatureBacklog) != 0 &&
           store_->reservations.first_length() <= store_->backlog.area().addresses().offset &&
           store_->roster.members().size() <= BacklogRecord::kMostMembers;
  }
  Task<Status> set_backlog_id(uint64_t id) override;
  Task<Status> revise_backlog(size_t most_steps) override {
    return store_->revise_backlog(most_steps);
  }
  uint64_t cache_id() const override { return store_->manifest.cache_id; }
  Task<Status> name_cache(uint64_t id) override {
    return store_->journal.apply(edit::NameCache{id});
  }
  Task<Status> save() override { return store_->journal.save(); }
  Task<Status> checkpoint() override { return store_->journal.checkpoint(); }

  bool in_memory() const override { return store_->roster.in_memory(); }
  bool on_hard_disks() const override { return store_->roster.on_hard_disks(); }
  bool waits_for_member() const override;
  bool moving() const override { return store_->manifest.jobs.moving; }
  uint64_t member_changes() const override { return store_->roster.changes(); }
  void report(EventKind kind, std::string message, std::string volume) const override;

 private:
  StoreRef store_;
};

}  // namespace nmraid
