#include "daemon/member_watch.h"

#include <poll.h>
#include <sys/inotify.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/log.h"
#include "control/names.h"
#include "devices/member_opener.h"

namespace nmraid {

MemberWatch::MemberWatch(EventLoop& loop, Engine& engine)
    : loop_(&loop), engine_(&engine), inotify_(inotify_init1(IN_NONBLOCK | IN_CLOEXEC)) {
  if (inotify_) {
    spawn(listen());
  } else {
    log_warning("{}",
                errno_error(errno, "a deleted member file will go unnoticed: inotify").message);
  }
}

void MemberWatch::update(const ArrayStatus& array) {
  std::vector<MemberId> outdated;
  for (const auto& entry : watched_) {
    const auto same = [&](const MemberStatus& member) {
      return member.id == entry.first && member.path == entry.second.path && !is_away(member.state);
    };
    if (std::ranges::none_of(array.members, same)) outdated.push_back(entry.first);
  }
  for (const MemberId member : outdated) forget(member);
  for (const MemberStatus& member : array.members) {
    if (is_away(member.state) || is_nbd_uri(member.path) || watched_.contains(member.id)) continue;
    // While a file is open, its deletion shows only as a change of its link count.
    const int watch = inotify_add_watch(inotify_.get(), member.path.c_str(), IN_ATTRIB);
    if (watch >= 0) watched_[member.id] = {member.path, watch};
  }
  // A file may have gone before it was watched.
  report_deleted(array);
}

void MemberWatch::forget(MemberId member) {
  inotify_rm_watch(inotify_.get(), watched_.at(member).watch);
  watched_.erase(member);
}

void MemberWatch::report_deleted(const ArrayStatus& array) {
  for (const MemberStatus& member : array.members) {
    const std::shared_ptr<Device> device = engine_->device_of(member.id);
    if (device && device->deleted()) engine_->member_gone(member.id, "it was deleted or unplugged");
  }
}

Task<> MemberWatch::listen() {
  std::array<char, 4096> events{};
  for (;;) {
    const int ready = co_await loop_->poll(inotify_.get(), POLLIN);
    if (ready < 0) co_return;
    const bool changed = read(inotify_.get(), events.data(), events.size()) > 0;
    // The end of a watch is an event too.
    if (changed && !watched_.empty()) report_deleted(engine_->status());
  }
}

}  // namespace nmraid
