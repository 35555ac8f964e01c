#include "daemon/guard_table_keeper.h"

#include "base/log.h"
#include "format/label.h"
#include "host/guard_table.h"
#include "os/bounded_call.h"

namespace nmraid {
namespace {

constexpr size_t kDisksAtOnce = 8;
constexpr Duration kLookTimeout = std::chrono::seconds(10);

}  // namespace

void GuardTableKeeper::update() {
  wanted_ = true;
  if (worker_.running() == 0) worker_.start(work());
}

Task<> GuardTableKeeper::work() {
  while (std::exchange(wanted_, false)) {
    const ArrayStatus array = engine_->status();
    if (array.format == kFirstFormat || !array.write_problem.empty()) continue;
    TaskGroup disks(*loop_);
    for (const MemberStatus& member : array.members) {
      disks.start(guard(array.name, member));
      co_await disks.join(kDisksAtOnce);
    }
    co_await disks.join();
  }
}

Task<> GuardTableKeeper::guard(std::string array_name, MemberStatus member) {
  const Candidate disk{member.path, engine_->device_of(member.id)};
  // The end of one that has shrunk may lie among the array's data.
  if (!disk.device || disk.device->size() < member.size) co_return;
  const std::function<bool()> look = [path = member.path] { return takes_guard_table(path); };
  const std::optional<bool> wanted = co_await bounded_call(*loop_, kLookTimeout, look);
  if (!wanted.value_or(false)) co_return;
  const Status guarded = co_await write_guard_table(*loop_, disk, array_name, member.uuid);
  if (!guarded && engine_->device_of(member.id) == disk.device) {
    log_warning("other tools may take {} for blank, since it cannot get its partition table: {}",
                member.path, guarded.error().message);
  }
}

}  // namespace nmraid
