#include "array/pool/placement/stripe_map.h"

#include <algorithm>

#include "array/pool/placement/space.h"

namespace nmraid {
namespace {

constexpr uint64_t kLeafCost = sizeof(Leaf) + 128;
// No page has this hash.
constexpr PageRef kUnreadable = 4;

}  // namespace

Task<Buffer> StripeMap::read_page(Page page) {
  if (page.ref == kUnreadable) co_return Buffer();
  const std::vector<MemberRef> members = roster_.members();
  // First the members that should have it at once, then anybody, then the second copies.
  constexpr std::array kRounds = {Patience::give_up, Patience::while_needed, Patience::wait,
                                  Patience::wait};
  for (unsigned round = 0; round < kRounds.size(); ++round) {
    if (kRounds.at(round) == Patience::while_needed && !roster_.any_stuck()) continue;
    for (const MemberRef& member : members) {
      if (!member->drive || member->spare()) continue;
      if (round == 0 && (!member->gaps.empty() || roster_.slow(*member))) continue;
      if (round == 0 && !manifest_.map_homes.has(member->seat, page.block, 0)) continue;
      IoBatch batch(context_.runtime, Urgency::client);
      Buffer buffer = Buffer::allocate(kBlockSize);
      batch.read(*member->drive, context_.geometry().map_start(round / 3) + page.block, buffer,
                 kRounds.at(round));
      co_await batch.wait();
      if (batch.error(0) == 0 && matches_ref(buffer, page.ref)) co_return buffer;
    }
  }
  co_return Buffer();
}

Task<> StripeMap::load(const std::vector<MapRoot>& roots) {
  for (const MapRoot& root : roots) {
    const Page page{directory_block(root.directory, side_of(root.ref)), root.ref};
    const Buffer buffer = co_await read_page(page);
    Directory& directory = directories_[root.directory];
    directory.ref = root.ref;
    directory.leaves.fill(kUnreadable);
    if (!buffer.empty()) directory.leaves = decode_directory(buffer);
    const uint64_t fit = leaves_that_fit(context_.geometry().map_blocks);
    for (uint64_t i = 0; i < kDirectoryEntries; ++i) {
      if (root.directory * kDirectoryEntries + i >= fit) directory.leaves[i] = 0;
      directory.in_use[i] = directory.leaves[i] != 0;
    }
  }
}

PageRef StripeMap::leaf_ref(uint64_t number) const {
  const auto found = directories_.find(number / kDirectoryEntries);
  return found == directories_.end() ? 0 : found->second.leaves[number % kDirectoryEntries];
}

Task<LeafRef> StripeMap::leaf(uint64_t stripe) {
  const uint64_t number = stripe / kLeafEntries;
  // Callers share one read. If that fails they all try at once, since each try can take minutes.
  for (bool first_try = true;; first_try = false) {
    if (LeafRef cached = leaves_.find(number)) co_return cached;
    if (first_try && being_read_.contains(number)) {
      while (being_read_.contains(number)) co_await read_ended_.wait();
      continue;
    }
    const Page page{leaf_block(number, side_of(leaf_ref(number))), leaf_ref(number)};
    auto loaded = std::make_shared<Leaf>(Leaf{number});
    if (page.ref != 0) {
      if (first_try) being_read_.insert(number);
      const Buffer buffer = co_await read_page(page);
      if (first_try) being_read_.erase(number);
      read_ended_.notify();
      if (leaves_.find(number) || leaf_ref(number) != page.ref) continue;
      if (buffer.empty()) co_return nullptr;
      loaded->entries = decode_leaf(buffer);
    }
    leaves_.put(number, loaded, kLeafCost, false);
    co_return loaded;
  }
}

LeafRef StripeMap::give_up_leaf(uint64_t stripe) {
  if (LeafRef given_up = leaves_.find(stripe / kLeafEntries)) return given_up;
  auto leaf = std::make_shared<Leaf>(Leaf{stripe / kLeafEntries});
  for (uint64_t i = 0; i < kLeafEntries; ++i) {
    if (reservations_.usable_blocks(leaf->number * kLeafEntries + i) > 0)
      leaf->entries[i].slot = kLostSlot;
  }
  leaves_.put(leaf->number, leaf, kLeafCost, true);
  return leaf;
}

void StripeMap::set(const LeafRef& leaf, uint64_t stripe, const MapEntry& entry) {
  digest_ += digest_of(entry.slot) - digest_of(leaf->entry(stripe).slot);
  leaf->entry(stripe) = entry;
  written_.set(stripe, entry.written());
  if (leaves_.dirty(leaf->number)) return;
  leaves_.put(leaf->number, leaf, kLeafCost, true);
  directories_[leaf->number / kDirectoryEntries].in_use[leaf->number % kDirectoryEntries] = true;
}

uint64_t StripeMap::skip_empty_leaves(uint64_t stripe) const {
  const uint64_t first = stripe / kLeafEntries;
  for (auto next = directories_.lower_bound(first / kDirectoryEntries); next != directories_.end();
       ++next) {
    const uint64_t base = next->first * kDirectoryEntries;
    for (uint64_t number = std::max(base, first); number < base + kDirectoryEntries; ++number) {
      if (next->second.in_use[number - base]) return std::max(stripe, number * kLeafEntries);
    }
  }
  return kAllStripes;
}

Task<Result<std::vector<uint64_t>>> StripeMap::next_written(uint64_t& cursor, uint64_t end,
                                                            size_t limit, const Filter* filter) {
  std::vector<uint64_t> stripes;
  cursor = std::min(skip_empty_leaves(cursor), end);
  if (cursor == end) co_return stripes;
  const LeafRef found = co_await leaf(cursor);
  if (!found) co_return fail(Errc::io, "no member can read the map for stripe {}", cursor);
  const uint64_t stop = std::min(end, (found->number + 1) * kLeafEntries);
  for (; cursor < stop && stripes.size() < limit; ++cursor) {
    const MapEntry& entry = found->entry(cursor);
    if (entry.written() && (filter == nullptr || (*filter)(cursor, entry)))
      stripes.push_back(cursor);
  }
  co_return stripes;
}

bool StripeMap::rewrite_from_memory(uint64_t block) {
  const uint64_t directory = block / 2 / (kDirectoryEntries + 1);
  const uint64_t place = block / 2 % (kDirectoryEntries + 1);
  if (place == 0) return directories_.at(directory).to_rewrite = true;
  const LeafRef cached = leaves_.find(directory * kDirectoryEntries + place - 1);
  if (cached) leaves_.put(cached->number, cached, kLeafCost, true);
  return cached != nullptr;
}

MapHomes StripeMap::wanted_homes() const {
  const uint64_t leaves = divide_up(reservations_.stripes(), kLeafEntries);
  if (manifest_.format() == 1 || leaves <= context_.leaves_of_a_small_map) return {};
  // Two more than may be lost, as for a table: a page outlasts those losses and a bad sector.
  MapHomes homes{manifest_.shape.tolerance() + 2, {}};
  for (const SeatRecord& seat : manifest_.seats) {
    if (seat.use == SeatUse::open) homes.seats.push_back(seat.id);
  }
  const bool too_few = homes.seats.size() < homes.copies || short_of_seats(roster_, manifest_);
  return too_few ? MapHomes() : homes;
}

uint64_t& StripeMap::cursor_toward(const MapHomes& homes) {
  if (std::exchange(moving_to_, homes) != homes) moved_to_ = 0;
  return moved_to_;
}

int StripeMap::margin() const {
  const MapHomes& homes = manifest_.map_homes;
  if (homes.everywhere()) return Manifest::kMaxMembers;
  const auto complete = [](const MemberRef& member) {
    return member->drive && member->gaps.empty();
  };
  const auto weak = std::ranges::count_if(homes.seats, [&](SeatId seat) {
    return std::ranges::none_of(roster_.members_of(seat), complete);
  });
  return static_cast<int>(homes.copies) - 1 - static_cast<int>(weak);
}

bool StripeMap::out_of_reach(const Member* without) const {
  const MapHomes& homes = manifest_.map_homes;
  const auto gone = std::ranges::count_if(homes.seats, [&](SeatId seat) {
    return roster_.health(seat, without) >= SeatHealth::behind;
  });
  return !homes.everywhere() && gone >= homes.copies;
}

Task<> StripeMap::write_pages(std::vector<std::pair<uint64_t, Buffer>> pages) {
  const bool moving = wants_other_homes();
  if (!moving) moving_to_.reset();
  IoBatch batch(context_.runtime);
  for (const unsigned area : {0U, 1U}) {
    for (const auto& [block, page] : pages) {
      for (const MemberRef& member : roster_.members()) {
        if (!moving && !manifest_.map_homes.has(member->seat, block, area)) continue;
        roster_.write(batch, *member, context_.geometry().map_start(area) + block, {page});
      }
    }
  }
  co_await batch.wait();
}

Task<std::vector<MapRoot>> StripeMap::write_changes() {
  std::vector<LeafRef> changed = leaves_.dirty_values();
  std::ranges::sort(changed, {}, &Leaf::number);
  std::set<uint64_t> changed_directories;
  std::vector<std::pair<uint64_t, Buffer>> pages;
  for (const LeafRef& leaf : changed) {
    changed_directories.insert(leaf->number / kDirectoryEntries);
    Directory& directory = directories_[leaf->number / kDirectoryEntries];
    PageRef& ref = directory.leaves[leaf->number % kDirectoryEntries];
    if (std::ranges::none_of(leaf->entries, &MapEntry::written)) {
      ref = 0;
      directory.in_use[leaf->number % kDirectoryEntries] = false;
      continue;
    }
    const Buffer page = encode_leaf(context_.array(), leaf->number, leaf->entries);
    ref = make_ref(page, side_of(ref) ^ 1);
    pages.emplace_back(leaf_block(leaf->number, side_of(ref)), page);
    if (pages.size() == 128) co_await write_pages(std::exchange(pages, {}));
  }
  std::vector<MapRoot> roots;
  for (auto& [number, directory] : directories_) {
    if (std::exchange(directory.to_rewrite, false) || changed_directories.contains(number)) {
      const Buffer page = encode_directory(context_.array(), number, directory.leaves);
      directory.ref = make_ref(page, side_of(directory.ref) ^ 1);
      pages.emplace_back(directory_block(number, side_of(directory.ref)), page);
    }
    roots.push_back({number, directory.ref});
  }
  co_await write_pages(std::move(pages));
  if (!roster_.sealed()) leaves_.mark_all_clean();
  co_return roots;
}

std::vector<StripeMap::Page> StripeMap::next_pages(uint64_t& cursor, size_t limit) const {
  std::vector<Page> pages;
  for (auto next = directories_.lower_bound(cursor / kDirectoryEntries); next != directories_.end();
       ++next) {
    const auto& [number, directory] = *next;
    const uint64_t base = number * kDirectoryEntries;
    if (cursor <= base && directory.ref != 0) {
      pages.push_back({directory_block(number, side_of(directory.ref)), directory.ref});
    }
    for (cursor = std::max(cursor, base); cursor < base + kDirectoryEntries;) {
      const PageRef ref = directory.leaves[cursor - base];
      if (ref != 0) pages.push_back({leaf_block(cursor, side_of(ref)), ref});
      ++cursor;
      if (pages.size() >= limit) return pages;
    }
  }
  return pages;
}

}  // namespace nmraid
