#include "backup/stream/image.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>

#include "base/log.h"
#include "base/text.h"
#include "os/fd.h"
#include "os/files.h"

namespace nmraid::backup {
namespace {

std::string record_path(const std::string& image) {
  return image + ".nmraid";
}

// What a record calls a snapshot. An rbd stream has only the name.
std::string snapshot_lines(const Uuid& uuid, const std::string& name) {
  return fmt::format("snapshot {}\nuuid {}\n", printable(name), to_string(uuid));
}

// The size and the time show whether somebody has written to the image since.
std::string finished_record(int file, const Uuid& uuid, const std::string& name) {
  struct stat found{};
  fstat(file, &found);
  return snapshot_lines(uuid, name) + fmt::format("size {}\nmodified {}.{:09}\n", found.st_size,
                                                  found.st_mtim.tv_sec, found.st_mtim.tv_nsec);
}

std::string unfinished_record(const Header& header) {
  return "unfinished\n" + snapshot_lines(header.since_uuid, header.since_name) +
         snapshot_lines(header.uuid, header.name);
}

Status write_at(int file, uint64_t offset, Bytes data, const std::string& path) {
  if (lseek(file, static_cast<off_t>(offset), SEEK_SET) < 0) return errno_error(errno, path);
  return write_all(file, {reinterpret_cast<const char*>(data.data()), data.size()}, path);
}

Status punch(int file, ByteRange range, const std::string& path) {
  if (fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, static_cast<off_t>(range.offset),
                static_cast<off_t>(range.length)) == 0) {
    return {};
  }
  if (errno != EOPNOTSUPP) return errno_error(errno, "cannot write " + path);
  for (uint64_t offset = range.offset; offset < range.end(); offset += Buffer::kMaxSharedZeros) {
    const Buffer zeros =
        Buffer::shared_zeros(std::min<uint64_t>(range.end() - offset, Buffer::kMaxSharedZeros));
    if (Status written = write_at(file, offset, zeros.span(), path); !written) return written;
  }
  return {};
}

Result<uint64_t> fill_image(StreamReader& stream, int file, const std::string& path) {
  // Past this offset, the file is known to be a hole.
  auto written_end = static_cast<uint64_t>(lseek(file, 0, SEEK_END));
  const uint64_t size = stream.header().size;
  if (ftruncate(file, static_cast<off_t>(size)) != 0) {
    return errno_error(errno, fmt::format("cannot give {} a size of {}", path, format_size(size)));
  }
  uint64_t bytes = 0;
  for (;;) {
    const Result<std::optional<Batch>> next = stream.next();
    if (!next) return next.error();
    if (!*next) break;
    bytes += (*next)->data.size();
    const Batch batch = without_zero_blocks(**next);
    Bytes data = batch.data.span();
    for (const Extent& extent : batch.extents) {
      Status done;
      if (!extent.zeros) {
        done = write_at(file, extent.offset, data.first(extent.length), path);
        data = data.subspan(extent.length);
        written_end = std::max(written_end, extent.end());
      } else if (extent.offset < written_end) {
        done = punch(file, extent.range(), path);
      }
      if (!done) return done.error();
    }
  }
  if (fsync(file) != 0) return errno_error(errno, "cannot write " + path);
  return bytes;
}

Result<uint64_t> record_image(const Header& header, int file, const std::string& path,
                              uint64_t bytes) {
  const Status recorded =
      replace_file(record_path(path), finished_record(file, header.uuid, header.name));
  if (!recorded) return recorded.error();
  return bytes;
}

// The image gets its name only once it is whole.
Result<uint64_t> make_image(StreamReader& stream, const std::string& path) {
  std::string draft = path + ".part-XXXXXX";
  const Fd file(mkostemp(draft.data(), O_CLOEXEC));
  if (!file) return errno_error(errno, "cannot write " + path);
  Result<uint64_t> bytes = fill_image(stream, file.get(), path);
  if (bytes && rename(draft.c_str(), path.c_str()) != 0) {
    bytes = errno_error(errno, "cannot write " + path);
  }
  if (bytes) return record_image(stream.header(), file.get(), path, *bytes);
  unlink(draft.c_str());
  return bytes;
}

Result<uint64_t> update_image(StreamReader& stream, const std::string& path, bool force) {
  const Header& header = stream.header();
  const Fd file(open(path.c_str(), O_WRONLY | O_CLOEXEC));
  if (!file) return errno_error(errno, "cannot write " + path);
  if (flock(file.get(), LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    return fail(Errc::busy, "another program is writing {}; wait for it", path);
  }
  const Result<std::string> record = read_file(record_path(path));
  // Applying a stream again mends an attempt that was cut short.
  const bool fits =
      record && (*record == finished_record(file.get(), header.since_uuid, header.since_name) ||
                 *record == unfinished_record(header));
  if (!fits && !force) {
    return fail(Errc::refused,
                "the stream starts from the snapshot '{0}', and {1} does not show that {2} is an "
                "unchanged copy of that; if you know that it is, add --force",
                header.since_name, record_path(path), path);
  }
  if (Status noted = replace_file(record_path(path), unfinished_record(header)); !noted) {
    return noted.error();
  }
  const Result<uint64_t> bytes = fill_image(stream, file.get(), path);
  if (bytes) return record_image(header, file.get(), path, *bytes);
  return fail(bytes.error().code, "{}; {} is of no use until it has received this stream whole",
              bytes.error().message, path);
}

}  // namespace

Result<uint64_t> apply_to_image(StreamReader& stream, const std::string& path, bool force) {
  struct stat found{};
  const bool exists = stat(path.c_str(), &found) == 0;
  if (exists && !S_ISREG(found.st_mode)) {
    return fail(Errc::invalid, "{} is no plain file; receive into a file, and copy that", path);
  }
  if (!stream.header().incremental()) {
    if (!exists || force) return make_image(stream, path);
    return fail(Errc::refused, "{} exists; choose another name, or replace it with --force", path);
  }
  if (exists) return update_image(stream, path, force);
  return fail(Errc::not_found,
              "the stream holds only the changes since '{}', and {} does not exist; receive the "
              "full stream into it first",
              stream.header().since_name, path);
}

}  // namespace nmraid::backup
