#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>

#include "async/task.h"
#include "base/buffer.h"
#include "base/disk_identity.h"
#include "base/result.h"

namespace nmraid {

// A discard gives room back, and leaves any bytes in its range. A device that has no use for it
// answers EOPNOTSUPP.
enum class IoKind : uint8_t { read, write, flush, discard };

constexpr bool changes_contents(IoKind kind) {
  return kind == IoKind::write || kind == IoKind::discard;
}

struct IoRequest {
  IoKind kind = IoKind::read;
  // Offset, buffer sizes and buffer addresses are multiples of the sector size; for the engine's
  // writes, of 4 KiB. There is no limit on the size or the number of buffers.
  uint64_t offset = 0;
  Buffers buffers;
  // Of a discard, which has no buffers.
  uint64_t length = 0;
  // The write is durable when it completes. Only for a device that has_fua().
  bool fua = false;
  // No client waits for it, so it may wait a moment for others like it.
  bool background = false;
};

// A file, a block device or an NBD export. Requests in flight have no order among themselves.
// A flush covers the writes that completed before it was submitted.
class Device {
 public:
  // Gets 0 or an errno. A short transfer is EIO. Errors that errc_from_errno() calls `gone` mean
  // that this object is of no more use, and that writes not yet flushed may be lost.
  using Completion = std::function<void(int error)>;

  virtual ~Device() = default;

  // The size now: a file or a block device may have grown since it was opened. One that has shrunk
  // fails its next flush.
  virtual uint64_t size() const = 0;
  // The smallest read: from 512 to 4096.
  virtual uint32_t sector_size() const = 0;
  // Whether it can come back with no local event, so that trying to open it again makes sense.
  virtual bool remote() const = 0;
  // As it was at the opening.
  virtual DiskIdentity identity() const { return {}; }
  // Whether a read takes no longer than a copy, so that reading ahead gains nothing.
  virtual bool in_memory() const { return false; }
  // Whether it says that it is a hard disk. Virtual disks often do, whatever they lie on.
  virtual bool rotational() const { return false; }
  // The same for all partitions of one disk. Empty for a file or an export.
  virtual std::string whole_disk() const { return {}; }
  // Whether it has lost its name: a file that will vanish when it is closed, or an unplugged disk.
  virtual bool deleted() const { return false; }
  // Whether one request can do the work of a write and a flush.
  virtual bool has_fua() const { return false; }
  // False if it is known beforehand that every discard would be refused.
  virtual bool has_discard() const { return true; }

  // Calls `done` exactly once, perhaps inside this call, and holds the buffers until then.
  // `request` lasts until that or until this call returns, whichever is first. The caller keeps the
  // device alive until `done`; it may release it there.
  virtual void submit(const IoRequest& request, Completion done) = 0;

  // A device that learns between requests that it is gone calls the last `on_gone` that it was
  // given, and never inside this call. Others tell only by failing a request.
  virtual void watch(std::function<void()> /*on_gone*/) {}

  // Lets go of the device and its lock as soon as no write of ours can reach it any more.
  // Later requests fail with ENODEV. Requests in flight may still take any time.
  virtual void close() = 0;
};

// Opens members by path or URI, exclusively.
class DeviceOpener {
 public:
  virtual ~DeviceOpener() = default;

  // Ends in bounded time.
  virtual Task<Result<std::shared_ptr<Device>>> open(std::string path) = 0;
};

}  // namespace nmraid
