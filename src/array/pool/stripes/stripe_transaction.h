#pragma once

#include <list>
#include <optional>

#include "array/pool/api/transaction.h"
#include "array/pool/placement/allocator.h"
#include "array/pool/stripes/stripe_patch.h"
#include "array/pool/stripes/stripe_reader.h"

namespace nmraid {

// A whole stripe in memory.
struct StripeContents {
  // One for each data block. Empty means zeros.
  Buffers blocks;
  // Data blocks that stay lost.
  std::vector<uint32_t> lost;
};

// The one way in which stripes change: for clients, for repairs and for the mover.
class StripeTransaction final : public Transaction {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    Condition& condition;
    const Reservations& reservations;
    KnownDamage& damage;
    const Manifest& manifest;
    Space& space;
    Allocator& allocator;
    StripeMap& map;
    StripeVersions& versions;
    WritePressure& pressure;
    StripeGate& gate;
    Journal& journal;
    const StripeReader& reader;
  };

  // `parts` outlives it.
  explicit StripeTransaction(const Parts& parts) : parts_(parts) {}

  Task<> add(uint64_t stripe) override;
  Task<Buffers> read(uint64_t stripe, std::vector<uint32_t> blocks) override;
  void write(uint64_t stripe, std::vector<BlockWrite> writes) override;
  void write_with_losses(uint64_t stripe, std::vector<BlockWrite> writes) override;
  void discard(uint64_t stripe) override;
  void hand_over(uint64_t stripe, uint64_t heir) override;
  static bool may_hand_over(const Parts& parts, uint64_t stripe);
  bool fits() const override;
  Task<WriteOutcome> commit(std::function<void()> on_durable) override;

  // For a job, which reads before it knows what to change: takes the working memory now, after the
  // last lock. It is held to the end, or until a stripe that moves has reached its members.
  Task<> take_memory(uint64_t bytes);
  // Changes a stripe where it lies.
  void patch(StripeRef stripe, Patch patch);
  // Writes it to `slot`, which the caller has just allocated, and frees the one that it had.
  void move(uint64_t stripe, Slot slot, StripeContents contents);

 private:
  // What becomes of one stripe.
  struct Step {
    enum class Route : uint8_t { undecided, discard, patch, place, inherit };

    uint64_t number = 0;
    Route route = Route::undecided;
    // A client's.
    std::vector<BlockWrite> writes{};
    // In blocks of working memory: what it still needs.
    uint64_t memory = 0;

    StripeRef stripe{};
    std::optional<Patch> patch{};

    std::optional<Slot> slot{};
    StripeContents contents{};
    std::optional<Space::Placing> placing{};
    std::optional<WritePressure::Placement> placement{};
    bool others_lost = false;
    bool slot_written = false;
    // The step that gets its old slot.
    Step* heir = nullptr;
    StagedChange staged{};
  };
  // Set when a step cannot go on.
  using Stop = std::optional<WriteOutcome>;

  bool holds(uint64_t stripe) const;
  Step& new_step(uint64_t stripe, Step::Route route);
  void use_slot(Step& step, Slot slot);
  uint64_t memory_needed() const;
  Task<WriteOutcome> commit_steps(const std::function<void()>& on_durable);
  // Takes the steps that `wanted` picks through one stage, side by side.
  using Stage = Task<Stop> (StripeTransaction::*)(Step&);
  template <typename Wanted>
  Task<Stop> for_steps(Wanted wanted, Stage work);
  Task<> run_stage(Stage work, Step& step, Stop& stop);
  Task<Stop> stage(Step& step);
  void note_durable(Step& step);

  // In stripe_routes.cpp.
  bool may_be_a_patch(const Step& step) const;
  Task<Stop> choose_route(Step& step);
  bool pass_slot_on(Step& step, const MapEntry& entry);
  void route_to_new_slot(Step& step, Slot slot, bool others_lost, bool vacates);
  WriteOutcome hold(const Stripe& stripe, const std::vector<uint32_t>& lost);
  WriteOutcome unreadable_map(uint64_t stripe);
  Task<Stop> compute_patch(Step& step);

  // In stripe_staging.cpp. These write to unused places, and are false when a member had no room.
  Task<bool> stage_patch(Step& step, StagedChange& staged);
  Task<bool> stage_placement(Step& step, StagedChange& staged);

  const Parts& parts_;
  // In ascending order.
  PooledVector<StripeGate::Lock> locks_;
  std::optional<Semaphore::Permit> job_memory_;
  Semaphore::Permit memory_;
  std::list<Step> steps_;
};

}  // namespace nmraid
