// Reading the intent log:
//   1. Scan every holder that is here for headers, and hash each block on the way. A log that fits
//      the working memory is kept there, and not read again.
//   2. The manifest and the headers prove that the records up to some number were complete. One of
//      those that cannot be read is a loss. A later one that cannot be read was cut short, and is
//      dropped.
//   3. Each block gets its entry with the highest ticket of each era, unless a revocation covers
//   that.
//
// Invariant: nothing here writes to a member.

#include "array/pool/intents/intent_reader.h"

#include <algorithm>
#include <tuple>

#include "async/sync.h"
#include "base/checksum.h"

namespace nmraid {

namespace {

// More than two pieces, so that one bad header hides none of those behind it.
constexpr uint32_t kBlocksScannedAtOnce = 256;
constexpr size_t kRecordsReadAtOnce = 8;
constexpr size_t kBlocksOfABatch = 1024;

}  // namespace

PieceLayout IntentReader::layout_of(const IntentHeader& header) const {
  const bool copied = !header.pieces.empty() && header.pieces.front().holder >= log_.seated();
  return {header.stored_blocks(), copied ? 1 : log_.data(), copied ? log_.copies - 1 : log_.parity};
}

bool IntentReader::makes_sense(const IntentHeader& header) const {
  const auto in_range = [&](const PiecePlace& place) {
    return place.holder < log_.holders.size() && place.position < half_blocks_;
  };
  if (!std::ranges::all_of(header.pieces, in_range)) return false;
  const PieceLayout layout = layout_of(header);
  return header.number > header.acknowledged && header.pieces.size() == layout.pieces() &&
         header.hashes.size() == layout.all_blocks();
}

Task<> IntentReader::scan_holder(DriveRef drive, Scan& scan,
                                 std::map<uint64_t, Record>& records) const {
  const uint64_t blocks_to_keep = context_.memory.working / kBlockSize / log_.holders.size();
  bool found = true;
  for (uint32_t at = 0; found && at < half_blocks_; at += kBlocksScannedAtOnce) {
    const uint32_t count = std::min(kBlocksScannedAtOnce, half_blocks_ - at);
    const Buffer blocks = co_await read_leniently(context_.runtime, drive, start_ + at, count);
    found = false;
    for (uint32_t i = 0; i < count; ++i) {
      const Buffer block = block_at(blocks, i);
      scan.hashes.push_back(hash64(block.span()));
      if (at + count <= blocks_to_keep) scan.blocks.push_back(block);
      auto header = decode_intent_header(block, context_.array(), log_.id);
      if (!header || !makes_sense(*header)) continue;
      found = true;
      Record& record = records[header->number];
      if (!record) record = std::make_shared<const IntentHeader>(std::move(*header));
    }
  }
}

bool IntentReader::scanned_intact(const IntentHeader& header, uint32_t piece, uint32_t row) const {
  const PiecePlace place = header.pieces[piece];
  const uint64_t position = uint64_t{place.position} + 1 + row;
  if (place.holder >= scans_.size() || position >= scans_[place.holder].hashes.size()) return false;
  return scans_[place.holder].hashes[position] ==
         header.hashes[layout_of(header).first_of(piece) + row];
}

bool IntentReader::scanned_intact(const IntentHeader& header, uint32_t index) const {
  const uint32_t rows = layout_of(header).rows;
  return scanned_intact(header, index / rows, index % rows);
}

// Empty unless the scan has kept them all, and they are right.
Buffers IntentReader::rows_from_scan(const IntentHeader& header, uint32_t piece, uint32_t first_row,
                                     uint32_t end_row) const {
  const PiecePlace place = header.pieces[piece];
  Buffers rows;
  for (uint32_t row = first_row; row < end_row; ++row) {
    const uint64_t position = uint64_t{place.position} + 1 + row;
    if (!scanned_intact(header, piece, row) || position >= scans_[place.holder].blocks.size())
      return {};
    rows.push_back(scans_[place.holder].blocks[position]);
  }
  return rows;
}

Task<> IntentReader::read_piece(const IntentHeader& header, uint32_t piece, uint32_t first_row,
                                uint32_t end_row, Buffer blocks, std::vector<bool>& good) const {
  const PieceLayout layout = layout_of(header);
  const PiecePlace place = header.pieces[piece];
  const MemberRef member = roster_.find(log_.holders[place.holder]);
  end_row = std::min(end_row, layout.height(piece));
  // What only the scan still has, the next start would not find. So no client may see it.
  if (!member || !member->drive || first_row >= end_row) co_return;
  Buffers rows = rows_from_scan(header, piece, first_row, end_row);
  if (rows.empty()) {
    const Buffer found =
        co_await read_leniently(context_.runtime, member->drive,
                                start_ + place.position + 1 + first_row, end_row - first_row);
    for (uint32_t i = 0; i < end_row - first_row; ++i) rows.push_back(block_at(found, i));
  }
  for (uint32_t row = first_row; row < end_row; ++row) {
    const uint32_t index = layout.first_of(piece) + row;
    const Buffer& block = rows[row - first_row];
    good[index] = hash64(block.span()) == header.hashes[index];
    std::copy_n(block.data(), kBlockSize, blocks.data() + index * kBlockSize);
  }
}

// First the pieces that hold the wanted blocks, and the others only if those fall short.
Task<> IntentReader::read_record(Record record, std::vector<Wanted> wanted) const {
  const PieceLayout layout = layout_of(*record);
  uint32_t first_row = layout.rows;
  uint32_t end_row = 0;
  std::vector<bool> holds_wanted(layout.pieces());
  for (const Wanted& one : wanted) {
    first_row = std::min(first_row, one.index % layout.rows);
    end_row = std::max(end_row, one.index % layout.rows + 1);
    holds_wanted[one.index / layout.rows] = true;
  }
  const Buffer blocks = Buffer::allocate(layout.all_blocks() * kBlockSize);
  std::vector<bool> good(layout.all_blocks());
  for (const bool own : {true, false}) {
    if (std::ranges::all_of(wanted, [&](const Wanted& one) { return good[one.index]; })) break;
    TaskGroup reads(context_.runtime);
    for (uint32_t piece = 0; piece < layout.pieces(); ++piece) {
      if (holds_wanted[piece] == own)
        reads.start(read_piece(*record, piece, first_row, end_row, blocks, good));
    }
    co_await reads.join();
  }
  for (const auto [index, bytes] : wanted) {
    const Buffer block = block_at(blocks, index);
    if (!good[index]) {
      // What the buffer held before must not pass for a block that cannot be decoded.
      std::fill_n(block.data(), kBlockSize, 0);
      decode_pieces(layout, blocks, index % layout.rows, good);
    }
    if (good[index] || hash64(block.span()) == record->hashes[index])
      *bytes = Buffer::copy_of(block.span());
  }
}

Task<std::vector<IntentReader::Found>> IntentReader::read(std::vector<uint64_t> blocks,
                                                          Eras eras) const {
  std::vector<Found> found;
  found.reserve(blocks.size());
  std::map<uint64_t, std::pair<Record, std::vector<Wanted>>> by_record;
  for (const uint64_t block : blocks) {
    auto entry = places_.lower_bound({block, eras.before});
    if (entry == places_.begin() || (--entry)->first < std::pair(block, eras.from)) continue;
    const Place& place = entry->second;
    found.push_back({block, place.ticket, !place.index,
                     place.index ? Buffer() : Buffer::shared_zeros(kBlockSize)});
    if (!place.index) continue;
    auto& [record, wanted] = by_record[place.record->number];
    record = place.record;
    wanted.push_back({*place.index, &found.back().bytes});
  }
  TaskGroup reads(context_.runtime);
  for (auto& [number, job] : by_record) {
    reads.start(read_record(job.first, std::move(job.second)));
    co_await reads.join(kRecordsReadAtOnce);
  }
  co_await reads.join();
  co_return found;
}

Task<bool> IntentReader::is_whole(Record record) const {
  Buffers blocks(record->stored_blocks());
  std::vector<Wanted> doubtful;
  for (uint32_t index = 0; index < blocks.size(); ++index) {
    if (!scanned_intact(*record, index)) doubtful.push_back({index, &blocks[index]});
  }
  if (!doubtful.empty()) co_await read_record(std::move(record), doubtful);
  co_return std::ranges::none_of(doubtful, [](const Wanted& one) { return one.bytes->empty(); });
}

Task<bool> IntentReader::all_can_be_read() const {
  for (Batch& batch : batches()) {
    std::erase_if(batch.blocks, [&](uint64_t block) {
      const Place& place = places_.at({block, batch.era});
      return !place.index || scanned_intact(*place.record, *place.index);
    });
    const Eras eras{batch.era, batch.era + 1};
    const std::vector<Found> found = co_await read(batch.blocks, eras);
    if (std::ranges::any_of(found, [](const Found& one) { return one.bytes.empty(); }))
      co_return false;
  }
  co_return true;
}

void IntentReader::index(const std::map<uint64_t, Record>& records,
                         const Reservations& reservations) {
  std::map<uint64_t, uint64_t> revoked;
  for (const auto& [number, record] : records) {
    for (const auto [stripe, through] : record->revocations) {
      revoked[stripe] = std::max(revoked[stripe], through);
    }
  }
  for (const auto& [number, record] : records) {
    uint32_t stored = 0;
    for (const IntentEntry& entry : record->entries) {
      Place place{record, entry.ticket, {}};
      if (!entry.zeros) place.index = stored++;
      const auto revocation = revoked.find(entry.block / context_.geometry().stripe_blocks);
      if (revocation != revoked.end() && entry.ticket <= revocation->second) continue;
      if (!reservations.has_block(entry.block)) continue;
      Place& known = places_[{entry.block, era_of(entry.ticket)}];
      if (!known.record || known.ticket < entry.ticket) known = std::move(place);
    }
  }
}

Task<> IntentReader::load(const Manifest& manifest, const Reservations& reservations) {
  log_ = manifest.intents;
  if (!log_.open()) co_return;
  const LogAreas areas = manifest.log_areas(context_.geometry());
  start_ = areas.intent_start(log_.half);
  half_blocks_ = areas.intent_blocks;

  std::map<uint64_t, Record> records;
  TaskGroup scans(context_.runtime);
  std::vector<bool> absent(log_.holders.size());
  scans_.resize(log_.holders.size());
  for (size_t holder = 0; holder < scans_.size(); ++holder) {
    const MemberRef member = roster_.find(log_.holders[holder]);
    if (member && member->drive) {
      scans.start(scan_holder(member->drive, scans_[holder], records));
    } else {
      absent[holder] = true;
    }
  }
  co_await scans.join();

  uint64_t proven = log_.records;
  for (const auto& [number, record] : records) proven = std::max(proven, record->acknowledged);
  const auto present = std::distance(records.begin(), records.upper_bound(proven));
  const bool too_few = log_.margin(absent) < 0;
  incomplete_ = too_few || static_cast<uint64_t>(present) < proven;
  for (auto next = records.upper_bound(proven); next != records.end();) {
    const bool whole = co_await is_whole(next->second);
    // With too many holders away it may have counted, and its blocks must not read as old ones.
    next = whole || too_few ? std::next(next) : records.erase(next);
  }
  index(records, reservations);

  const bool readable = co_await all_can_be_read();
  incomplete_ = incomplete_ || !readable;
}

uint64_t IntentReader::next_block(uint64_t block) const {
  const auto next = places_.lower_bound({block, 0});
  return next == places_.end() ? UINT64_MAX : next->first.first;
}

uint64_t IntentReader::next_stripe(uint64_t stripe) const {
  const uint64_t span = context_.geometry().stripe_blocks;
  const auto next = places_.lower_bound({stripe * span, 0});
  return next == places_.end() ? kAllStripes : next->first.first / span;
}

std::vector<IntentReader::Batch> IntentReader::batches() const {
  std::vector<std::tuple<Era, uint64_t, uint64_t>> order;
  order.reserve(places_.size());
  for (const auto& [key, place] : places_)
    order.emplace_back(key.second, place.record->number, key.first);
  std::ranges::sort(order);
  std::vector<Batch> all;
  for (const auto& [era, record, block] : order) {
    if (all.empty() || all.back().era != era || all.back().blocks.size() == kBlocksOfABatch)
      all.push_back({era, {}});
    all.back().blocks.push_back(block);
  }
  return all;
}

}  // namespace nmraid
