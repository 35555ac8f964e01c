#include "daemon/member_watch.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/inotify.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>

#include "base/log.h"
#include "control/names.h"
#include "devices/member_opener.h"

namespace nmraid {
namespace {

constexpr const char* kReason = "it was deleted or unplugged";

}  // namespace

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
    if (is_away(member.state) || watched_.contains(member.id)) continue;
    add(member);
    // The file may have gone before it was watched.
    const std::shared_ptr<Device> device = engine_->device_of(member.id);
    if (device && device->deleted()) engine_->member_gone(member.id, kReason);
  }
  report_deleted();
}

void MemberWatch::add(const MemberStatus& member) {
  if (is_nbd_uri(member.path)) return;
  Fd node(open(member.path.c_str(), O_PATH | O_CLOEXEC));
  struct stat found{};
  if (!node || fstat(node.get(), &found) != 0) return;
  // Elsewhere, a device's node may be removed while the device stays.
  if (!S_ISREG(found.st_mode) && !member.path.starts_with("/dev/")) return;
  // While a file is open, its deletion shows only as a change of its link count.
  const int watch = inotify_add_watch(inotify_.get(), member.path.c_str(), IN_ATTRIB);
  watched_[member.id] = {member.path, std::move(node), watch};
}

void MemberWatch::forget(MemberId member) {
  inotify_rm_watch(inotify_.get(), watched_.at(member).watch);
  watched_.erase(member);
}

void MemberWatch::report_deleted() {
  std::vector<MemberId> deleted;
  for (const auto& [member, watched] : watched_) {
    if (is_unlinked(watched.node.get())) deleted.push_back(member);
  }
  for (const MemberId member : deleted) {
    forget(member);
    engine_->member_gone(member, kReason);
  }
}

Task<> MemberWatch::listen() {
  std::array<char, 4096> events{};
  for (;;) {
    const int ready = co_await loop_->poll(inotify_.get(), POLLIN);
    if (ready < 0) co_return;
    if (read(inotify_.get(), events.data(), events.size()) > 0) report_deleted();
  }
}

}  // namespace nmraid
