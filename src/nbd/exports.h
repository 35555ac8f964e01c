#pragma once

#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "async/volume.h"
#include "os/peer.h"

// Exports and their bitmaps have names, which clients use and which may change, and keys, which
// mean the same thing after a rename and in the next daemon.

namespace nmraid {

// What has been written since some moment: the context qemu:dirty-bitmap:NAME.
struct NbdBitmap {
  std::string name;
  std::string key;
};

struct NbdChanges {
  // In order. They may reach beyond the range that was asked for.
  std::vector<ByteRange> ranges;
  // They are complete up to here, which is past the start of that range.
  uint64_t end = 0;
};

// One client's hold on a volume. The volume is in use until the last hold is destroyed.
class NbdExport {
 public:
  virtual ~NbdExport() = default;

  virtual Volume& volume() const = 0;
  virtual std::string name() const = 0;
  virtual std::string key() const = 0;

  // Asked before each change. False while another client is the volume's only writer.
  virtual bool claim_writing() = 0;
  virtual bool is_only_writer() const = 0;

  virtual std::vector<NbdBitmap> bitmaps() const = 0;
  virtual Task<Result<NbdChanges>> changes(std::string bitmap_key, ByteRange range) = 0;
};

using OpenedExport = Result<std::shared_ptr<NbdExport>>;

// What an NBD server offers. No call does I/O, and clients get to see the errors.
class NbdExports {
 public:
  virtual ~NbdExports() = default;

  virtual std::vector<std::string> names() const = 0;
  // `name` is whatever the client has sent.
  virtual OpenedExport open(std::string_view name, const Peer& client) = 0;
  virtual OpenedExport open_key(const std::string& key, const Peer& client) = 0;
};

// What a client and the server have settled in their handshake.
struct NbdAgreement {
  std::string export_key;
  bool structured_replies = false;
  bool allocation_context = false;
  // Their contexts have the ids from kFirstBitmapId on.
  std::vector<std::string> bitmap_keys{};

  size_t contexts() const { return bitmap_keys.size() + (allocation_context ? 1 : 0); }
};

}  // namespace nmraid
