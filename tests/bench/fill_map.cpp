// Marks the start of a stopped, empty array's volume as written, and stores nothing but the map.
// That shows what the map of a large array costs. The array is of no other use afterwards.

#include <cstdio>

#include "array/pool/assembly/load.h"
#include "devices/member_opener.h"

namespace nmraid {
namespace {

Task<Status> fill_map(EventLoop& loop, uint64_t bytes, std::vector<std::string> paths) {
  MemberOpener opener(loop, {});
  std::vector<DriveRef> drives;
  for (const std::string& path : paths) {
    auto device = co_await opener.open(path);
    if (!device) co_return device.error();
    Candidate candidate{path, *device};
    drives.push_back(std::make_shared<Drive>(loop, candidate, std::chrono::minutes(1)));
  }
  Signal wake(loop);
  const LoadOptions options{.memory = ArrayOptions().memory};
  const auto loaded = co_await load_store(loop, wake, options, drives);
  if (!loaded) co_return loaded.error();
  Store& store = *loaded->store;
  if (store.space.used_slots() > 0 || bytes > store.reservations.bytes()) {
    co_return fail(Errc::refused, "the array must be empty, and at least that large");
  }
  for (uint64_t stripe = 0; stripe < bytes / store.context.geometry().stripe_size(); ++stripe) {
    const LeafRef leaf = co_await store.map.leaf(stripe);
    const MapEntry entry{store.allocator.allocate(Allocator::Purpose::first_write).value().id(), 0,
                         stripe};
    store.map.set(leaf, stripe, entry);
    if (!store.map.crowded()) continue;
    const Status status = co_await store.journal.checkpoint();
    if (!status) co_return status;
  }
  co_return co_await store.journal.checkpoint();
}

Status run(const std::vector<std::string>& arguments) {
  if (arguments.size() < 3) return fail(Errc::invalid, "usage: bench_fill_map SIZE MEMBER...");
  const auto bytes = parse_size(arguments[0]);
  if (!bytes) return bytes.error();
  const auto loop = EventLoop::create();
  if (!loop) return loop.error();
  return (*loop)->run(fill_map(**loop, *bytes, {arguments.begin() + 1, arguments.end()}));
}

}  // namespace
}  // namespace nmraid

int main(int count, char** arguments) try {
  const nmraid::Status status = nmraid::run({arguments + 1, arguments + count});
  if (!status) std::fprintf(stderr, "%s\n", status.error().message.c_str());
  return status ? 0 : 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 1;
}
