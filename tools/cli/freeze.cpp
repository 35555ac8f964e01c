#include "tools/cli/freeze.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <csignal>
#include <ranges>
#include <set>
#include <thread>

#include "base/text.h"
#include "host/footprint.h"
#include "host/places.h"
#include "os/fd.h"
#include "os/files.h"
#include "os/socket.h"

namespace nmraid {
namespace {

constexpr std::chrono::milliseconds kLongestFreeze = std::chrono::minutes(1);
// Another `snapshot` may have frozen the file system, and thaws it in a moment.
constexpr int kFreezeAttempts = 60;
constexpr auto kFreezeInterval = std::chrono::milliseconds(50);
// The guard's exit status when it had to thaw before it was told to.
constexpr int kThawedEarly = 1;

struct MountedSystem {
  std::string path;
  Fd folder;
  bool frozen_by_us = false;
};

// The kernel writes a space, a tab, a line break and a backslash as \ooo.
std::string without_octal_escapes(std::string_view field) {
  std::string text;
  for (size_t at = 0; at < field.size(); ++at) {
    const auto code =
        field[at] == '\\' ? parse_number<uint8_t>(field.substr(at + 1, 3), 8) : std::nullopt;
    text += code ? static_cast<char>(*code) : field[at];
    if (code) at += 3;
  }
  return text;
}

// Fails with EXDEV if another mount covers this one.
Fd open_mount(const std::string& path, const std::string& mount_id) {
  Fd folder(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  struct statx found{};
  if (!folder || statx(folder.get(), "", AT_EMPTY_PATH, STATX_MNT_ID, &found) != 0) return folder;
  if ((found.stx_mask & STATX_MNT_ID) != 0 && std::to_string(found.stx_mnt_id) != mount_id) {
    folder.reset();
    errno = EXDEV;
  }
  return folder;
}

Error cannot_freeze(const std::string& path, int number) {
  Error error = errno_error(number, "cannot freeze " + path);
  if (number == EXDEV) error = fail(Errc::busy, "cannot freeze {}: another mount covers it", path);
  error.message += number == EPERM || number == EACCES ? "; run this as root, or add --no-freeze"
                                                       : "; add --no-freeze to go on without";
  return error;
}

// The writable ones, newest first: one that lies in a file of another must be frozen before that.
Result<std::vector<MountedSystem>> mounted_from(const std::vector<std::string>& devices) {
  const Result<std::string> table = read_file("/proc/self/mountinfo", 64 * kMiB);
  if (!table) return table.error();
  const std::vector<Footprint> volumes(devices.begin(), devices.end());
  std::vector<MountedSystem> systems;
  std::set<std::string> opened;
  std::vector<std::pair<std::string, Error>> unopened;
  for (const std::string& line : split(*table, '\n')) {
    // ID PARENT MAJOR:MINOR ROOT PATH OPTIONS... - TYPE SOURCE OPTIONS
    const std::vector<std::string> fields = split(line, ' ');
    const auto dash = std::ranges::find(fields, "-");
    if (dash - fields.begin() < 6 || fields.end() - dash < 4) continue;
    const std::string& number = fields[2];
    if (opened.contains(number) || !dash[2].starts_with("/dev/") || !dash[3].starts_with("rw")) {
      continue;
    }
    // The source may be a link that has gone since, and the number of a btrfs is no disk's.
    const Footprint source(without_octal_escapes(dash[2]));
    const Footprint numbered("/dev/block/" + number);
    const auto beneath = [&](const Footprint& volume) {
      return volume.overlaps(source) || volume.overlaps(numbered);
    };
    if (std::ranges::none_of(volumes, beneath)) continue;
    const std::string path = without_octal_escapes(fields[4]);
    if (Fd folder = open_mount(path, fields[0])) {
      opened.insert(number);
      systems.push_back({path, std::move(folder)});
    } else {
      unopened.emplace_back(number, cannot_freeze(path, errno));
    }
  }
  for (const auto& [number, error] : unopened) {
    if (!opened.contains(number)) return error;
  }
  std::ranges::reverse(systems);
  return systems;
}

// 0 or an errno.
int freeze_one(MountedSystem& system) {
  for (int attempt = 1; ioctl(system.folder.get(), FIFREEZE, 0) != 0; ++attempt) {
    const int error = errno;
    if (error == EOPNOTSUPP) syncfs(system.folder.get());
    if (error != EBUSY || attempt == kFreezeAttempts) return error;
    std::this_thread::sleep_for(kFreezeInterval);
  }
  system.frozen_by_us = true;
  return 0;
}

void thaw_ours(const std::vector<MountedSystem>& systems) {
  for (const MountedSystem& system : std::views::reverse(systems)) {
    if (system.frozen_by_us) ioctl(system.folder.get(), FITHAW, 0);
  }
}

// It does the freezing too, so there is no moment at which a freeze has nobody to end it. It sends
// the outcome of each, and thaws when the other end of `line` is closed.
[[noreturn]] void guard_freeze(std::vector<MountedSystem>& systems, int line) {
  sigset_t all;
  sigfillset(&all);
  sigprocmask(SIG_BLOCK, &all, nullptr);
  // What kills the command by its group or its name does not reach us.
  setsid();
  prctl(PR_SET_NAME, "thaw-guard");
  for (MountedSystem& system : systems) {
    const int outcome = freeze_one(system);
    if (send(line, &outcome, sizeof outcome, MSG_NOSIGNAL) < 0) break;
  }
  pollfd closed{.fd = line, .events = POLLIN};
  const bool told = poll(&closed, 1, static_cast<int>(kLongestFreeze.count())) != 0;
  thaw_ours(systems);
  _exit(told ? 0 : kThawedEarly);
}

Status await_freezes(std::vector<MountedSystem>& systems, int line,
                     std::vector<std::string>& warnings) {
  for (MountedSystem& system : systems) {
    int outcome = 0;
    ssize_t size = 0;
    do {
      size = recv(line, &outcome, sizeof outcome, MSG_WAITALL);
    } while (size < 0 && errno == EINTR);
    // A guard that was killed may have frozen this one first.
    system.frozen_by_us = outcome == 0;
    if (size != sizeof outcome) return cannot_freeze(system.path, EINTR);
    if (outcome == EBUSY) {
      warnings.push_back(
          fmt::format("{} was frozen already, and stays so; to thaw it, run "
                      "'fsfreeze --unfreeze {}'",
                      system.path, shell_word(system.path)));
    } else if (outcome == EOPNOTSUPP) {
      warnings.push_back(system.path + " cannot be frozen, so it was only synced");
    } else if (outcome != 0) {
      return cannot_freeze(system.path, outcome);
    }
  }
  return {};
}

// What was written to a device itself may still be in the kernel's cache.
void flush_devices(const std::vector<std::string>& devices) {
  for (const std::string& path : devices) {
    if (const Fd device(open(path.c_str(), O_RDONLY | O_CLOEXEC)); device) fsync(device.get());
  }
}

}  // namespace

Result<std::vector<std::string>> while_frozen(const std::vector<std::string>& devices,
                                              const std::function<void()>& work) {
  Result<std::vector<MountedSystem>> systems = mounted_from(devices);
  if (!systems) return systems.error();
  std::vector<std::string> warnings;
  if (systems->empty()) {
    flush_devices(devices);
    work();
    return warnings;
  }
  Result<std::pair<Fd, Fd>> line = socket_pair();
  if (!line) return line.error();
  const pid_t guard = fork();
  if (guard < 0) return cannot_freeze(systems->front().path, errno);
  if (guard == 0) {
    line->first.reset();
    guard_freeze(*systems, line->second.get());
  }
  line->second.reset();
  const Status frozen = await_freezes(*systems, line->first.get(), warnings);
  if (frozen) {
    flush_devices(devices);
    work();
  }
  line->first.reset();
  int ending = 0;
  while (waitpid(guard, &ending, 0) < 0 && errno == EINTR) {
  }
  if (WIFSIGNALED(ending)) thaw_ours(*systems);
  if (!frozen) return frozen.error();
  if (WIFEXITED(ending) && WEXITSTATUS(ending) == kThawedEarly) {
    warnings.emplace_back(
        "the file systems were thawed after a minute, so the snapshot may show them as after a "
        "power cut");
  }
  return warnings;
}

}  // namespace nmraid
