#include "daemon/record_keeper.h"

#include "base/log.h"
#include "host/host_record.h"
#include "host/places.h"

namespace nmraid {
namespace {

// Clients wait meanwhile. The system disk may have to spin up.
constexpr Duration kLongestRecordWrite = std::chrono::seconds(15);

}  // namespace

HostRecord RecordKeeper::recall(const std::string& uuid) {
  if (std::exchange(uuid_, uuid) != uuid) record_ = stored_ = load_host_record(uuid);
  return record_;
}

Task<Status> RecordKeeper::remember(RunRecord run) {
  const bool binding = run.vouches_from || record_.run.vouches_from;
  record_.run = std::move(run);
  save();
  if (!binding) co_return Status();
  const uint64_t version = version_;
  const Duration deadline = loop_->now() + kLongestRecordWrite;
  while (tried_version_ < version && loop_->now() < deadline)
    co_await written_.wait_for(deadline - loop_->now());
  Status outcome = outcome_;
  if (tried_version_ < version) {
    outcome = fail(Errc::timeout, "{} does not answer", state_directory());
    log_warning("{}", outcome.error().message);
  }
  if (!outcome && stored_.run != record_.run) mark_host_record(uuid_, true);
  co_return outcome;
}

void RecordKeeper::note_disks(const ArrayStatus& array) {
  record_.disks.clear();
  for (const MemberStatus& member : array.members) {
    if (member.disk != DiskIdentity()) record_.disks[member.uuid] = member.disk;
  }
  if (record_ != stored_) save();
}

void RecordKeeper::save() {
  ++version_;
  if (writer_.running() == 0) writer_.start(write_versions());
}

Task<> RecordKeeper::write_versions() {
  while (tried_version_ != version_) {
    const uint64_t version = version_;
    const HostRecord record = record_;
    Status outcome;
    const Runtime::Callback store = [&, uuid = uuid_] {
      outcome = store_host_record(uuid, record);
    };
    co_await loop_->run_blocking(store);
    if (outcome) {
      stored_ = record;
      if (record.run == record_.run) mark_host_record(uuid_, false);
    } else {
      log_warning("{}; the next start will not know which members are out of date",
                  outcome.error().message);
    }
    tried_version_ = version;
    outcome_ = outcome;
    written_.notify();
  }
}

}  // namespace nmraid
