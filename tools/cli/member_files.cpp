#include "tools/cli/member_files.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "devices/block_info.h"
#include "devices/member_opener.h"
#include "host/places.h"
#include "os/fd.h"
#include "tools/cli/terminal.h"

namespace nmraid {

bool is_missing_file(const std::string& member) {
  struct stat found{};
  return !is_nbd_uri(member) && lstat(member.c_str(), &found) != 0 && errno == ENOENT;
}

std::string present_member(const std::string& word) {
  std::string path = absolute_member(word);
  const std::string name = path.substr(path.rfind('/') + 1);
  const std::string disk = "/dev/" + name;
  struct stat found{};
  // The path is looked at last, since its file system may hang.
  const bool means_disk = path == absolute_path(name) && stat(disk.c_str(), &found) == 0 &&
                          S_ISBLK(found.st_mode) && is_missing_file(path);
  return means_disk ? disk : path;
}

Status check_full_path(const std::string& member) {
  if (member.empty() || is_nbd_uri(member)) return {};
  const std::string disk = present_member(member);
  if (disk == member) return {};
  return fail(Errc::not_found, "{} does not exist; if you mean the disk {}, give that full path",
              member, disk);
}

void warn_if_misaligned(const std::string& member) {
  // Any other path may lie on a file system that hangs. The daemon looks at those, and logs it.
  if (!member.starts_with("/dev/")) return;
  const std::optional<BlockInfo> device = BlockInfo::at(member);
  if (!device) return;
  if (const auto warning = alignment_warning(*device, member)) tell("warning: " + *warning);
}

Status make_member_file(const std::string& path, uint64_t size) {
  // A file there would be in RAM, and is surely a mistyped disk.
  if (path.starts_with("/dev/") && !path.starts_with("/dev/shm/")) {
    return fail(Errc::not_found, "there is no device {}", path);
  }
  const Fd file(open(path.c_str(), O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
  if (!file) return errno_error(errno, "cannot make " + path);
  // The name must survive a power cut, as the data will.
  const Fd folder(open(path.substr(0, path.rfind('/') + 1).c_str(), O_RDONLY | O_CLOEXEC));
  if (ftruncate(file.get(), static_cast<off_t>(size)) == 0 && fsync(file.get()) == 0 &&
      (!folder || fsync(folder.get()) == 0 || errno == EINVAL)) {
    return {};
  }
  const Error error = errno_error(errno, "cannot make " + path);
  unlink(path.c_str());
  return error;
}

void remove_if_unwritten(const std::string& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (file && flock(file.get(), LOCK_EX | LOCK_NB) == 0 && lseek(file.get(), 0, SEEK_DATA) < 0 &&
      errno == ENXIO) {
    unlink(path.c_str());
  }
}

void reread_partitions(const std::string& member) {
  if (!takes_partition_table(member)) return;
  const Fd disk(open(member.c_str(), O_RDONLY | O_CLOEXEC));
  if (disk) ioctl(disk.get(), BLKRRPART);
}

}  // namespace nmraid
