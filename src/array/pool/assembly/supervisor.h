#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>

#include "array/pool/api/pool_user.h"
#include "array/pool/assembly/load.h"
#include "array/pool/assembly/store_in_use.h"
#include "array/pool/assembly/supervisor_decisions.h"

namespace nmraid {

// Keeps a store in use: activates it, gets members back, and replaces it when it halts.
class Supervisor {
 public:
  Supervisor(StoreInUse& holder, DeviceOpener& opener, LoadOptions options, Duration member_timeout)
      : holder_(holder), opener_(opener), options_(std::move(options)), timeout_(member_timeout) {}

  // Until the array stops. `first` is what the store in use was loaded as.
  Task<> run(Loaded first, PoolUser& user);

  // Reloads a store that is not writable, with one more drive. False when that was not enough;
  // the drive is then kept for the next try.
  Task<bool> offer(DriveRef drive, const Uuid& member);
  // The drive of a member that is back, and waits for enough others; else null.
  DriveRef waiting_drive(const Uuid& member) const;
  // The members that are back have all the data, and are too few to go on without --force.
  bool lacks_only_majority() const { return lacks_only_majority_; }
  void close_drives();

 private:
  StorePhase phase() const;
  SupervisorAction next_action() const;
  Task<> activate_store(Loaded loaded);
  void review_late_members();
  Task<> open_into(std::string path, std::vector<DriveRef>& drives);
  Task<std::vector<DriveRef>> open_absent(bool all);
  Task<> reconnect();
  Task<> reload();
  Task<> recover();
  PoolProgress reached() const;
  bool note_lacking(const Store& fresh);
  // When the admin has to act, the old store says so from then on.
  bool may_take_over(const Loaded& loaded);

  StoreInUse& holder_;
  DeviceOpener& opener_;
  LoadOptions options_;
  Duration timeout_;
  PoolUser* user_ = nullptr;
  // Drives that have come back to a store which cannot take them.
  std::vector<DriveRef> returned_;
  // Paths of the active members that the last reload lacked. The halted store may have let one go,
  // and not lived to record it.
  std::set<std::string> lacking_;
  std::map<Uuid, std::weak_ptr<Drive>> drives_seen_;
  // How far the last store to publish a manifest had come.
  std::optional<PoolProgress> last_settled_;
  bool lacks_only_majority_ = false;
  bool worth_reloading_ = false;
  // A member that reads well and fails each write could halt one start after another. So a start
  // that has halted is followed by one try without the members that have had errors.
  bool shun_faulty_ = false;
  uint64_t reloads_ = 0;
  Store* announced_ = nullptr;
};

}  // namespace nmraid
