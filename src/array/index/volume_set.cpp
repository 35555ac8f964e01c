#include "array/index/volume_set.h"

#include <algorithm>

// The part of VolumeSet that follows the catalog. volume_set_edits.cpp changes it.

namespace nmraid {

namespace {

uint64_t written_in(const WrittenStripes& written, const StripeRuns& runs) {
  uint64_t count = 0;
  for (const StripeRun run : runs) count += written.count(run.first, run.end());
  return count;
}

}  // namespace

VolumeSet::VolumeSet(Parts parts, CatalogPages catalog)
    : parts_(std::move(parts)),
      area_(geometry()),
      catalog_(std::move(catalog)),
      ledger_(session(), parts_.cache),
      owners_(session().written(), session().backlog().area().stripes.first),
      pages_(parts_.memory),
      batch_memory_(parts_.runtime, batch_blocks()),
      turn_(parts_.runtime, 1) {
  CatalogEdit all;
  for (const CatalogPage& page : catalog_.pages()) {
    all.volumes.insert(all.volumes.end(), page.volumes.begin(), page.volumes.end());
    all.marks.insert(all.marks.end(), page.marks.begin(), page.marks.end());
  }
  // An origin comes before its clones.
  std::ranges::sort(all.volumes, {}, &VolumeRecord::id);
  install(all);
  session().written().watch(
      [this](uint64_t stripe, bool written) { note_written(stripe, written); });
  session().name_places([this](uint64_t address) { return place_of(address); });
}

VolumeSet::~VolumeSet() {
  session().written().watch(nullptr);
  session().name_places(nullptr);
}

StateRef VolumeSet::find(uint32_t id) const {
  const auto found = volumes_.find(id);
  return found == volumes_.end() ? nullptr : found->second;
}

StateRef VolumeSet::find(const std::string& name) const {
  const auto found = names_.find(name);
  return found == names_.end() ? nullptr : find(found->second);
}

bool VolumeSet::has_spare_homes(const VolumeState& volume) const {
  return !volume.indexed() && (volume.record.span > volume.record.size ||
                               stripes_in(volume.record.homes) >
                                   divide_up(volume.record.size, geometry().stripe_size()));
}

void VolumeSet::count_sources(const VolumeRecord& record, bool add, std::set<uint32_t>& touched) {
  for (const BaseRecord& base : record.bases) {
    VolumeState& source = *volumes_.at(base.volume);
    if (add) {
      ++source.sources[base.snapshot];
    } else if (--source.sources.at(base.snapshot) == 0) {
      source.sources.erase(base.snapshot);
    }
    source.classify(base.snapshot);
    touched.insert(base.volume);
  }
}

void VolumeSet::install_volume(const VolumeRecord& record, std::set<uint32_t>& touched) {
  StateRef& state = volumes_[record.id];
  if (!state) state = std::make_shared<VolumeState>(runtime());
  const VolumeRecord old = std::exchange(state->record, record);
  touched.insert(record.id);
  names_.erase(old.name);
  if (!record.name.empty()) names_[record.name] = record.id;
  count_sources(record, true, touched);
  count_sources(old, false, touched);
  if (state->destroyed() && !old.name.empty()) {
    for (const auto& [era, mark] : state->marks) state->classify(era);
  }
  if (old.size != record.size) ++state->resizes;
  if (old.bases.size() != record.bases.size() || old.keep.empty() != record.keep.empty())
    ++state->version;
  if (record.keep.empty()) {
    state->head.reset();
    state->first_free = 1;
    state->damaged.clear();
  }
  const WrittenStripes& written = session().written();
  state->account.homes = written_in(written, record.homes);
  state->account.keep = written_in(written, record.keep);
  state->account.trash = written_in(written, record.trash);
}

void VolumeSet::install(const CatalogEdit& edit) {
  ++changes_;
  std::set<uint32_t> touched;
  const auto forget_mark = [&](uint32_t id, Era era) -> VolumeState& {
    VolumeState& volume = *volumes_.at(id);
    if (const auto old = volume.marks.extract(era)) volume.mark_names.erase(old.mapped().name);
    touched.insert(id);
    return volume;
  };
  for (const VolumeRecord& record : edit.volumes) install_volume(record, touched);
  for (const MarkRecord& mark : edit.marks) {
    VolumeState& volume = forget_mark(mark.volume, mark.era);
    volume.marks[mark.era] = mark;
    if (!mark.name.empty()) volume.mark_names[mark.name] = mark.era;
    volume.classify(mark.era);
  }
  for (const auto& [id, era] : edit.removed) forget_mark(id, era).classify(era);

  for (const uint32_t id : touched) {
    VolumeState& volume = *volumes_.at(id);
    ledger_.recount(volume);
    const VolumeRecord& record = volume.record;
    const bool needless_index = (volume.indexed() || volume.destroyed()) && !volume.needs_index();
    const bool rolling_back = !record.bases.empty() && volume.is_rollback(record.bases.back());
    unfinished_.erase(id);
    if (needless_index || rolling_back || record.flattening || !record.trash.empty() ||
        !volume.to_clear.empty() || has_spare_homes(volume)) {
      unfinished_.insert(id);
    }
  }
  bool ranges_changed = !edit.volumes.empty();
  for (const auto& [id, era] : edit.removed) {
    if (era != 0) continue;
    require(volumes_.at(id)->account.share.wanted == 0, "a volume that goes has no room");
    volumes_.erase(id);
    unfinished_.erase(id);
    ranges_changed = true;
  }
  if (ranges_changed) list_ranges();
  ledger_.set_overhead(catalog_slots(catalog_.pages().size()));
  if (!unfinished_.empty()) parts_.wake();
}

void VolumeSet::list_ranges() {
  owners_.list(volumes_);
  if (!session().has_catalog()) return;
  const uint64_t stripe_size = geometry().stripe_size();
  std::vector<ByteRange> ranges;
  const auto add = [&](const StripeRuns& runs, uint64_t bytes) {
    for (const StripeRun run : runs) {
      ranges.push_back({run.first * stripe_size, std::min(bytes, run.count * stripe_size)});
      bytes -= ranges.back().length;
    }
  };
  add({area_.stripes}, UINT64_MAX);
  for (const auto& [id, volume] : volumes_) {
    add(volume->record.homes, volume->record.span);
    add(volume->record.keep, UINT64_MAX);
  }
  session().use_ranges(ranges);
}

void VolumeSet::recount_claims() {
  for (const auto& [id, volume] : volumes_) ledger_.recount(*volume);
}

void VolumeSet::note_written(uint64_t stripe, bool written) {
  const auto [volume, use, index] = owners_.find(stripe);
  if (volume == nullptr) return;
  using Use = StripeOwners::Use;
  Account& account = volume->account;
  uint64_t& count = use == Use::home   ? account.homes
                    : use == Use::keep ? account.keep
                                       : account.trash;
  count = written ? count + 1 : count - 1;
  if (!written) ++changes_;
  if (use == Use::home) ledger_.renew_claim(*volume, stripe);
  if (use == Use::keep && !written && index > 0)
    volume->first_free = std::min(volume->first_free, index);
  ledger_.update(*volume);
}

std::string VolumeSet::place_of(uint64_t address) const {
  const uint64_t stripe_size = geometry().stripe_size();
  const auto [volume, use, index] = owners_.find(address / stripe_size);
  if (volume == nullptr && address / stripe_size < area_.stripes.first)
    return "data in the backlog, on its way to its place,";
  if (volume == nullptr) return "one copy of the list of volumes";
  if (volume->destroyed()) return "data of a destroyed volume, which clones may still read,";
  if (use != StripeOwners::Use::home)
    return "data for the snapshots of " + title(volume->record.name);
  const uint64_t offset = index * stripe_size + address % stripe_size;
  if (volume->record.id == 0) return fmt::format("data at volume offset {}", offset);
  return fmt::format("data at offset {} of {}", offset, title(volume->record.name));
}

}  // namespace nmraid
