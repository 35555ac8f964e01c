#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <vector>

#include "base/buffer.h"
#include "base/size.h"

// The numbers of the NBD protocol, and its big-endian fields.
namespace nmraid::nbd {

inline constexpr uint64_t kGreetingMagic = 0x4e42444d41474943;
inline constexpr uint64_t kOptionMagic = 0x49484156454f5054;
inline constexpr uint64_t kOptionReplyMagic = 0x0003e889045565a9;
inline constexpr uint32_t kRequestMagic = 0x25609513;
inline constexpr uint32_t kSimpleReplyMagic = 0x67446698;
inline constexpr uint32_t kChunkMagic = 0x668e33ef;

inline constexpr size_t kRequestSize = 28;
inline constexpr uint32_t kMaxPayload = 64 * kMiB;
inline constexpr uint32_t kMaxOptionSize = 16 * kKiB;
inline constexpr unsigned kMaxOptions = 256;

inline constexpr std::string_view kAllocationContext = "base:allocation";
inline constexpr uint32_t kAllocationContextId = 1;
inline constexpr uint32_t kStateHoleAndZero = 3;
inline constexpr std::string_view kBitmapPrefix = "qemu:dirty-bitmap:";
inline constexpr uint32_t kFirstBitmapId = 2;
inline constexpr uint32_t kStateDirty = 1;
// With base:allocation and a block for each, a reply fits in a connection's own memory.
inline constexpr size_t kMaxBitmaps = 15;

enum HandshakeFlag : uint16_t { kFixedNewstyle = 1, kNoZeroes = 2 };

enum class Option : uint32_t {
  export_name = 1,
  abort = 2,
  list = 3,
  start_tls = 5,
  info = 6,
  go = 7,
  structured_reply = 8,
  list_meta_context = 9,
  set_meta_context = 10,
};

enum class OptionReply : uint32_t {
  ack = 1,
  server = 2,
  info = 3,
  meta_context = 4,
  unsupported = 0x80000001,
  invalid = 0x80000003,
  tls_required = 0x80000005,
  unknown_export = 0x80000006,
  too_big = 0x80000009,
};

enum class Info : uint16_t { size_and_flags = 0, name = 1, block_size = 3 };

enum TransmissionFlag : uint16_t {
  kHasFlags = 1 << 0,
  kReadOnly = 1 << 1,
  kSendFlush = 1 << 2,
  kSendFua = 1 << 3,
  kSendTrim = 1 << 5,
  kSendWriteZeroes = 1 << 6,
  kCanMultiConn = 1 << 8,
  kSendCache = 1 << 10,
  kSendFastZero = 1 << 11,
};

constexpr uint16_t transmission_flags(bool read_only) {
  constexpr uint16_t kAlways = kHasFlags | kSendFlush | kCanMultiConn | kSendCache;
  constexpr uint16_t kWritable = kSendFua | kSendTrim | kSendWriteZeroes | kSendFastZero;
  return kAlways | (read_only ? uint16_t{kReadOnly} : kWritable);
}

enum class Command : uint16_t {
  read,
  write,
  disconnect,
  flush,
  trim,
  cache,
  write_zeroes,
  block_status,
};

enum CommandFlag : uint16_t { kFua = 1, kNoHole = 2, kOneExtent = 8, kFastZero = 16 };

inline constexpr uint16_t kLastChunk = 1;
enum class Chunk : uint16_t { data = 1, block_status = 5, error = 0x8001 };

enum class Failure : uint32_t {
  none = 0,
  not_permitted = 1,
  io = 5,
  invalid = 22,
  no_space = 28,
  overflow = 75,
  not_supported = 95,
};

struct Request {
  uint16_t flags = 0;
  Command command = Command::read;
  uint64_t cookie = 0;
  ByteRange range;
};

// `T` is an unsigned integer or an enumeration.
template <typename T>
T load(const uint8_t* at) {
  uint64_t value = 0;
#pragma GCC unroll 8
  for (size_t i = 0; i < sizeof(T); ++i) value = value << 8 | at[i];
  return static_cast<T>(value);
}

// Stores the fields one after another, and returns their end.
template <typename... T>
uint8_t* store(uint8_t* at, T... fields) {
  const auto store_one = [&at](uint64_t value, size_t size) {
#pragma GCC unroll 8
    for (size_t i = 1; i <= size; ++i) *at++ = static_cast<uint8_t>(value >> (8 * (size - i)));
  };
  (store_one(static_cast<uint64_t>(fields), sizeof fields), ...);
  return at;
}

// A message under construction.
struct Message {
  template <typename... T>
  Message& add(T... fields) {
    const size_t start = bytes.size();
    bytes.resize(start + (sizeof(T) + ...));
    store(bytes.data() + start, fields...);
    return *this;
  }
  Message& add_text(std::string_view text) {
    for (const char letter : text) bytes.push_back(letter);
    return *this;
  }

  std::vector<uint8_t> bytes;
};

}  // namespace nmraid::nbd
