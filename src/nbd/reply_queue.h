#pragma once

#include <array>
#include <cstdint>
#include <deque>
#include <span>
#include <vector>

#include "async/sync.h"
#include "nbd/block_status.h"
#include "nbd/budget.h"
#include "nbd/channel.h"
#include "nbd/protocol.h"

namespace nmraid::nbd {

// Frames a connection's replies and sends them, many at a time, straight from their buffers.
// Each keeps its grant until it is sent.
class ReplyQueue {
 public:
  // The most that one block of memory describes.
  static constexpr size_t kMaxExtents = (kBlockSize - 4) / 8;

  ReplyQueue(Runtime& runtime, Channel& channel, bool structured)
      : channel_(&channel), structured_(structured), changed_(runtime) {}

  // Sends until close() has been called and nothing is left.
  Task<> run();
  void close();

  // The whole reply to a request that failed or returns nothing.
  void add_outcome(const Request& request, Failure failure, Grant grant);
  // A read's data, or the next part of it. Between the parts of a simple reply, add nothing else.
  void add_data(const Request& request, uint64_t offset, Buffers data, Grant grant);
  void add_status(const Request& request, std::span<const ContextStatus> contexts, Grant grant);

 private:
  struct Reply {
    Reply(Buffers data, Grant memory) : payload(std::move(data)), grant(std::move(memory)) {}

    template <typename... T>
    void set_header(T... fields) {
      header_size = store(header.data(), fields...) - header.data();
    }

    std::array<uint8_t, 28> header{};
    size_t header_size = 0;
    Buffers payload;
    Grant grant;
  };

  Reply& add(Buffers payload, Grant grant);
  // Lists the first replies in pieces_, and says how many.
  size_t gather_batch();

  Channel* channel_;
  bool structured_;
  bool closed_ = false;
  Signal changed_;
  std::deque<Reply> replies_;
  std::vector<iovec> pieces_;
};

}  // namespace nmraid::nbd
