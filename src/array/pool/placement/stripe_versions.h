#pragma once

#include <algorithm>
#include <functional>
#include <memory>
#include <optional>
#include <set>
#include <utility>
#include <vector>

#include "array/pool/placement/space.h"
#include "array/pool/placement/stripe_map.h"
#include "base/lru_cache.h"
#include "format/commit.h"

namespace nmraid {

// One version of a stripe. It never changes, so readers take no lock: a reader whose blocks fail
// their checksums asks whether its version is still current before it believes that.
struct Stripe {
  uint64_t number = 0;
  MapEntry entry;
  // Set for a written stripe, unless the map has lost it.
  std::optional<Slot> slot;
  // Null for a stripe that is not written, or whose table no member can read.
  std::shared_ptr<const Table> table;
  // Blocks that may not be home yet, in order.
  std::vector<RedoBlock> in_redo_log;
  // The half of the strips that gets the table first. After a power cut it is the torn one.
  unsigned first_half = 0;

  const StripeLayout& layout() const { return slot->layout(); }
};

using StripeRef = std::shared_ptr<const Stripe>;

// A drive that is up to date and quick for each strip from `first` to before `end`, or none at all.
PooledVector<DriveRef> drives_of(const Roster& roster, const Stripe& stripe, uint32_t first,
                                 uint32_t end);

// Part of a strip as read from a member, not yet verified.
struct StripImage {
  MemberRef member;
  uint32_t strip = 0;
  // From the start of the strip, table blocks included.
  uint32_t first = 0;
  uint32_t count = 0;
  // Empty when the read failed, with this errno.
  Buffer blocks;
  int error = 0;
};

// Adds what a read of `blocks` from the stripe's block `first` on has brought from `drive`, unless
// its member has gone since.
void add_image(std::vector<StripImage>& images, const Roster& roster, const Stripe& stripe,
               const DriveRef& drive, uint32_t first, const Buffer& blocks, int error);

// Blocks to read along with a table that is not cached, which saves a round trip and a seek.
struct ReadAhead {
  // Gets the stripe without its table.
  using Choice = std::function<std::vector<StripImage>(const Stripe&)>;

  Choice choose;
  std::vector<StripImage> images;
};

Task<> read_images(Runtime& runtime, const Slot& slot, std::vector<StripImage>& images,
                   Patience patience, Urgency urgency = Urgency::background);

// The current version of each stripe, with a cache of tables.
class StripeVersions {
 public:
  StripeVersions(const Context& context, const Roster& roster, const Manifest& manifest,
                 StripeMap& map, const Space& space)
      : context_(context),
        roster_(roster),
        manifest_(manifest),
        map_(map),
        space_(space),
        cache_(full_budget()),
        loaded_(context.runtime) {}

  // Null when the map cannot be read.
  Task<StripeRef> get(uint64_t number, ReadAhead* ahead = nullptr,
                      Urgency urgency = Urgency::background);
  StripeRef cached(uint64_t number) { return cache_.find(number); }
  bool current(const StripeRef& stripe) { return cache_.find(stripe->number) == stripe; }

  // Where a version's table is kept. One that only the log holds stays until mark_all_clean().
  enum class TableIn : uint8_t { slot, log };
  void install(const StripeRef& stripe, TableIn where);
  void forget(uint64_t number) { cache_.erase(number); }
  bool dirty(uint64_t number) const { return cache_.dirty(number); }
  std::vector<StripeRef> dirty_stripes() const { return cache_.dirty_values(); }
  size_t dirty_count() const { return cache_.dirty_count(); }
  void mark_all_clean() { cache_.mark_all_clean(); }
  bool crowded() const { return cache_.crowded(); }
  // Keeps fewer tables, while somebody else needs this much of their memory.
  void lend_memory(uint64_t bytes) {
    cache_.set_budget(full_budget() - std::min(bytes, context_.memory.backlog));
  }

 private:
  uint64_t full_budget() const { return context_.memory.metadata / 4 * 3; }
  Task<std::optional<Table>> read_table(const Stripe& stripe, std::vector<StripImage>& images,
                                        Urgency urgency);
  Task<> search_table(const Stripe& stripe, Buffers& pages, Urgency urgency);
  void take_pages(const Stripe& stripe, const StripImage& image, Buffers& pages) const;

  const Context& context_;
  const Roster& roster_;
  const Manifest& manifest_;
  StripeMap& map_;
  const Space& space_;
  LruCache<const Stripe> cache_;
  std::set<std::pair<uint64_t, Urgency>> loading_;
  Signal loaded_;
};

}  // namespace nmraid
