#include "array/pool/placement/stripe_versions.h"

#include <algorithm>

namespace nmraid {

namespace {

// A hard disk passes over what lies between a table and a block anyway, and between two requests it
// may serve others.
bool worth_one_request(const StripImage& image) {
  constexpr uint32_t kMostBlocksInBetween = 256 * kKiB / kBlockSize;
  const DriveRef& drive = image.member->drive;
  return drive && image.first <= kMostBlocksInBetween && drive->seeks();
}

// Neighbours ask the same member, which then reads their tables in one pass. Asked in turn, each
// would skip nearly a revolution from one table to the next.
uint32_t first_strip_to_ask(const Stripe& stripe) {
  constexpr uint64_t kNeighbours = 16;
  const uint32_t width = stripe.layout().width();
  const uint64_t column = stripe.number / kNeighbours % width;
  return static_cast<uint32_t>((column + width - stripe.slot->index % width) % width);
}

}  // namespace

PooledVector<DriveRef> drives_of(const Roster& roster, const Stripe& stripe, uint32_t first,
                                 uint32_t end) {
  PooledVector<DriveRef> drives(end - first);
  for (uint32_t strip = first; strip < end; ++strip) {
    const MemberRef member =
        roster.best_source(stripe.slot->seat(strip), stripe.number, stripe.entry);
    if (!member) return {};
    drives[strip - first] = member->drive;
  }
  return drives;
}

void add_image(std::vector<StripImage>& images, const Roster& roster, const Stripe& stripe,
               const DriveRef& drive, uint32_t first, const Buffer& blocks, int error) {
  const StripeLayout& layout = stripe.layout();
  for (const MemberRef& member : roster.members_of(stripe.slot->seat_of(first))) {
    if (member->drive != drive) continue;
    images.push_back({member, layout.strip_of(first), layout.table_blocks + first % layout.height,
                      static_cast<uint32_t>(blocks.size() / kBlockSize),
                      error == 0 ? blocks : Buffer(), error});
  }
}

Task<> read_images(Runtime& runtime, const Slot& slot, std::vector<StripImage>& images,
                   Patience patience, Urgency urgency) {
  std::erase_if(images, [](const StripImage& image) { return !image.member->drive; });
  IoBatch batch(runtime, urgency);
  std::vector<DriveRef> drives;
  drives.reserve(images.size());
  for (const StripImage& image : images) drives.push_back(image.member->drive);
  for (size_t i = 0; i < images.size(); ++i) {
    StripImage& image = images[i];
    image.blocks = Buffer::allocate(image.count * kBlockSize);
    batch.read(*drives[i], slot.strip_start(image.strip) + image.first, image.blocks, patience);
  }
  co_await batch.wait();
  for (size_t i = 0; i < images.size(); ++i) {
    images[i].error = batch.error(i);
    if (images[i].error != 0) images[i].blocks = {};
  }
}

void StripeVersions::install(const StripeRef& stripe, TableIn where) {
  const uint64_t cost = sizeof(Stripe) + 256 + stripe->table->checksums.size() * 4 +
                        stripe->table->detached_bits.size();
  cache_.put(stripe->number, stripe, cost, where == TableIn::log);
}

Task<StripeRef> StripeVersions::get(uint64_t number, ReadAhead* ahead, Urgency urgency) {
  // A client does not wait for a sweep's read of the table, which may be far back in a queue.
  const auto on_its_way = [&] {
    return loading_.contains({number, Urgency::client}) || loading_.contains({number, urgency});
  };
  for (;;) {
    if (StripeRef found = cache_.find(number)) co_return found;
    if (on_its_way()) {
      co_await loaded_.wait();
      continue;
    }
    const LeafRef leaf = co_await map_.leaf(number);
    if (!leaf) co_return nullptr;
    if (cache_.find(number) || on_its_way()) continue;
    const auto stripe = std::make_shared<Stripe>(Stripe{number, leaf->entry(number)});
    stripe->slot = space_.find(stripe->entry.slot);
    if (!stripe->slot) co_return stripe;

    std::vector<StripImage> images;
    if (ahead != nullptr) images = ahead->choose(*stripe);
    loading_.insert({number, urgency});
    std::optional<Table> table = co_await read_table(*stripe, images, urgency);
    loading_.erase({number, urgency});
    loaded_.notify();
    if (leaf->entry(number) != stripe->entry || cache_.find(number)) continue;
    if (table) {
      stripe->table = std::make_shared<const Table>(std::move(*table));
      install(stripe, TableIn::slot);
      if (ahead != nullptr) ahead->images = std::move(images);
    }
    co_return stripe;
  }
}

void StripeVersions::take_pages(const Stripe& stripe, const StripImage& image,
                                Buffers& pages) const {
  if (image.first != 0 || image.blocks.empty()) return;
  const StripeLayout& layout = stripe.layout();
  for (uint32_t i = 0; i < layout.table_blocks; ++i) {
    const uint32_t page = layout.table_page_at(image.strip, i);
    const Buffer block = block_at(image.blocks, i);
    if (pages[page].empty() &&
        is_table_page(block, context_.array(), page, stripe.entry.table_hash)) {
      pages[page] = block;
    }
  }
}

Task<std::optional<Table>> StripeVersions::read_table(const Stripe& stripe,
                                                      std::vector<StripImage>& images,
                                                      Urgency urgency) {
  const StripeLayout& layout = stripe.layout();
  uint32_t unwanted = 0;
  if (!images.empty() && std::ranges::count(images, 0U, &StripImage::first) == 0) {
    if (worth_one_request(images[0])) {
      unwanted = std::exchange(images[0].first, 0);
      images[0].count += unwanted;
    } else {
      images.insert(images.begin(), {images[0].member, images[0].strip, 0, layout.table_blocks});
    }
  }
  co_await read_images(context_.runtime, *stripe.slot, images, Patience::give_up, urgency);
  Buffers pages(layout.table_pages);
  for (const StripImage& image : images) take_pages(stripe, image, pages);
  if (unwanted > 0) {
    StripImage& image = images[0];
    image.first = unwanted;
    image.count -= unwanted;
    // The bad sector may be in between, so the wanted blocks get a request of their own.
    if (image.blocks.empty()) {
      images.erase(images.begin());
    } else {
      image.blocks = Buffer::copy_of(image.blocks.span().subspan(unwanted * kBlockSize));
    }
  }
  co_await search_table(stripe, pages, urgency);
  // Its members may have failed all reads for a moment.
  if (std::ranges::any_of(pages, &Buffer::empty)) {
    for (const MemberRef& member : std::vector(roster_.members()))
      co_await wait_for_probe(context_.runtime, member->drive);
    co_await search_table(stripe, pages, urgency);
  }
  if (std::ranges::any_of(pages, &Buffer::empty)) co_return std::nullopt;
  std::optional<Table> table = decode_table(layout, pages);
  // A slot that was handed to a keep has the hash that its first stripe gave it.
  if (table && !manifest_.has_catalog && table->hash(stripe.number) != stripe.entry.table_hash)
    table.reset();
  co_return table;
}

// Tries the members that should have the missing pages at once, and then anybody.
Task<> StripeVersions::search_table(const Stripe& stripe, Buffers& pages, Urgency urgency) {
  const StripeLayout& layout = stripe.layout();
  const uint32_t first = first_strip_to_ask(stripe);
  for (const Patience patience : {Patience::give_up, Patience::while_needed, Patience::wait}) {
    if (patience == Patience::while_needed && !roster_.any_stuck()) continue;
    for (uint32_t turn = 0; turn < layout.width(); ++turn) {
      const uint32_t strip = (first + turn) % layout.width();
      bool useful = false;
      for (uint32_t i = 0; i < layout.table_blocks; ++i) {
        useful = useful || pages[layout.table_page_at(strip, i)].empty();
      }
      if (!useful) continue;
      const SeatId seat = stripe.slot->seat(strip);
      std::vector<MemberRef> members = roster_.members_of(seat);
      if (patience == Patience::give_up) {
        members = {roster_.best_source(seat, stripe.number, stripe.entry)};
      }
      for (const MemberRef& member : members) {
        if (!member || !member->drive) continue;
        std::vector<StripImage> images = {{member, strip, 0, layout.table_blocks}};
        if (patience != Patience::wait) {
          co_await read_images(context_.runtime, *stripe.slot, images, patience, urgency);
        } else {
          images[0].blocks = co_await read_leniently(context_.runtime, member->drive,
                                                     stripe.slot->strip_start(strip),
                                                     layout.table_blocks, urgency);
        }
        take_pages(stripe, images[0], pages);
      }
    }
  }
}

}  // namespace nmraid
