#include "devices/local_file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <thread>

#include "base/size.h"
#include "devices/block_info.h"

namespace nmraid {
namespace {

// The kernel keeps a killed daemon's files open for a moment, until its ring is torn down.
constexpr unsigned kLockAttempts = 50;
constexpr std::chrono::milliseconds kLockPause{20};

// 0 or an errno. Block devices take no flock(), which would keep udev from probing them.
int try_open(LocalFile& file, const std::string& path, bool exclusive) {
  const int access = file.read_only ? O_RDONLY : O_RDWR;
  const int claim = exclusive && file.block_device ? O_EXCL : 0;
  file.fd.reset(open(path.c_str(), access | claim | O_CLOEXEC | O_NOCTTY));
  if (!file.fd) return errno;
  if (!exclusive || file.block_device) return 0;
  if (flock(file.fd.get(), (file.read_only ? LOCK_SH : LOCK_EX) | LOCK_NB) == 0) return 0;
  return errno == EWOULDBLOCK ? EBUSY : errno;
}

bool add_flag(int fd, int flag) {
  return fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | flag) == 0;
}

// What O_DIRECT needs, or 0 where it does not work.
uint32_t direct_alignment(const LocalFile& file) {
  if (file.block_device) {
    int size = 0;
    return ioctl(file.fd.get(), BLKSSZGET, &size) == 0 ? size : 0;
  }
  struct statx status{};
  if (statx(file.fd.get(), "", AT_EMPTY_PATH, STATX_DIOALIGN, &status) != 0 ||
      (status.stx_mask & STATX_DIOALIGN) == 0) {
    return kBlockSize;
  }
  return std::max(status.stx_dio_offset_align, status.stx_dio_mem_align);
}

void choose_access(LocalFile& file) {
  add_flag(file.fd.get(), O_NOATIME);
  // A block device's node lies on a tmpfs too.
  struct statfs where{};
  const bool known = !file.block_device && fstatfs(file.fd.get(), &where) == 0;
  const auto lies_on = [&](std::initializer_list<uint32_t> types) {
    return known && std::ranges::count(types, static_cast<uint32_t>(where.f_type)) > 0;
  };
  file.in_memory = lies_on({TMPFS_MAGIC, RAMFS_MAGIC});
  file.has_server = lies_on({NFS_SUPER_MAGIC, CIFS_SUPER_MAGIC, SMB2_SUPER_MAGIC, CEPH_SUPER_MAGIC,
                             V9FS_MAGIC, FUSE_SUPER_MAGIC});
  if (file.in_memory) return;
  const uint32_t alignment = direct_alignment(file);
  if (alignment != 0 && alignment <= kBlockSize && add_flag(file.fd.get(), O_DIRECT)) {
    file.sector_size = std::max(file.sector_size, alignment);
  }
}

bool write_protected(const LocalFile& file) {
  int flag = 0;
  return file.block_device && ioctl(file.fd.get(), BLKROGET, &flag) == 0 && flag != 0;
}

}  // namespace

uint64_t LocalFile::size(uint64_t otherwise) const {
  if (block_device) {
    uint64_t bytes = 0;
    return ioctl(fd.get(), BLKGETSIZE64, &bytes) == 0 ? bytes : otherwise;
  }
  // A network file system answers from its cache, so this cannot hang the loop.
  struct statx status{};
  const int result = statx(fd.get(), "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &status);
  return result == 0 ? status.stx_size : otherwise;
}

int LocalFile::discard(uint64_t offset, uint64_t length) const {
  if (block_device) {
    const std::array range = {offset, length};
    return ioctl(fd.get(), BLKDISCARD, range.data()) == 0 ? 0 : errno;
  }
  struct stat status{};
  if (fstat(fd.get(), &status) != 0) return errno;
  // Whoever allocated all of a file wants its room to be there for every write.
  if (status.st_blocks * 512 >= status.st_size) return EOPNOTSUPP;
  const int result = fallocate(fd.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                               static_cast<off_t>(offset), static_cast<off_t>(length));
  return result == 0 ? 0 : errno;
}

Result<LocalFile> open_local_file(const std::string& path, bool read_only, bool exclusive) {
  const std::string what = "cannot open " + path;
  struct stat status{};
  if (stat(path.c_str(), &status) != 0) return errno_error(errno, what);
  if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode)) {
    return fail(Errc::invalid, "{} is not a file, a block device or an NBD URI", path);
  }
  LocalFile file{.read_only = read_only, .block_device = S_ISBLK(status.st_mode)};
  file.lives_by_its_name = !file.block_device || path.starts_with("/dev/");
  int error = try_open(file, path, exclusive);
  for (unsigned attempt = 1; error == EBUSY && attempt < kLockAttempts; ++attempt) {
    std::this_thread::sleep_for(kLockPause);
    error = try_open(file, path, exclusive);
  }
  if (error == EBUSY) {
    return fail(Errc::busy, "{} is in use; stop the array, mount or program that holds it", path);
  }
  if (error != 0) return errno_error(error, what);
  if (!read_only && write_protected(file)) return errno_error(EROFS, what);
  choose_access(file);
  if (exclusive) {
    const BlockInfo below(file.block_device ? status.st_rdev : status.st_dev);
    file.rotational = below.disk().number("queue/rotational") != 0;
    if (file.block_device) file.identity = identify_disk(path);
    if (file.block_device) file.whole_disk = below.physical_disk().name();
  }
  return file;
}

}  // namespace nmraid
