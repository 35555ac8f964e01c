#pragma once

#include <functional>
#include <set>
#include <string>

#include "array/api/engine.h"
#include "async/sync.h"
#include "control/request.h"
#include "host/json.h"
#include "host/newcomer.h"
#include "host/places.h"
#include "host/settings.h"
#include "os/event_loop.h"

namespace nmraid {

// The requests that concern the array alone, and not the daemon around it.
class Commands {
 public:
  using Reply = Task<Result<Json>>;

  // `options` say where to look for a member that has changed its path.
  Commands(EventLoop& loop, Engine& engine, DeviceOpener& opener, const DaemonOptions& options)
      : loop_(&loop),
        engine_(&engine),
        opener_(&opener),
        options_(&options),
        arrived_(loop),
        resizing_(loop, 1) {}

  Reply run(AddRequest request);
  Reply run(RejoinRequest request);
  Reply run(ReplaceRequest request);
  Reply run(FailRequest request);
  Reply run(RemoveRequest request);
  Reply run(ClearRequest request);
  Reply run(UpgradeRequest request);
  Reply run(RebuildRequest request);
  Reply run(ScrubRequest request);
  Reply run(ReshapeRequest request);
  Reply change_log_parity(ReshapeRequest request);
  Reply run(ResizeRequest request);
  Reply run(JobRequest request);
  Reply run(LocateRequest request);

 private:
  // Whether a status shows what the command asked for.
  using Check = std::function<Status(const ArrayStatus&)>;
  class Arrival;

  // Waits for a device of that name that another command is adding. `offered` is this command's
  // own.
  Task<Result<MemberStatus>> named_member(MemberName name, std::string offered);
  Task<Result<MemberStatus>> named_member(MemberName name) { return named_member(name, ""); }
  Task<Result<Newcomer>> open_newcomer(std::string path, bool force);
  Task<Result<std::string>> path_of_absent(MemberStatus member);
  // Refuses to cut what says how far it reaches, and adds a warning to `reply` for other contents.
  Task<Status> check_shrink(std::string volume, uint64_t new_size, Json& reply);
  Task<Status> change_size(std::string volume, ResizeRequest request, Json& reply);
  // Waits for the jobs, and then lets the array itself say whether the command has succeeded.
  Task<Status> await_result(Awaited jobs, Check check);
  // Adds the array's state to `reply`.
  Json with_state(Json reply) const;
  Json departure(const MemberStatus& member, bool waited) const;

  EventLoop* loop_;
  Engine* engine_;
  DeviceOpener* opener_;
  const DaemonOptions* options_;
  // The devices that commands under way are about to add.
  std::multiset<std::string> arriving_;
  Signal arrived_;
  Semaphore resizing_;
};

using SamePath = std::function<bool(const std::string&, const std::string&)>;

Result<MemberStatus> find_member(const ArrayStatus& array, const MemberName& name,
                                 const SamePath& same = same_member);

}  // namespace nmraid
