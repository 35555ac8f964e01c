#include "array/pool/members/io_batch.h"

#include <algorithm>

#include "format/page.h"

namespace nmraid {

Device::Completion IoBatch::completion() {
  ++outstanding_;
  return [this, number = submitted_++](int error) {
    if (error != 0) errors_[number] = error;
    if (--outstanding_ == 0) done_.notify();
  };
}

size_t IoBatch::submit(Drive& drive, IoRequest&& request, Patience patience) {
  const size_t number = submitted_;
  drive.submit(std::move(request), patience, completion(), urgency_);
  return number;
}

size_t IoBatch::discard(Drive& drive, ByteRange range) {
  return submit(drive, {IoKind::discard, range.offset, {}, range.length}, Patience::wait);
}

size_t IoBatch::read(Drive& drive, uint64_t block, const Buffer& buffer, Patience patience) {
  return submit(drive, {IoKind::read, block * kBlockSize, Buffers(1, buffer)}, patience);
}

size_t IoBatch::read_bytes(Drive& drive, uint64_t offset, const Buffer& buffer) {
  return submit(drive, {IoKind::read, offset, Buffers(1, buffer)}, Patience::wait);
}

size_t IoBatch::write(Drive& drive, uint64_t block, Buffers buffers) {
  return submit(drive, {IoKind::write, block * kBlockSize, std::move(buffers), 0, flush_follows_},
                write_patience_);
}

size_t IoBatch::flush(Drive& drive) {
  return submit(drive, {IoKind::flush, 0, {}}, Patience::wait);
}

Task<> IoBatch::wait() {
  while (outstanding_ > 0) co_await done_.wait();
}

bool IoBatch::lacked_room() const {
  return std::ranges::any_of(errors_, [](const auto& it) { return it.second == ENOSPC; });
}

int IoBatch::error(size_t request) const {
  const auto found = errors_.find(request);
  return found == errors_.end() ? 0 : found->second;
}

Task<> wait_for_probe(Runtime& runtime, DriveRef drive) {
  const uint64_t probe = drive ? drive->running_probe() : 0;
  while (probe != 0 && drive->is_open() && drive->running_probe() == probe)
    co_await sleep_for(runtime, std::chrono::milliseconds(10));
}

Task<Buffer> read_leniently(Runtime& runtime, DriveRef drive, uint64_t block, uint64_t count,
                            Urgency urgency) {
  IoBatch whole(runtime, urgency);
  Buffer buffer = Buffer::allocate(count * kBlockSize);
  whole.read(*drive, block, buffer);
  co_await whole.wait();
  if (whole.error(0) == 0) co_return buffer;

  // A read that was given up may still land in its buffer, so none is used twice.
  IoBatch singly(runtime, urgency);
  const Buffer blocks = Buffer::allocate(buffer.size());
  for (uint64_t i = 0; i < count; ++i) singly.read(*drive, block + i, block_at(blocks, i));
  co_await singly.wait();
  buffer = Buffer::zeroed(blocks.size());
  for (uint64_t i = 0; i < count; ++i) {
    if (singly.error(i) != 0) continue;
    std::copy_n(block_at(blocks, i).data(), kBlockSize, block_at(buffer, i).data());
  }
  co_return buffer;
}

}  // namespace nmraid
