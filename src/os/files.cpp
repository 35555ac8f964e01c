#include "os/files.h"

#include <dirent.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cstdlib>

#include "os/fd.h"

namespace nmraid {

Result<std::string> read_file(const std::string& path, uint64_t limit) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) return errno_error(errno, "cannot open " + path);
  std::string contents;
  std::array<char, 16384> piece{};
  for (;;) {
    const ssize_t size = read(file.get(), piece.data(), piece.size());
    if (size == 0) return contents;
    if (size < 0) return errno_error(errno, "cannot read " + path);
    contents.append(piece.data(), static_cast<size_t>(size));
    if (contents.size() > limit) {
      return fail(Errc::invalid, "{} is larger than {}; is it the right file?", path,
                  format_size(limit));
    }
  }
}

Status write_all(int fd, std::string_view bytes, std::string_view what) {
  while (!bytes.empty()) {
    const ssize_t size = write(fd, bytes.data(), bytes.size());
    if (size < 0 && errno != EINTR) return errno_error(errno, fmt::format("cannot write {}", what));
    if (size > 0) bytes.remove_prefix(static_cast<size_t>(size));
  }
  return {};
}

Status replace_file(const std::string& path, std::string_view contents) {
  std::string draft = path + ".XXXXXX";
  const Fd file(mkostemp(draft.data(), O_CLOEXEC));
  if (!file) return errno_error(errno, "cannot write " + path);
  Status written = write_all(file.get(), contents, path);
  if (written && (fsync(file.get()) != 0 || rename(draft.c_str(), path.c_str()) != 0)) {
    written = errno_error(errno, "cannot write " + path);
  }
  if (!written) unlink(draft.c_str());
  const Fd folder(open(path.substr(0, path.rfind('/') + 1).c_str(), O_RDONLY | O_CLOEXEC));
  // Without this, a power cut may bring the old contents back. Not every file system can do it.
  if (folder && fsync(folder.get()) != 0 && errno == EIO && written)
    written = errno_error(errno, "cannot write " + path);
  return written;
}

Status make_directory(const std::string& path) {
  for (size_t end = 0; end != std::string::npos;) {
    end = path.find('/', end + 1);
    const std::string prefix = path.substr(0, end);
    if (mkdir(prefix.c_str(), 0755) != 0 && errno != EEXIST) {
      return errno_error(errno, "cannot make the directory " + prefix);
    }
  }
  return {};
}

std::vector<std::string> list_directory(const std::string& path) {
  std::vector<std::string> names;
  DIR* directory = opendir(path.c_str());
  if (directory == nullptr) return names;
  while (const dirent* entry = readdir(directory)) {
    const std::string_view name = entry->d_name;
    if (name != "." && name != "..") names.emplace_back(name);
  }
  closedir(directory);
  std::ranges::sort(names);
  return names;
}

}  // namespace nmraid
