#pragma once

#include <list>
#include <string>

#include "backup/service/channel.h"
#include "backup/service/scheduler.h"

namespace nmraid::backup {

// What a session may do. `serve-sync` chooses this for its client, who cannot change it.
struct Permission {
  std::string volume;
  // It has no say in schedules, and cannot force anything.
  bool remote = false;
  bool append_only = false;
};

// A daemon's sessions with `send`, `receive`, `sync` and `schedule`.
class Service {
 public:
  Service(Site site, EventSink on_event);

  // Whether there is room for one more session.
  Status check_room() const;
  void serve(Fd socket, Permission permission);
  const Scheduler& scheduler() const { return scheduler_; }

  // Ends the sessions. Await it before the engine stops.
  Task<> stop();

 private:
  struct Session {
    Channel channel;
    Permission permission;
    // It is the one that may change its volume.
    bool receiving = false;
    // What its volume's id was when it began to, since the name may change.
    std::optional<uint32_t> volume_id{};
  };
  using Answer = Task<Result<Frame>>;

  Task<> run(std::list<Session>::iterator session);
  Task<Status> answer(Session& session, Frame request);
  Answer answer_as_target(Session& session, Frame request);
  Answer answer_about(Session& session, VolumeInfo volume, Frame request);
  Answer answer_about_schedule(VolumeInfo volume, Frame request);
  Task<Status> take_turn_to_receive(Session& session);

  Site site_;
  Scheduler scheduler_;
  std::list<Session> sessions_;
  TaskGroup tasks_;
  bool stopping_ = false;
};

}  // namespace nmraid::backup
