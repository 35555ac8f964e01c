// Publishing a manifest:
//   1. If the members have changed, claim a new epoch on all of them, and flush. A manifest may
//      reach one member only, and that member may then stay away. The claim makes sure that
//      whoever starts next picks a higher epoch, and knows this one for a dead end.
//   2. If the host's record vouches for other members than these, change it.
//   3. Renew the intent log, if it is full or its holders are no longer the right ones.
//   4. Write the manifest to each member's older side, and flush. Tell the host of a new epoch.
//   5. If a member dropped out meanwhile, begin again.
//
// Invariants: an epoch is claimed before it is used, and a member's newest manifest is never
// overwritten.

#include "array/pool/journal/manifest_keeper.h"

#include <algorithm>
#include <limits>

namespace nmraid {
namespace {

template <typename T>
void keep_last(std::vector<T>& values, size_t count) {
  if (values.size() > count) values.erase(values.begin(), values.end() - count);
}

}  // namespace

ManifestKeeper::ManifestKeeper(Parts parts, Manifest newest, EpochClaim epoch_claim)
    : parts_(parts),
      manifest_(std::move(newest)),
      epoch_claim_(std::move(epoch_claim)),
      settled_epoch_(manifest_.epoch) {
  manifest_.members = {};
  manifest_.groups = {};
  manifest_.lost = {};
  parts_.reservations.set_first_length(std::exchange(manifest_.size, 0));
  if (manifest_.has_catalog)
    parts_.reservations.set_ranges({{0, parts_.context.geometry().max_size()}});
  if (manifest_.backlog.open())
    parts_.reservations.set_backlog(BacklogArea(parts_.context.geometry()).addresses());
}

Task<> ManifestKeeper::publish(const CommitLock&) {
  Roster& roster = parts_.roster;
  RunRecorder& recorder = parts_.recorder;
  uint64_t capacity = 0;
  do {
    if (roster.take_epoch_request()) co_await begin_epoch();
    do {
      if (recorder.in_the_way(manifest_)) co_await recorder.record(manifest_, settled_epoch_);
      manifest_.intents = co_await parts_.intents.prepare_manifest();
    } while (recorder.in_the_way(manifest_));
    capacity = edited_capacity();
    co_await write_manifest();
    parts_.intents.manifest_written(manifest_.intents);
    if (manifest_.epoch != settled_epoch_ && !roster.needs_epoch())
      co_await recorder.record(manifest_, manifest_.epoch);
  } while (roster.needs_epoch() && !roster.sealed());
  if (roster.sealed()) co_return;
  settled_epoch_ = manifest_.epoch;
  has_published_ = true;
  durable_capacity_ = capacity;
}

uint64_t ManifestKeeper::capacity() const {
  return std::min(edited_capacity(), durable_capacity_.value_or(UINT64_MAX));
}

uint64_t ManifestKeeper::edited_capacity() const {
  if (!edited_capacity_) {
    edited_capacity_ = parts_.space.capacity(manifest_.shape, manifest_.spare_room) /
                       parts_.context.geometry().stripe_size();
  }
  return *edited_capacity_;
}

Task<> ManifestKeeper::begin_epoch() {
  const Context& context = parts_.context;
  manifest_.ancestors.push_back({manifest_.epoch_id, manifest_.generation});
  for (const uint64_t id : epoch_claim_.epoch_ids) {
    manifest_.ancestors.push_back({id, std::numeric_limits<int64_t>::max()});
  }
  keep_last(manifest_.ancestors, Manifest::kMaxAncestors);
  manifest_.epoch = epoch_claim_.epoch = std::max(manifest_.epoch, epoch_claim_.epoch) + 1;
  manifest_.epoch_id = random_id(context.runtime);
  epoch_claim_.epoch_ids.push_back(manifest_.epoch_id);
  keep_last(epoch_claim_.epoch_ids, EpochClaim::kMaxEpochIds);
  const Buffer page = encode_epoch_claim(context.array(), epoch_claim_);
  epoch_claim_.epoch_ids.clear();

  IoBatch batch(context.runtime);
  parts_.roster.write_all(batch, Geometry::epoch_claim_block(epoch_claim_.epoch % 2, 0),
                          {page, page});
  co_await batch.wait();
  co_await parts_.roster.flush_all();
}

Task<> ManifestKeeper::write_manifest() {
  const Context& context = parts_.context;
  const Roster& roster = parts_.roster;
  ++manifest_.generation;
  Manifest whole = manifest_;
  for (const MemberRef& member : roster.members()) whole.members.push_back(*member);
  for (const auto& [id, group] : parts_.space.groups()) whole.groups.push_back(*group);
  whole.next_group = parts_.space.next_group();
  whole.lost = parts_.damage.list_to_store();
  whole.size = parts_.reservations.first_length();
  if (!whole.has_catalog && !whole.backlog.open())
    std::erase_if(whole.lost, [&](ByteRange range) { return range.end() > whole.size; });
  unsaved_ = false;
  const Buffer pages = encode_manifest(context.array(), context.geometry(), std::move(whole));

  IoBatch batch(context.runtime);
  for (const MemberRef& member : roster.members()) {
    // One that is here and gets no manifest keeps its newest on the side where it is.
    if (!member->online()) continue;
    for (const unsigned copy : {0U, 1U}) {
      roster.write(batch, *member, context.geometry().manifest_start(member->manifest_side, copy),
                   {pages});
    }
    member->manifest_side ^= 1;
  }
  co_await batch.wait();
  co_await roster.flush_all();
}

void ManifestKeeper::save_soon() {
  if (!std::exchange(unsaved_, true)) parts_.wake.notify();
}

void ManifestKeeper::inherit_dead_ends(const ManifestKeeper& halted) {
  std::vector<uint64_t>& ids = epoch_claim_.epoch_ids;
  std::vector<Ancestor> epochs = halted.manifest_.ancestors;
  epochs.push_back({halted.manifest_.epoch_id, halted.manifest_.generation});
  for (const auto& [id, generation] : epochs) {
    if (id != manifest_.epoch_id && std::ranges::count(ids, id) == 0 &&
        std::ranges::count(manifest_.ancestors, id, &Ancestor::epoch_id) == 0) {
      ids.push_back(id);
    }
  }
  epoch_claim_.epoch = std::max(epoch_claim_.epoch, halted.epoch_claim_.epoch);
}

}  // namespace nmraid
