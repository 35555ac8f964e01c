#include "array/index/mark_sweep.h"
#include "array/volume/volume_commands.h"

namespace nmraid {

namespace {

constexpr const char* kDestroyedName = "(destroyed)";

// As offsets in the volume.
std::vector<ByteRange> part_of(const VolumeSet& set, const VolumeRecord& volume,
                               const RangeSet& addresses) {
  const uint64_t stripe_size = set.geometry().stripe_size();
  RangeSet found;
  uint64_t before = 0;
  for (const StripeRun run : volume.homes) {
    const uint64_t start = run.first * stripe_size;
    const uint64_t end = start + std::min(run.count * stripe_size, beyond(volume.size, before));
    for (ByteRange next = addresses.first_from(start); next.length > 0 && next.offset < end;
         next = addresses.first_from(next.end())) {
      found.insert({before + next.offset - start, std::min(end, next.end()) - next.offset});
    }
    before += run.count * stripe_size;
  }
  return found.ranges();
}

// With those that only the cache has yet.
uint64_t homes_in_use(const VolumeSet& set, const VolumeState& volume) {
  uint64_t homes = volume.account.homes;
  const WriteCache& cache = set.cache();
  for (const StripeRun run : volume.record.homes) {
    for (uint64_t stripe = cache.next_stripe(run.first); stripe < run.end();
         stripe = cache.next_stripe(stripe + 1)) {
      if (!set.session().written().has(stripe) && cache.holds_data(stripe)) ++homes;
    }
  }
  return homes;
}

}  // namespace

VolumeInfo VolumeCommands::info_of(const VolumeState& volume, const RangeSet& lost,
                                   bool with_marks) const {
  const VolumeSet& set = *table_.set();
  const VolumeRecord& record = volume.record;
  const uint64_t stripe_size = set.geometry().stripe_size();
  VolumeInfo info{.id = record.id,
                  .name = record.name,
                  .settings = {record.thin, record.read_only, record.shared, record.sector_size,
                               record.group, record.notes},
                  .size = record.size,
                  .used = std::min(record.size, homes_in_use(set, volume) * stripe_size),
                  .kept = volume.account.keep * stripe_size,
                  .available = set.ledger().available_when_settled(volume) * stripe_size,
                  .lost = part_of(set, record, lost)};
  if (const auto traffic = traffic_.find(record.id); traffic != traffic_.end())
    info.traffic = traffic->second;
  if (!record.bases.empty() && !volume.is_rollback(record.bases.front())) {
    const VolumeState& origin = *set.find(record.bases.front().volume);
    const MarkRecord& source = origin.marks.at(record.bases.front().snapshot);
    info.origin = {origin.destroyed() ? kDestroyedName : origin.record.name,
                   origin.destroyed() || source.name.empty() || source.bookmark ? kDestroyedName
                                                                                : source.name};
  }
  for (const auto& [era, mark] : volume.marks) {
    if (mark.name.empty()) continue;
    const bool damaged = !mark.bookmark && volume.damaged.contains(era);
    if (!mark.bookmark) ++info.snapshot_count;
    if (damaged) info.damaged_snapshots.push_back(mark.name);
    if (!with_marks) continue;
    info.marks.push_back({mark.name, mark.uuid, mark.unix_seconds, mark.size, mark.bookmark,
                          mark.held, is_open({record.id, era}), damaged, mark.notes});
  }
  return info;
}

std::vector<VolumeInfo> VolumeCommands::list(bool with_marks) const {
  const VolumeSet& set = *table_.set();
  const RangeSet lost = table_.cache().lost();
  std::vector<VolumeInfo> all{info_of(*set.find(0), lost, with_marks)};
  for (const auto& [name, id] : set.names()) {
    if (id != 0) all.push_back(info_of(*set.find(id), lost, with_marks));
  }
  return all;
}

Result<VolumeInfo> VolumeCommands::find(const std::string& volume) const {
  const Result<Target> target = look_up({volume});
  if (!target) return target.error();
  return info_of(*target->volume, table_.cache().lost(), true);
}

SpaceInfo VolumeCommands::space() const {
  const VolumeSet& set = *table_.set();
  uint64_t used = set.ledger().overhead();
  uint64_t reserved = 0;
  uint64_t freeing = 0;
  for (const auto& [id, volume] : set.volumes()) {
    const Account& account = volume->account;
    const uint64_t homes = homes_in_use(set, *volume);
    used += homes + account.keep + account.trash;
    reserved += std::max(homes, set.ledger().reserved_for(volume->record)) - homes;
    freeing += account.trash;
    if (!volume->needs_index()) freeing += account.keep + (volume->destroyed() ? homes : 0);
  }
  const uint64_t size = std::max(used, set.session().capacity());
  reserved = std::min(reserved, size - used);
  const uint64_t stripe_size = set.geometry().stripe_size();
  return {size * stripe_size, used * stripe_size, reserved * stripe_size,
          (size - used - reserved) * stripe_size, freeing * stripe_size};
}

void VolumeCommands::describe(ArrayStatus& status) const {
  const VolumeSet& set = *table_.set();
  const VolumeInfo first = info_of(*set.find(0), table_.cache().lost(), false);
  status.volume = {first.size, first.used, status.volume.growing_to, first.lost, first.traffic};
  if (!set.session().has_catalog()) return;
  const SpaceInfo room = space();
  const uint64_t has = first.settings.thin ? first.used : round_up(first.size, status.stripe_size);
  status.max_size = std::max(first.size, has + room.free);
  if (set.session().writable())
    status.pending += room.freeing + set.unfinished().size() * kBlockSize;
  for (HeldWrites& held : status.held_writes) {
    const StripeOwners::Owner owner = set.owners().find(held.range.offset / status.stripe_size);
    held.range.offset = owner.index * status.stripe_size;
    if (owner.volume != nullptr) held.volume = owner.volume->record.name;
  }
  for (const auto& [id, volume] : set.volumes()) {
    const auto read = [&eras = volume->snapshots](Era era) { return eras.contains(era); };
    if (status.state == ArrayState::healthy && std::ranges::any_of(volume->damaged, read))
      status.state = ArrayState::degraded;
  }
}

Task<Result<std::optional<uint64_t>>> VolumeCommands::count_freed(VolumeName name, bool recursive,
                                                                  std::optional<Duration> limit) {
  using Freed = std::optional<uint64_t>;
  if (const Status allowed = check_destroy(name, recursive); !allowed) co_return allowed.error();
  const Target target = *look_up(name);
  const VolumeState& volume = *target.volume;
  const uint64_t stripe_size = pool_.geometry().stripe_size();
  if (target.mark == nullptr) {
    const uint64_t slots =
        volume.has_clones() ? 0 : homes_in_use(*table_.set(), volume) + volume.account.keep;
    co_return Freed(slots * stripe_size);
  }
  const Era era = target.mark->era;
  if (volume.live_marks.size() == 1 && volume.record.bases.empty() && volume.sources.empty())
    co_return Freed(volume.account.keep * stripe_size);
  if (target.mark->bookmark || volume.sources.contains(era)) co_return Freed(0);
  MarkSweep sweep(table_.set(), target.volume, era);
  const Duration end = limit ? pool_.runtime().now() + *limit : Duration::max();
  const Freed freed = co_await sweep.count_freed(end);
  co_return freed;
}

Task<Result<ChangedRanges>> VolumeCommands::changed(VolumeName since, std::string until,
                                                    ByteRange range) {
  const VolumeName last{since.volume, until};
  for (;;) {
    // Until then, the intent log's writes cannot be told apart.
    if (pool_.session()->starting()) static_cast<void>(co_await pool_.wait_until_writable());
    const SetRef set = table_.set();
    const Result<Target> from = look_up(since, Wanted::mark);
    const Result<Target> to = look_up(last);
    if (!from || !to) co_return from ? to.error() : from.error();
    const Eras eras{from->mark->era, to->view().at};
    if (eras.before < eras.from) {
      co_return fail(Errc::invalid, "{} is newer than {}; name the older one first",
                     set->title(since.text()), set->title(last.text()));
    }
    const uint64_t size = to->mark == nullptr ? to->volume->record.size : to->mark->size;
    const uint64_t end = range.offset + std::min(range.length, UINT64_MAX - range.offset);
    if (range.offset >= size || range.length == 0) co_return ChangedRanges{{}, end};
    const ByteRange within{range.offset, std::min(size, end) - range.offset};
    Result<ChangedRanges> found = co_await list_changes(*set, to->volume, eras, within);
    // A mark that has gone meanwhile has given its bits to an earlier one.
    if (set != table_.set() || !to->volume->live_marks.contains(eras.from) ||
        (eras.before != kPresent && !to->volume->live_marks.contains(eras.before))) {
      continue;
    }
    if (found && found->end >= size) found->end = std::max(found->end, end);
    co_return found;
  }
}

}  // namespace nmraid
