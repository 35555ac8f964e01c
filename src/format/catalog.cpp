#include "format/catalog.h"

#include <algorithm>
#include <set>

#include "base/range_set.h"
#include "base/result.h"
#include "format/wire.h"

namespace nmraid {

template <typename Wire>
void fields(Wire& wire, BaseRecord& base) {
  wire(base.era, base.volume, base.snapshot);
}

template <typename Wire>
void fields(Wire& wire, VolumeRecord& volume) {
  wire(volume.id, volume.name, volume.size, volume.span, volume.thin, volume.read_only,
       volume.shared, volume.flattening, volume.sector_size, volume.group, volume.notes,
       volume.homes, volume.keep, volume.trash, volume.bases);
}

template <typename Wire>
void fields(Wire& wire, MarkRecord& mark) {
  wire(mark.volume, mark.era, mark.name, mark.uuid, mark.unix_seconds, mark.size, mark.bookmark,
       mark.held, mark.keeps, mark.all_changed, mark.notes);
}

template <typename Wire>
void fields(Wire& wire, CatalogPage& page) {
  wire(page.pages, page.next_volume, page.last_era, page.volumes, page.marks);
}

namespace {

constexpr uint64_t kMostCatalogPages = 16384;
constexpr uint64_t kMapsShareOfTheCatalog = 32;

// `taken` gets its stripes.
bool volume_makes_sense(const Geometry& geometry, const VolumeRecord& volume, RangeSet& taken) {
  const uint64_t end = CatalogArea(geometry).stripes.first;
  for (const StripeRuns* runs : {&volume.homes, &volume.keep, &volume.trash}) {
    for (const auto [first, count] : *runs) {
      if (count == 0 || first > end || count > end - first || taken.overlaps({first, count}))
        return false;
      taken.insert({first, count});
    }
  }
  return volume.size <= volume.span && (volume.size | volume.span) % kBlockSize == 0 &&
         divide_up(volume.span, geometry.stripe_size()) <= stripes_in(volume.homes) &&
         (volume.bases.empty() || !volume.keep.empty());
}

}  // namespace

uint64_t stripes_in(const StripeRuns& runs) {
  uint64_t sum = 0;
  for (const StripeRun& run : runs) sum += run.count;
  return sum;
}

CatalogArea::CatalogArea(const Geometry& geometry) : stripe_blocks(geometry.stripe_blocks) {
  const uint64_t all = geometry.max_size() / geometry.stripe_size();
  const uint64_t each =
      std::min(divide_up(kMostCatalogPages, stripe_blocks), all / kMapsShareOfTheCatalog);
  most_pages = static_cast<uint32_t>(each * stripe_blocks);
  stripes = {all - 2 * each, 2 * each};
}

size_t stored_size(const CatalogPage& page) {
  return to_wire(page).size();
}

size_t stored_size(const VolumeRecord& volume) {
  return to_wire(volume).size();
}

size_t stored_size(const MarkRecord& mark) {
  return to_wire(mark).size();
}

Buffer encode_catalog_page(const Uuid& array, uint32_t number, const CatalogPage& page) {
  const std::vector<uint8_t> payload = to_wire(page);
  require(payload.size() <= kPagePayloadSize, "a page of the catalog fits a block");
  return seal_pages({PageKind::catalog, array, number}, payload);
}

std::optional<CatalogPage> decode_catalog_page(const Buffer& block, const Uuid& array,
                                               uint32_t number) {
  CatalogPage page;
  if (open_page(block) != PageHeader{PageKind::catalog, array, number} ||
      !from_wire(page_payload(block), page)) {
    return {};
  }
  return page;
}

std::optional<std::string> catalog_problem(const Geometry& geometry,
                                           const std::vector<CatalogPage>& pages) {
  const CatalogPage& head = pages.front();
  std::map<uint32_t, const VolumeRecord*> volumes;
  std::map<std::pair<uint32_t, Era>, const MarkRecord*> marks;
  std::set<std::string> names;
  RangeSet taken;
  for (const CatalogPage& page : pages) {
    for (const VolumeRecord& volume : page.volumes) {
      if (volume.id >= head.next_volume || !volumes.emplace(volume.id, &volume).second ||
          (!volume.name.empty() && !names.insert(volume.name).second) ||
          !volume_makes_sense(geometry, volume, taken)) {
        return fmt::format("the record of volume {} makes no sense", volume.id);
      }
    }
  }
  if (!volumes.contains(0) || volumes[0]->name.empty() || head.last_era > kLastEra)
    return "its first page makes no sense";
  for (const CatalogPage& page : pages) {
    for (const MarkRecord& mark : page.marks) {
      if (!volumes.contains(mark.volume) || mark.era == 0 || mark.era > head.last_era ||
          mark.size % kBlockSize != 0 || mark.size > geometry.max_size() ||
          !marks.emplace(std::pair(mark.volume, mark.era), &mark).second) {
        return fmt::format("a snapshot of volume {} makes no sense", mark.volume);
      }
    }
  }
  for (const auto& [id, volume] : volumes) {
    Era last = 0;
    for (const BaseRecord& base : volume->bases) {
      // A source is older than what reads it, so no chain of them is a circle.
      const auto source = marks.find({base.volume, base.snapshot});
      if (source == marks.end() || !source->second->keeps || base.volume > id ||
          volumes[base.volume]->keep.empty() || base.snapshot > base.era || base.era <= last ||
          base.era > head.last_era) {
        return fmt::format("the origin of volume {} makes no sense", id);
      }
      last = base.era;
    }
  }
  return {};
}

}  // namespace nmraid
