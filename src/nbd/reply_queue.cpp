#include "nbd/reply_queue.h"

#include <algorithm>
#include <utility>

namespace nmraid::nbd {

Task<> ReplyQueue::run() {
  while (!closed_ || !replies_.empty()) {
    if (replies_.empty()) {
      co_await changed_.wait();
      continue;
    }
    size_t count = gather_batch();
    // After a failure the replies are dropped all the same, to free their memory.
    co_await channel_->send_all(pieces_);
    for (; count > 0; --count) replies_.pop_front();
  }
}

void ReplyQueue::close() {
  closed_ = true;
  changed_.notify();
}

size_t ReplyQueue::gather_batch() {
  pieces_.clear();
  size_t count = 0;
  for (size_t bytes = 0; count < replies_.size() && bytes < kMiB; ++count) {
    Reply& reply = replies_[count];
    if (reply.header_size > 0) pieces_.push_back({reply.header.data(), reply.header_size});
    for (const Buffer& buffer : reply.payload) {
      pieces_.push_back({buffer.data(), buffer.size()});
      bytes += buffer.size();
    }
  }
  return count;
}

ReplyQueue::Reply& ReplyQueue::add(Buffers payload, Grant grant) {
  changed_.notify();
  return replies_.emplace_back(std::move(payload), std::move(grant));
}

void ReplyQueue::add_outcome(const Request& request, Failure failure, Grant grant) {
  Reply& reply = add({}, std::move(grant));
  if (structured_ && failure != Failure::none) {
    reply.set_header(kChunkMagic, kLastChunk, Chunk::error, request.cookie, uint32_t{6}, failure,
                     uint16_t{0});
  } else {
    reply.set_header(kSimpleReplyMagic, failure, request.cookie);
  }
}

void ReplyQueue::add_data(const Request& request, uint64_t offset, Buffers data, Grant grant) {
  const size_t size = total_size(data);
  Reply& reply = add(std::move(data), std::move(grant));
  if (structured_) {
    const uint16_t flags = offset + size == request.range.end() ? kLastChunk : 0;
    reply.set_header(kChunkMagic, flags, Chunk::data, request.cookie,
                     static_cast<uint32_t>(size + sizeof offset), offset);
  } else if (offset == request.range.offset) {
    reply.set_header(kSimpleReplyMagic, Failure::none, request.cookie);
  }
}

void ReplyQueue::add_status(const Request& request, std::span<const ContextStatus> contexts,
                            Grant grant) {
  const size_t most = (request.flags & kOneExtent) != 0 ? 1 : kMaxExtents;
  const auto add_chunk = [&](const ContextStatus& context, uint16_t flags, Grant memory) {
    const Buffer block = Buffer::allocate(kBlockSize);
    uint8_t* end = store(block.data(), context.id);
    uint64_t left = request.range.length;
    for (const auto& run : std::span(context.runs).first(std::min(most, context.runs.size()))) {
      const auto length = static_cast<uint32_t>(std::min(run.length, left));
      if (length > 0) end = store(end, length, run.flags);
      left -= length;
    }
    const auto size = static_cast<uint32_t>(end - block.data());
    add({block.slice(0, size)}, std::move(memory))
        .set_header(kChunkMagic, flags, Chunk::block_status, request.cookie, size);
  };
  for (const ContextStatus& context : contexts.first(contexts.size() - 1)) {
    add_chunk(context, 0, Grant());
  }
  add_chunk(contexts.back(), kLastChunk, std::move(grant));
}

}  // namespace nmraid::nbd
