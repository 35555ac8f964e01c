#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "format/era.h"
#include "format/geometry.h"
#include "format/page.h"

// The catalog lists the volumes and their marks. Its pages lie twice in the map's last stripes.

namespace nmraid {

struct StripeRun {
  uint64_t first = 0;
  uint64_t count = 0;

  uint64_t end() const { return first + count; }
  bool operator==(const StripeRun&) const = default;
};

template <typename Wire>
void fields(Wire& wire, StripeRun& run) {
  wire(run.first, run.count);
}

// Stripes of the pool that count as one sequence.
using StripeRuns = std::vector<StripeRun>;

uint64_t stripes_in(const StripeRuns& runs);
// The pool's stripe that is number `index` of them, and those that follow it in its run. Empty past
// the end.
inline StripeRun run_from(const StripeRuns& runs, uint64_t index) {
  for (const StripeRun& run : runs) {
    if (index < run.count) return {run.first + index, run.count - index};
    index -= run.count;
  }
  return {};
}

// From its era on, a volume reads as a snapshot did: another volume's for a clone, and its own
// after a rollback.
struct BaseRecord {
  Era era = 0;
  uint32_t volume = 0;
  Era snapshot = 0;
};

struct VolumeRecord {
  static constexpr size_t kMaxRuns = 112;
  static constexpr size_t kMaxBases = 16;

  uint32_t id = 0;
  // Empty once it is destroyed.
  std::string name{};
  uint64_t size = 0;
  // The largest size that a snapshot may have. Past `size` it holds zeros.
  uint64_t span = 0;
  bool thin = false;
  bool read_only = false;
  bool shared = false;
  bool flattening = false;
  uint32_t sector_size = 0;
  std::string group{};
  std::map<std::string, std::string> notes{};
  // Its own stripes, those for its index and kept blocks, and those that wait to be freed.
  StripeRuns homes{}, keep{}, trash{};
  // Oldest first.
  std::vector<BaseRecord> bases{};

  size_t runs() const { return homes.size() + keep.size() + trash.size(); }
};

struct MarkRecord {
  uint32_t volume = 0;
  Era era = 0;
  // Empty once it is destroyed.
  std::string name{};
  Uuid uuid{};
  uint64_t unix_seconds = 0;
  uint64_t size = 0;
  bool bookmark = false;
  bool held = false;
  // The index may keep blocks for it.
  bool keeps = false;
  // The index lacks some of the changes from here to the next mark.
  bool all_changed = false;
  std::map<std::string, std::string> notes{};
};

struct CatalogPage {
  // These three count only in page 0.
  uint32_t pages = 1;
  uint32_t next_volume = 1;
  Era last_era = 0;

  std::vector<VolumeRecord> volumes;
  std::vector<MarkRecord> marks;
};

// Where the catalog's pages lie.
struct CatalogArea {
  explicit CatalogArea(const Geometry& geometry);

  // A block of the pool.
  uint64_t block_of(uint32_t page, unsigned copy) const {
    return (stripes.end() - 1 - page / stripe_blocks * 2 - copy) * stripe_blocks +
           page % stripe_blocks;
  }
  // The stripes that this many pages take.
  uint64_t stripes_for(uint64_t pages) const { return 2 * divide_up(pages, stripe_blocks); }

  uint64_t stripe_blocks;
  uint32_t most_pages;
  StripeRun stripes;
};

size_t stored_size(const CatalogPage& page);
size_t stored_size(const VolumeRecord& volume);
size_t stored_size(const MarkRecord& mark);

// The page fits a block.
Buffer encode_catalog_page(const Uuid& array, uint32_t number, const CatalogPage& page);
std::optional<CatalogPage> decode_catalog_page(const Buffer& block, const Uuid& array,
                                               uint32_t number);

// Why the pages, which are all of a catalog, contradict each other or the geometry.
std::optional<std::string> catalog_problem(const Geometry& geometry,
                                           const std::vector<CatalogPage>& pages);

}  // namespace nmraid
