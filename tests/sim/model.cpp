#include "sim/model.h"

#include <algorithm>
#include <cstring>

#include "sim/report.h"

namespace nmraid::sim {
namespace {

// Calls `visit` with the offset and length of each block's part of `range`.
template <typename Visit>
void for_each_part(ByteRange range, Visit visit) {
  for (uint64_t offset = range.offset; offset < range.end();) {
    const uint64_t length = std::min(kBlockSize - offset % kBlockSize, range.end() - offset);
    visit(offset, length);
    offset += length;
  }
}

bool agrees(const Buffer& block, uint64_t offset, Bytes data) {
  return std::memcmp(block.data() + offset % kBlockSize, data.data(), data.size()) == 0;
}

}  // namespace

void Model::resize(uint64_t size) {
  for (uint64_t offset = size; offset < this->size(); offset += kBlockSize) {
    const Stamp floor = blocks_[offset / kBlockSize].flushed;
    check_block(offset, Buffer::shared_zeros(kBlockSize).span(), floor, false);
  }
  const Stamp stamp = next_stamp();
  blocks_.resize(size / kBlockSize, {{{stamp, Buffer::shared_zeros(kBlockSize)}}, stamp, stamp});
}

Model::Stamp Model::begin_write(ByteRange range, const Buffer& data) {
  const Stamp stamp = next_stamp();
  for_each_part(range, [&](uint64_t offset, uint64_t length) {
    Block& block = blocks_.at(offset / kBlockSize);
    ++block.writers;
    const Buffer part =
        data.empty() ? Buffer::shared_zeros(length) : data.slice(offset - range.offset, length);
    if (length == kBlockSize) return block.versions.push_back({stamp, part});
    for (size_t index = 0, count = block.versions.size(); index < count; ++index) {
      if (block.versions[index].stamp < block.acknowledged) continue;
      const Buffer merged = Buffer::copy_of(block.versions[index].bytes.span());
      std::memcpy(merged.data() + offset % kBlockSize, part.data(), length);
      block.versions.push_back({stamp, merged});
    }
  });
  return stamp;
}

void Model::end_write(ByteRange range, Stamp stamp, bool acknowledged) {
  for_each_part(range, [&](uint64_t offset, uint64_t) {
    Block& block = blocks_.at(offset / kBlockSize);
    --block.writers;
    if (acknowledged) block.acknowledged = std::max(block.acknowledged, stamp);
  });
}

bool Model::takes_partial_write(uint64_t offset) const {
  if (offset % kBlockSize == 0) return true;
  const Block& block = blocks_.at(offset / kBlockSize);
  const auto current = [&](const Version& version) { return version.stamp >= block.acknowledged; };
  return block.writers == 0 && std::ranges::count_if(block.versions, current) <= 4;
}

Model::Floors Model::floors_of(ByteRange range, Stamp Block::* floor) const {
  Floors floors;
  for_each_part(range, [&](uint64_t offset, uint64_t) {
    floors.push_back(blocks_.at(offset / kBlockSize).*floor);
  });
  return floors;
}

Model::Floors Model::acknowledged(ByteRange range) const {
  return floors_of(range, &Block::acknowledged);
}

Model::Floors Model::flushed(ByteRange range) const {
  return floors_of(range, &Block::flushed);
}

void Model::end_flush(const Floors& acknowledged_before) {
  for (size_t index = 0; index < std::min(blocks_.size(), acknowledged_before.size()); ++index) {
    blocks_[index].flushed = std::max(blocks_[index].flushed, acknowledged_before[index]);
  }
}

void Model::check_read(uint64_t offset, Bytes data, const Floors& floors, bool binding) {
  size_t index = 0;
  for_each_part({offset, data.size()}, [&](uint64_t at, uint64_t length) {
    check_block(at, data.subspan(at - offset, length), floors.at(index++), binding);
  });
}

void Model::check_read(ByteRange range, const Buffers& data, const Floors& floors, bool binding) {
  demand(total_size(data) == range.length, "a read has the wrong length");
  const Buffer bytes = Buffer::allocate(range.length);
  gather(data, bytes.data());
  check_read(range.offset, bytes.span(), floors, binding);
}

void Model::check_holes(ByteRange range, const std::vector<Volume::Extent>& extents,
                        const Floors& floors) {
  demand(!extents.empty(), "a range has no extent");
  uint64_t offset = range.offset;
  for (const Volume::Extent& extent : extents) {
    const uint64_t end = std::min(range.end(), offset + extent.length);
    for_each_part({offset, extent.hole ? end - offset : 0}, [&](uint64_t at, uint64_t length) {
      const Stamp floor = floors.at(at / kBlockSize - range.offset / kBlockSize);
      check_block(at, Buffer::shared_zeros(length).span(), floor, false);
    });
    offset = end;
  }
}

Buffers Model::alternatives(uint64_t offset) const {
  if (offset >= size()) return {Buffer::shared_zeros(kBlockSize)};
  const Block& block = blocks_[offset / kBlockSize];
  Buffers result;
  for (const Version& version : block.versions) {
    if (version.stamp >= block.acknowledged) result.push_back(version.bytes);
  }
  return result;
}

bool Model::allows(Bytes data) const {
  if (data.size() != size()) return false;
  for (uint64_t at = 0; at < size(); at += kBlockSize) {
    const auto fits = [&](const Buffer& it) { return agrees(it, 0, data.subspan(at, kBlockSize)); };
    if (std::ranges::none_of(alternatives(at), fits)) return false;
  }
  return true;
}

Model Model::frozen(const Floors& floors) const {
  Model result;
  const Stamp stamp = result.next_stamp();
  result.blocks_.resize(floors.size(), {{}, stamp, stamp});
  for (size_t index = 0; index < floors.size(); ++index) {
    for (const Version& version : blocks_.at(index).versions) {
      if (version.stamp >= floors[index])
        result.blocks_[index].versions.push_back({stamp, version.bytes});
    }
  }
  return result;
}

void Model::become(const Model& frozen) {
  const Stamp stamp = next_stamp();
  blocks_.assign(frozen.blocks_.size(), {{}, stamp, stamp});
  for (size_t index = 0; index < blocks_.size(); ++index) {
    for (const Buffer& bytes : frozen.alternatives(index * kBlockSize))
      blocks_[index].versions.push_back({stamp, bytes});
  }
}

bool Model::may_equal(const Model& other, uint64_t offset) const {
  for (const Buffer& theirs : other.alternatives(offset)) {
    const auto same = [&](const Buffer& ours) { return agrees(ours, 0, theirs.span()); };
    if (std::ranges::any_of(alternatives(offset), same)) return true;
  }
  return false;
}

void Model::check_block(uint64_t offset, Bytes data, Stamp floor, bool binding) {
  Block& block = blocks_.at(offset / kBlockSize);
  const auto seen = std::find_if(block.versions.rbegin(), block.versions.rend(), [&](auto& it) {
    return it.stamp >= floor && agrees(it.bytes, offset, data);
  });
  if (seen == block.versions.rend()) report_wrong(offset, data, floor);
  if (!binding || seen->stamp != floor) return;
  for (Version& other : block.versions) {
    const bool rival = other.stamp == floor && &other != &*seen;
    if (rival && !agrees(other.bytes, offset, data)) --other.stamp;
  }
}

void Model::report_wrong(uint64_t offset, Bytes data, Stamp floor) const {
  const bool zeros = agrees(Buffer::shared_zeros(kBlockSize), offset, data);
  std::string found = zeros ? "zeros" : "bytes that it must not have";
  for (const Version& version : blocks_[offset / kBlockSize].versions) {
    if (agrees(version.bytes, offset, data)) found = fmt::format("version {}", version.stamp);
  }
  broken(fmt::format("block {} reads as {}, not as version {} or later", offset / kBlockSize, found,
                     floor));
}

void Model::restart(bool cache_survives) {
  const Stamp stamp = next_stamp();
  for (Block& block : blocks_) {
    std::erase_if(block.versions, [&](const Version& it) { return it.stamp < block.flushed; });
    if (block.versions.size() == 1) continue;
    const Stamp floor = cache_survives ? block.acknowledged : block.flushed;
    for (Version& version : block.versions) {
      if (version.stamp >= floor) version.stamp = stamp;
    }
    block.acknowledged = stamp;
    if (!cache_survives) block.flushed = stamp;
  }
}

}  // namespace nmraid::sim
