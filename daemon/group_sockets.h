#pragma once

#include <string>
#include <vector>

#include "async/sync.h"
#include "daemon/open_volumes.h"
#include "nbd/server.h"

namespace nmraid {

struct GroupSocket {
  // The socket leads to this volume, whatever takes its name later.
  std::string key;
  std::string volume;
  std::string group;
  Fd listener;
};

// Keeps RUN_DIR/ARRAY.sockets/VOLUME.nbd open for each volume that has a group.
class GroupSockets {
 public:
  GroupSockets(EventLoop& loop, Volumes& volumes, const OpenVolumes& open, std::string array_name);

  // Before the first follow(): the last daemon's, in whose queues clients may wait.
  void inherit(std::vector<GroupSocket> sockets) { inherited_ = std::move(sockets); }
  // Opens and closes sockets as the volumes' names and groups ask.
  Task<> follow(NbdServer& server);
  // After either, follow() does nothing.
  std::vector<GroupSocket> hand_over();
  void close();

  // Empty if the volume has none.
  std::string path_of(const std::string& volume) const;
  // Why a volume with a group has none, or nothing.
  std::string problem_of(const std::string& volume) const;

 private:
  std::string path_for(const std::string& volume) const;
  std::map<std::string, GroupSocket> wanted() const;
  void close_unwanted(NbdServer& server, std::map<std::string, GroupSocket>& wanted);
  Status open(NbdServer& server, GroupSocket socket, gid_t group);
  void remove_unused_files(const std::map<std::string, GroupSocket>& coming) const;

  EventLoop* loop_;
  Volumes* volumes_;
  const OpenVolumes* open_volumes_;
  std::string array_name_;
  std::string folder_;
  std::vector<GroupSocket> inherited_;
  // Both by the volume's name.
  std::map<std::string, GroupSocket> sockets_;
  std::map<std::string, std::string> problems_;
  Semaphore turn_;
  bool closed_ = false;
};

// The group's id, if this host has it and the daemon may give it a socket.
Task<Result<gid_t>> usable_group(EventLoop& loop, std::string name);

}  // namespace nmraid
