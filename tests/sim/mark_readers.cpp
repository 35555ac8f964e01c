#include "sim/mark_readers.h"

#include "async/sync.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

void check_changes(const ChangedRanges& changed, ByteRange asked, const Model& before,
                   const Model& after) {
  demand(changed.end > asked.offset, "a list of changed blocks gets nowhere");
  uint64_t offset = asked.offset;
  const auto demand_unchanged_until = [&](uint64_t end) {
    for (; offset < std::min(end, asked.end()); offset += kBlockSize) {
      demand(before.may_equal(after, offset), "block {} has changed, and is not listed",
             offset / kBlockSize);
    }
  };
  for (const ByteRange range : changed.ranges) {
    demand(range.offset >= offset && (range.offset | range.length) % kBlockSize == 0,
           "changed ranges are out of order, or not whole blocks");
    demand_unchanged_until(range.offset);
    offset = range.end();
  }
  demand_unchanged_until(changed.end);
}

}  // namespace

MarkReaders::MarkReaders(World& world)
    : world_(&world), machine_(&world.machine), random_(world.random.fork()) {}

void MarkReaders::launch(Tenant& tenant) {
  const std::vector<MarkFacts>& marks = tenant.facts.marks;
  if (marks.empty() || tenant.in_doubt) return;
  const size_t first = random_.below(marks.size());
  if (!marks[first].bookmark && random_.percent(60))
    return machine_->spawn_caller(read_snapshot(&tenant, marks[first]));
  const size_t last = random_.between(first + 1, marks.size());
  std::optional<MarkFacts> until;
  if (last < marks.size()) until = marks[last];
  if (until || !tenant.upset) machine_->spawn_caller(list_changes(&tenant, marks[first], until));
}

ByteRange MarkReaders::random_range(uint64_t size) {
  const uint64_t blocks = size / kBlockSize;
  const uint64_t first = random_.percent(30) ? 0 : random_.below(blocks);
  const uint64_t count = random_.percent(30) ? blocks - first : random_.skewed(blocks - first);
  return {first * kBlockSize, count * kBlockSize};
}

Task<> MarkReaders::read_snapshot(Tenant* tenant, MarkFacts mark) {
  const VolumeName name{tenant->facts.name, mark.name};
  const auto handle = machine_->volumes().open(name);
  if (!handle && (tenant->busy || world_->excuses(machine_->clock.now(), false))) co_return;
  demand_success(handle, "opening " + name.text());
  ++tenant->readers;
  const uint64_t doubts = tenant->doubts;
  const bool streams = random_.percent(30);
  ByteRange range{0, kBlockSize};
  for (uint64_t calls = random_.skewed(24); calls > 0 && !machine_->going_down(); --calls) {
    range = streams ? ByteRange{range.end() % mark.size, kBlockSize} : random_range(mark.size);
    trace("{}: read {} to {}", name.text(), range.offset / kBlockSize,
          range.end() / kBlockSize - 1);
    const Duration began = machine_->clock.now();
    const Status status = co_await read_part(handle->get(), &mark.picture->model, range);
    // A destroy that a halt cut short may turn out to have happened.
    if (!status && (tenant->doubts != doubts || world_->excuses(began, false))) break;
    demand_success(status, "reading " + name.text());
    world_->count(Tally::snapshot_reads);
    const Duration pause = 1us * random_.skewed(20'000);
    if (!machine_->going_down()) co_await sleep_for(machine_->clock, pause);
  }
  --tenant->readers;
  tenant->read_until = machine_->clock.now();
}

Task<Status> MarkReaders::read_part(Volume* snapshot, Model* model, ByteRange range) {
  if (random_.percent(15)) {
    const auto extents = co_await snapshot->extents(range);
    if (!extents) co_return extents.error();
    if (!machine_->crashed()) model->check_holes(range, *extents, model->flushed(range));
    co_return Status();
  }
  const auto data = co_await snapshot->read(range);
  if (!data) co_return data.error();
  if (!machine_->crashed()) model->check_read(range, *data, model->flushed(range), true);
  co_return Status();
}

Task<> MarkReaders::list_changes(Tenant* tenant, MarkFacts since, std::optional<MarkFacts> until) {
  const VolumeName name{tenant->facts.name, since.name};
  const std::string last = until ? until->name : "";
  const Model& live = *tenant->model;
  const Model::Floors floors = live.acknowledged(live.all());
  const ByteRange range = random_range(until ? until->size : live.size());
  const uint64_t commands = tenant->commands - (tenant->busy ? 1 : 0);
  const Duration began = machine_->clock.now();
  trace("changes from {} to {}", name.text(), until ? last : "now");
  const auto changed = co_await machine_->volumes().changed(name, last, range);
  const bool overtaken = tenant->changed_since(commands);
  if (!changed && (overtaken || world_->excuses(began, false))) co_return;
  demand_success(changed, "listing changed blocks");
  // The present may have been rolled back or cut off meanwhile.
  if (machine_->crashed() ||
      (!until && (tenant->upset || live.size() < floors.size() * kBlockSize)))
    co_return;
  world_->count(Tally::changed_lists);
  if (until) co_return check_changes(*changed, range, since.picture->model, until->picture->model);
  if (tenant->commands <= commands + (tenant->busy ? 1 : 0))
    check_changes(*changed, range, since.picture->model, live.frozen(floors));
}

}  // namespace nmraid::sim
