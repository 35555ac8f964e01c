#include "daemon/cache_file.h"

#include <fcntl.h>
#include <linux/magic.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>

#include "array/api/options.h"
#include "base/checksum.h"
#include "base/size.h"
#include "base/text.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "nmraid/control_client.h"
#include "os/files.h"

namespace nmraid {
namespace {

// The first page holds this mark and then the run directory. It is written last, so a file without
// it was never used.
constexpr std::string_view kMark = "nmraid write cache 1\n";
constexpr uint64_t kHeaderSize = kBlockSize;
// What the cache leaves free in the run directory. systemd refuses to reload with under 16 MiB.
constexpr uint64_t kRunReserve = 32 * kMiB;

std::string real_run_directory() {
  char* real = realpath(run_directory().c_str(), nullptr);
  std::string path = real != nullptr ? real : absolute_path(run_directory());
  std::free(real);
  return path;
}

// Nothing when the directory is not in memory.
std::optional<uint64_t> free_memory_in(const std::string& directory) {
  struct statfs where{};
  if (statfs(directory.c_str(), &where) != 0 || where.f_type != TMPFS_MAGIC) return {};
  // A tmpfs with no limit has no blocks.
  return where.f_blocks == 0 ? UINT64_MAX : where.f_bavail * where.f_bsize;
}

std::string shared_prefix() {
  return fmt::format("nmraid-{}-", geteuid());
}

std::string shared_path(const std::string& array_name) {
  const std::string key = real_run_directory() + "/" + array_name;
  const uint64_t hash = hash64(bytes_of(key));
  return fmt::format("/dev/shm/{}{:016x}.cache", shared_prefix(), hash);
}

// Anybody may put files in /dev/shm, and one that another user can reach must not hold our data.
Result<Fd> open_private(const std::string& path, int flags) {
  Fd file(open(path.c_str(), flags | O_RDWR | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC, 0600));
  struct stat found{};
  if (!file || fstat(file.get(), &found) != 0) return errno_error(errno, "cannot open " + path);
  if (!S_ISREG(found.st_mode) || found.st_uid != geteuid() || found.st_nlink != 1 ||
      (found.st_mode & 0077) != 0) {
    return fail(Errc::refused, "{} is not this user's private file", path);
  }
  return file;
}

std::optional<std::string> run_directory_in(int file) {
  std::string header(kHeaderSize, '\0');
  if (pread(file, header.data(), header.size(), 0) < 0 || !header.starts_with(kMark)) return {};
  return header.substr(kMark.size(), header.find('\0') - kMark.size());
}

bool was_used(const std::string& path) {
  const Result<Fd> file = open_private(path, 0);
  return file && run_directory_in(file->get());
}

struct CachePlace {
  std::string path;
  uint64_t size = 0;
};

// The best comes first. A file that the last daemon left is the only choice.
std::vector<CachePlace> cache_places(const std::string& array_name, uint64_t size) {
  const std::string in_run = run_file(array_name, "cache");
  const CachePlace shared{shared_path(array_name), size};
  const std::optional<uint64_t> free = free_memory_in(run_directory());
  if (!free) return {shared};
  if (was_used(in_run)) return {{in_run, size}};
  if (was_used(shared.path)) return {shared};
  const uint64_t room = beyond(*free, kRunReserve + kHeaderSize);
  const CachePlace fitted{in_run, std::min(size, room / kBlockSize * kBlockSize)};
  if (fitted.size < MemoryPlan(MemoryPlan::kMinimum).write_cache) return {shared};
  // Release 1.1 looks only in the run directory. So where it would fit its cache in there, ours
  // rather shrinks than moves.
  if (size < *free && fitted.size >= size / 2) return {fitted, shared};
  return {shared, fitted};
}

// No daemon can take over a file whose run directory is gone.
void sweep() {
  for (const std::string& name : list_directory("/dev/shm")) {
    if (!name.starts_with(shared_prefix()) || !name.ends_with(".cache")) continue;
    const std::string path = "/dev/shm/" + name;
    const Result<Fd> file = open_private(path, 0);
    const auto directory = file ? run_directory_in(file->get()) : std::nullopt;
    if (!directory || access(directory->c_str(), F_OK) == 0 || errno != ENOENT) continue;
    if (flock(file->get(), LOCK_EX | LOCK_NB) == 0) unlink(path.c_str());
  }
}

}  // namespace

Result<CacheFile> CacheFile::open(const std::string& array_name, uint64_t size) {
  sweep();
  const std::string name = run_file(array_name, "cache");
  std::optional<Error> first_error;
  for (const CachePlace& place : cache_places(array_name, size)) {
    Result<CacheFile> cache = open_at(place.path, name, place.size);
    if (cache || cache.error().code == Errc::busy) return cache;
    if (!first_error) first_error = cache.error();
  }
  return *first_error;
}

Result<CacheFile> CacheFile::open_at(const std::string& path,
                                     const std::string& name_in_run_directory, uint64_t size) {
  CacheFile cache;
  cache.path_ = path;
  if (path != name_in_run_directory) cache.link_ = name_in_run_directory;
  // A link whose file has gone would be in the way.
  if (access(path.c_str(), F_OK) != 0) unlink(path.c_str());
  Result<Fd> file = open_private(cache.path_, O_CREAT);
  if (!file) return file.error();
  cache.file_ = std::move(*file);
  if (!lock_soon(cache.file_.get())) {
    return fail(Errc::busy, "another daemon uses {}; stop it first", cache.path_);
  }
  if (const Status mapped = cache.map(size); !mapped) {
    if (!cache.inherited_) cache.remove();
    return mapped.error();
  }
  if (!cache.link_.empty()) {
    unlink(cache.link_.c_str());
    // The link only shows people where the memory is.
    if (symlink(cache.path_.c_str(), cache.link_.c_str()) != 0) cache.link_.clear();
  }
  return cache;
}

bool CacheFile::exists(const std::string& array_name) {
  return access(run_file(array_name, "cache").c_str(), F_OK) == 0;
}

Status CacheFile::map(uint64_t size) {
  const int file = file_.get();
  const auto found = static_cast<uint64_t>(lseek(file, 0, SEEK_END));
  inherited_ = run_directory_in(file) && found > kHeaderSize && found % kBlockSize == 0;
  if (inherited_) size = found - kHeaderSize;
  // With every page allocated, a full tmpfs cannot raise SIGBUS later.
  if ((!inherited_ && ftruncate(file, 0) != 0) ||
      fallocate(file, 0, 0, static_cast<off_t>(kHeaderSize + size)) != 0) {
    return fail(Errc::no_space, "{}", errno_error(errno, "cannot allocate " + path_).message);
  }
  void* mapped = mmap(nullptr, kHeaderSize + size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (mapped == MAP_FAILED) return errno_error(errno, "cannot map " + path_);
  (std::string(kMark) + real_run_directory()).copy(static_cast<char*>(mapped), kHeaderSize - 1);
  memory_ = {static_cast<uint8_t*>(mapped) + kHeaderSize, size};
  return {};
}

void CacheFile::fault_in(EventLoop& loop) const {
  // In pieces, because other threads cannot map memory during a call. Linux before 5.14 refuses.
  const auto populate = [memory = memory_] {
    for (size_t at = 0; at < memory.size(); at += kMiB) {
      const size_t length = std::min<size_t>(kMiB, memory.size() - at);
      if (madvise(&memory[at], length, MADV_POPULATE_WRITE) != 0) return;
    }
  };
  loop.offload_blocking(populate, [] {});
}

void CacheFile::remove() {
  unlink(path_.c_str());
  if (!link_.empty()) unlink(link_.c_str());
}

}  // namespace nmraid
