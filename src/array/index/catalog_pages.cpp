#include "array/index/catalog_pages.h"

#include <algorithm>
#include <numeric>

#include "array/api/volumes.h"

namespace nmraid {

namespace {

constexpr size_t kCatalogReadsAtOnce = 16;

CatalogEdit::Key key_of(const VolumeRecord& volume) {
  return {volume.id, 0};
}

CatalogEdit::Key key_of(const MarkRecord& mark) {
  return {mark.volume, mark.era};
}

using FoundPages = std::vector<std::optional<CatalogPage>>;

// Reads both copies of the pages from `first` on that share a stripe, so that a bad one is noticed.
Task<> read_catalog_stripe(Session& session, uint32_t first, FoundPages& pages, unsigned& blank) {
  const CatalogArea area(session.label().geometry);
  std::vector<uint32_t> blocks(std::min<uint64_t>(area.stripe_blocks, pages.size() - first));
  std::iota(blocks.begin(), blocks.end(), 0);
  for (unsigned copy = 0; copy < 2; ++copy) {
    const Buffers found =
        co_await session.read_blocks(area.block_of(first, copy) / area.stripe_blocks, blocks);
    if (!found[0].empty() && all_zeros(found[0].span())) ++blank;
    for (const uint32_t block : blocks) {
      std::optional<CatalogPage>& page = pages[first + block];
      if (!page) page = decode_catalog_page(found[block], session.label().array, first + block);
    }
  }
}

Error catalog_unreadable(const std::string& why) {
  return fail(Errc::io,
              "the list of volumes cannot be read: {}. Connect all members and try again. If they "
              "are here, 'nmraid extract' saves the first volume",
              why);
}

}  // namespace

CatalogPages CatalogPages::of_main_alone(const Session& session) {
  const uint64_t size = session.reservations().first_length();
  VolumeRecord main{.name = std::string(kMainVolume), .size = size, .span = size, .shared = true};
  if (size > 0) main.homes = {{0, divide_up(size, session.label().geometry.stripe_size())}};
  Patch patch;
  patch[0].volumes = {main};
  CatalogPages catalog;
  catalog.install(patch, false);
  return catalog;
}

Task<Result<CatalogPages>> CatalogPages::read(Runtime& runtime, Session& session) {
  if (!session.has_catalog()) co_return of_main_alone(session);
  const Geometry& geometry = session.label().geometry;
  FoundPages found(1);
  unsigned blank = 0;
  co_await read_catalog_stripe(session, 0, found, blank);
  if (blank == 2) co_return of_main_alone(session);
  if (!found[0] || found[0]->pages == 0 || found[0]->pages > CatalogArea(geometry).most_pages)
    co_return catalog_unreadable("its first page is damaged in both copies");

  found.resize(found[0]->pages);
  TaskGroup reads(runtime);
  for (uint32_t first = 0; found.size() > 1 && first < found.size();
       first += geometry.stripe_blocks) {
    reads.start(read_catalog_stripe(session, first, found, blank));
    co_await reads.join(kCatalogReadsAtOnce);
  }
  co_await reads.join();
  Patch all;
  for (uint32_t number = 0; number < found.size(); ++number) {
    if (!found[number])
      co_return catalog_unreadable(fmt::format("page {} is damaged in both copies", number));
    all[number] = std::move(*found[number]);
  }
  CatalogPages catalog;
  catalog.install(all, true);
  if (const auto problem = catalog_problem(geometry, catalog.pages_))
    co_return catalog_unreadable(*problem);
  co_return catalog;
}

CatalogPage& CatalogPages::page_in(Patch& patch, uint32_t number) const {
  const auto [page, fresh] = patch.try_emplace(number);
  if (fresh && number < pages_.size()) page->second = pages_[number];
  return page->second;
}

template <typename Record>
void CatalogPages::place(Patch& patch, std::vector<Record> CatalogPage::* list,
                         const Record& record) const {
  const size_t size = stored_size(record);
  const auto has_room = [&](uint32_t number) {
    const auto changed = patch.find(number);
    return size + (changed == patch.end() ? sizes_[number] : stored_size(changed->second)) <=
           kPagePayloadSize;
  };
  uint32_t number = 0;
  const auto old = places_.find(key_of(record));
  if (old != places_.end()) {
    std::erase_if(page_in(patch, old->second).*list,
                  [&](const Record& other) { return key_of(other) == key_of(record); });
    if (has_room(old->second)) number = old->second;
  }
  uint32_t& pages = page_in(patch, 0).pages;
  while (number < pages && !has_room(number)) ++number;
  pages = std::max(pages, number + 1);
  (page_in(patch, number).*list).push_back(record);
}

CatalogPages::Patch CatalogPages::prepare(const CatalogEdit& edit) const {
  Patch patch;
  CatalogPage& head = page_in(patch, 0);
  for (const CatalogEdit::Key& key : edit.removed) {
    CatalogPage& page = page_in(patch, places_.at(key));
    const auto named = [&](const auto& record) { return key_of(record) == key; };
    std::erase_if(page.volumes, named);
    std::erase_if(page.marks, named);
  }
  for (const VolumeRecord& volume : edit.volumes) {
    place(patch, &CatalogPage::volumes, volume);
    head.next_volume = std::max(head.next_volume, volume.id + 1);
    for (const BaseRecord& base : volume.bases) head.last_era = std::max(head.last_era, base.era);
  }
  for (const MarkRecord& mark : edit.marks) {
    place(patch, &CatalogPage::marks, mark);
    head.last_era = std::max(head.last_era, mark.era);
  }
  return patch;
}

void CatalogPages::install(const Patch& patch, bool stored) {
  stored_ = stored;
  pages_.resize(patch.at(0).pages);
  sizes_.resize(pages_.size());
  for (const auto& [number, page] : patch) {
    for (const VolumeRecord& volume : pages_[number].volumes) places_.erase(key_of(volume));
    for (const MarkRecord& mark : pages_[number].marks) places_.erase(key_of(mark));
  }
  for (const auto& [number, page] : patch) {
    pages_[number] = page;
    sizes_[number] = stored_size(page);
    for (const VolumeRecord& volume : page.volumes) places_[key_of(volume)] = number;
    for (const MarkRecord& mark : page.marks) places_[key_of(mark)] = number;
  }
}

}  // namespace nmraid
