#include <algorithm>

#include "array/index/volume_set.h"

// The part of VolumeSet that changes the catalog.
//
// Invariants: the manifest allows for a catalog before its first commit. The room that an edit
// reserves is set aside from its check until its commit.

namespace nmraid {

namespace {

// These come from the reserve that the seats keep beyond the capacity.
constexpr uint64_t kCatalogSlotsInReserve = 4;

}  // namespace

uint64_t VolumeSet::catalog_slots(uint64_t pages) const {
  return std::max(area_.stripes_for(pages), kCatalogSlotsInReserve) - kCatalogSlotsInReserve;
}

Error VolumeSet::lacks_room(const std::string& what, uint64_t slots) {
  last_refused_ = slots;
  const uint64_t stripe_size = geometry().stripe_size();
  const auto unwritten = [](const auto& item) {
    return item.second->account.share.wanted - item.second->account.share.taken;
  };
  const auto& largest = *std::ranges::max_element(volumes_, {}, unwritten);
  std::string advice = "destroy a volume or snapshots, or add a member";
  if (unwritten(largest) > 0) {
    const VolumeRecord& record = largest.second->record;
    const uint64_t lacking = beyond(slots, ledger_.free()) * stripe_size;
    advice = fmt::format(
        "{0} has reserved {1} that it has not written. Free that with 'nmraid set {0} --thin'",
        title(record.name), format_size(unwritten(largest) * stripe_size));
    if (lacking < record.size) {
      advice += fmt::format(
          ". Or shrink the file system on it, and only then the volume, with 'nmraid resize {} {}'",
          title(record.name), (record.size - lacking) / stripe_size * stripe_size);
    }
  }
  return fail(Errc::no_space, "{} needs {}, and {} is free; {}", what,
              format_size(slots * stripe_size), format_size(ledger_.free() * stripe_size), advice);
}

Status VolumeSet::number_homes(StripeOwners::Supply& supply, VolumeRecord& volume) const {
  const uint64_t stripe_size = geometry().stripe_size();
  const uint64_t needed = divide_up(volume.size, stripe_size);
  const uint64_t present = stripes_in(volume.homes);
  volume.span = std::max(volume.span, volume.size);
  if (needed <= present) return {};
  // Enough numbers stay free for snapshots to fill the array, unless the volume has that room.
  const uint64_t for_keeps = volume.thin ? session().capacity() : 0;
  const uint64_t left = beyond(supply.left(), for_keeps);
  if (needed - present > left) {
    return fail(
        Errc::refused,
        "the array's map can describe only {} more of volumes; choose a smaller size, destroy "
        "a volume, or make an array with a larger --growth-limit",
        format_size(left * stripe_size));
  }
  if (supply.grow_homes(volume, needed - present)) return {};
  return fail(Errc::refused,
              "{} has grown in too many pieces; copy it to a new volume of that size",
              title(volume.name));
}

Result<uint64_t> VolumeSet::room_for(const CatalogEdit& edit, uint32_t pages) {
  if (pages > area_.most_pages) {
    return fail(Errc::refused, "this array's list of volumes and snapshots is full; destroy some");
  }
  uint64_t slots = catalog_slots(pages) - catalog_slots(catalog_.pages().size());
  std::string what = "the list of volumes";
  for (const VolumeRecord& record : edit.volumes) {
    uint64_t has = 0;
    if (const StateRef old = find(record.id))
      has = std::max(ledger_.reserved_for(old->record),
                     old->account.homes + old->account.claimed.homes);
    if (ledger_.reserved_for(record) <= has) continue;
    slots += ledger_.reserved_for(record) - has;
    what = title(record.name);
  }
  if (slots > ledger_.free()) return lacks_room(what, slots);
  return slots;
}

Task<Status> VolumeSet::begin_catalog() {
  const bool covered = stripes_in(find(0)->record.homes) > area_.stripes.first;
  if (session().format() >= 3 && (covered || area_.most_pages == 0)) {
    co_return fail(Errc::refused,
                   "{} has grown to the array's growth limit, which leaves no place in the map for "
                   "volumes or snapshots; copy it to a new array",
                   title(find(0)->record.name));
  }
  const Status begun = co_await session().begin_catalog();
  if (!begun) co_return begun;
  list_ranges();
  ledger_.set_overhead(0);
  co_return Status();
}

Task<Result<Attempt>> VolumeSet::write_catalog(const StripeWrites& writes,
                                               std::function<void()> on_durable) {
  const Attempt attempt = co_await writes.commit(session(), std::move(on_durable));
  co_return attempt;
}

Task<Status> VolumeSet::edit(Editor editor) {
  const auto turn = co_await turn_.acquire();
  co_return co_await edit_in_turn(editor);
}

Task<Status> VolumeSet::edit_in_turn(const Editor& editor) {
  CatalogEdit edit;
  CatalogPages::Patch patch;
  Result<uint64_t> slots = uint64_t{0};
  for (;;) {
    if (session().stopped()) co_return session().problem();
    // An older format gets its own refusal, whatever else may be wrong.
    if (session().format() < 3) co_return co_await begin_catalog();
    edit = {};
    if (Status status = editor(edit); !status || edit.empty()) co_return status;
    patch = catalog_.prepare(edit);
    slots = room_for(edit, patch.at(0).pages);
    if (!slots) co_return slots.error();
    if (session().has_catalog()) break;
    if (Status begun = co_await begin_catalog(); !begun) co_return begun;
  }

  StripeWrites writes(stripe_blocks());
  for (const auto& [number, page] : patch) {
    const Buffer bytes = encode_catalog_page(session().label().array, number, page);
    for (const unsigned copy : {0U, 1U}) writes.write(area_.block_of(number, copy), bytes);
  }
  const std::function<void()> on_durable = [&] {
    catalog_.install(patch, true);
    install(edit);
  };
  const std::function<Task<Result<Attempt>>()> attempt = [&] {
    return write_catalog(writes, on_durable);
  };
  ledger_.set_overhead(catalog_slots(catalog_.pages().size()) + *slots);
  const Status status = co_await commit(attempt);
  ledger_.set_overhead(catalog_slots(catalog_.pages().size()));
  co_return status;
}

Task<Status> VolumeSet::resize(StateRef volume, uint64_t size) {
  const auto turn = co_await turn_.acquire();
  if (!session().has_catalog()) {
    const Status status = co_await session().reserve(size);
    catalog_ = CatalogPages::of_main_alone(session());
    install({.volumes = catalog_.pages().front().volumes});
    co_return status;
  }
  const Editor editor = [&](CatalogEdit& edit) {
    VolumeRecord& record = edit.volumes.emplace_back(volume->record);
    record.size = size;
    // The lack of room is the better refusal, where both apply.
    if (const Result<uint64_t> room =
            room_for(edit, static_cast<uint32_t>(catalog_.pages().size()));
        !room)
      return Status(room.error());
    StripeOwners::Supply supply = owners_.supply();
    return number_homes(supply, record);
  };
  const Status status = co_await edit_in_turn(editor);
  if (!status || volume->record.id != 0) co_return status;
  // What `extract` saves if the catalog is lost.
  const StripeRun first = run_from(volume->record.homes, 0);
  const uint64_t length =
      first.first == 0 ? std::min(size, first.count * geometry().stripe_size()) : 0;
  co_return co_await session().reserve(length);
}

// It grows by half, so that a record has room for the runs of any keep.
Task<> VolumeSet::grow_keep(StateRef volume, Need more) {
  const auto lacking = [&] {
    const uint64_t needed = volume->indexed() ? ledger_.keep_needed(*volume, more) : 0;
    return beyond(needed, stripes_in(volume->record.keep));
  };
  if (lacking() == 0) co_return;
  const Editor editor = [&](CatalogEdit& edit) {
    VolumeRecord record = volume->record;
    StripeOwners::Supply supply = owners_.supply();
    const uint64_t half = std::min(stripes_in(record.keep) / 2, supply.left() / 4);
    if (lacking() > 0 &&
        (supply.grow_keep(record, lacking() + half) || supply.grow_keep(record, lacking())))
      edit.volumes.push_back(std::move(record));
    return Status();
  };
  // The caller sees whether it has helped.
  static_cast<void>(co_await edit(editor));
}

Task<Status> VolumeSet::mend_catalog() {
  const auto turn = co_await turn_.acquire();
  const uint64_t stripe_size = geometry().stripe_size();
  for (uint64_t stripe = area_.stripes.first;
       session().has_catalog() && stripe < area_.stripes.end(); ++stripe) {
    if (!session().lost().overlaps({stripe * stripe_size, stripe_size})) continue;
    StripeWrites writes(stripe_blocks());
    for (uint64_t block = 0; block < stripe_blocks(); ++block) {
      const auto number =
          static_cast<uint32_t>((area_.stripes.end() - 1 - stripe) / 2 * stripe_blocks() + block);
      Buffer bytes;
      if (catalog_.stored() && number < catalog_.pages().size())
        bytes = encode_catalog_page(session().label().array, number, catalog_.pages()[number]);
      writes.write(stripe * stripe_blocks() + block, std::move(bytes));
    }
    const std::function<Task<Result<Attempt>>()> attempt = [&] {
      return write_catalog(writes, nullptr);
    };
    if (Status status = co_await commit(attempt); !status) co_return status;
  }
  co_return Status();
}

}  // namespace nmraid
