#include "array/pool/stripes/healthy_patch.h"

#include <algorithm>

#include "base/checksum.h"

namespace nmraid {

namespace {

// The rows that the writes touch. Each is updated by the change in its data, or encoded anew from
// the data that stays, whichever takes fewer reads.
class HealthyPatch {
 public:
  HealthyPatch(const Stripe& stripe, const std::vector<BlockWrite>& writes)
      : stripe_(stripe),
        layout_(stripe.layout()),
        writes_(writes),
        table_(*stripe.table),
        elements_(layout_.width()) {
    rows_.reserve(writes.size());
    for (const BlockWrite& write : writes) rows_.push_back(write.block % layout_.height);
    std::ranges::sort(rows_);
    rows_.erase(std::unique(rows_.begin(), rows_.end()), rows_.end());
    cells_.resize(rows_.size() * layout_.width());
    for (const BlockWrite& write : writes) {
      const auto row = std::ranges::lower_bound(rows_, write.block % layout_.height);
      cells_of(row - rows_.begin())[layout_.strip_of(write.block)].written = write.bytes.data();
    }
    size_t data_reads = 0;
    for (size_t row = 0; row < rows_.size(); ++row) data_reads += choose_reads(row);
    old_data_ = Buffer::allocate(data_reads * kBlockSize);
    parity_ = Buffer::allocate(rows_.size() * layout_.shape.parity * kBlockSize);
  }

  // `sources` has a drive for each strip.
  void read(IoBatch& batch, const PooledVector<DriveRef>& sources) {
    size_t used = 0;
    reads_.reserve(layout_.width());
    for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
      if (strip == layout_.shape.data) used = 0;
      used = read_strip(batch, *sources[strip], strip, used);
    }
  }

  // Checks all that was read against the table, and if it is sound, works out the parity and the
  // checksums. It may run on any thread.
  bool compute() {
    for (size_t row = 0; row < rows_.size(); ++row) {
      if (!verify(row)) return false;
    }
    for (size_t row = 0; row < rows_.size(); ++row) {
      update_parity(cells_of(row), elements_);
      for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
        const Cell& cell = cells_of(row)[strip];
        const uint8_t* changed = strip < layout_.shape.data ? cell.written : cell.room;
        if (changed != nullptr) table_.checksums[block_of(row, strip)] = block_checksum(changed);
      }
    }
    return true;
  }

  std::vector<StripImage> images(const Roster& roster, const IoBatch& batch,
                                 const PooledVector<DriveRef>& sources) const {
    std::vector<StripImage> found;
    for (size_t i = 0; i < reads_.size(); ++i) {
      const auto& [first, blocks] = reads_[i];
      add_image(found, roster, stripe_, sources[layout_.strip_of(first)], first, blocks,
                batch.error(i));
    }
    return found;
  }

  // After compute().
  Patch take_patch() {
    Patch patch{std::move(table_), {}, {}};
    patch.writes.reserve(writes_.size() + parity_.size() / kBlockSize);
    patch.writes.assign(writes_.begin(), writes_.end());
    size_t next = 0;
    for (uint32_t strip = layout_.shape.data; strip < layout_.width(); ++strip) {
      for (size_t row = 0; row < rows_.size(); ++row) {
        patch.writes.push_back({block_of(row, strip), block_at(parity_, next++)});
      }
    }
    return patch;
  }

 private:
  struct Cell {
    uint8_t* written = nullptr;
    // For the old contents, and for parity also the new ones.
    uint8_t* room = nullptr;
    bool to_read = false;
  };

  std::span<Cell> cells_of(size_t row) {
    return std::span(cells_).subspan(row * layout_.width(), layout_.width());
  }
  uint32_t block_of(size_t row, uint32_t strip) const {
    return strip * layout_.height + rows_[row];
  }
  uint32_t old_checksum(size_t row, uint32_t strip) const {
    return stripe_.table->checksums[block_of(row, strip)];
  }

  // Returns how many are data. Zeros are not stored, and so need no read.
  size_t choose_reads(size_t row) {
    const std::span<Cell> cells = cells_of(row);
    const uint32_t data = layout_.shape.data;
    size_t replaced = 0;
    size_t staying = 0;
    for (uint32_t strip = 0; strip < data; ++strip) {
      if (old_checksum(row, strip) == Table::kZero) continue;
      cells[strip].to_read = true;
      ++(cells[strip].written != nullptr ? replaced : staying);
    }
    const bool by_difference = replaced + layout_.shape.parity <= staying;
    for (Cell& cell : cells.first(data))
      cell.to_read = cell.to_read && (cell.written != nullptr) == by_difference;
    for (Cell& cell : cells.subspan(data)) cell.to_read = by_difference;
    return by_difference ? replaced : staying;
  }

  // Gives the strip's cells their room, after the `used` blocks of it, and reads neighbours in one
  // request. Returns how many blocks are used then.
  size_t read_strip(IoBatch& batch, Drive& drive, uint32_t strip, size_t used) {
    const bool parity = strip >= layout_.shape.data;
    const Buffer& room = parity ? parity_ : old_data_;
    const uint64_t start = stripe_.slot->home(strip * layout_.height);
    size_t run = 0;
    for (size_t row = 0; row < rows_.size(); ++row) {
      Cell& cell = cells_of(row)[strip];
      if (parity || cell.to_read) cell.room = room.data() + used++ * kBlockSize;
      if (!cell.to_read) continue;
      ++run;
      const bool goes_on = row + 1 < rows_.size() && rows_[row + 1] == rows_[row] + 1 &&
                           cells_of(row + 1)[strip].to_read;
      if (goes_on) continue;
      const auto first = static_cast<uint32_t>(block_of(row, strip) + 1 - run);
      reads_.push_back({first, room.slice((used - run) * kBlockSize, run * kBlockSize)});
      batch.read(drive, start + rows_[row] + 1 - run, reads_.back().bytes, Patience::give_up);
      run = 0;
    }
    return used;
  }

  bool verify(size_t row) {
    for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
      const Cell& cell = cells_of(row)[strip];
      if (cell.to_read && block_checksum(cell.room) != old_checksum(row, strip)) return false;
    }
    return true;
  }

  void update_parity(std::span<const Cell> cells, std::span<uint8_t*> elements) const {
    const uint32_t data = layout_.shape.data;
    for (size_t strip = data; strip < cells.size(); ++strip) elements[strip] = cells[strip].room;
    if (cells.back().to_read) {
      for (uint32_t strip = 0; strip < data; ++strip) {
        const auto [written, old, was_read] = cells[strip];
        if (written == nullptr) continue;
        if (was_read) xor_bytes(old, old, written, kBlockSize);
        layout_.code->patch(strip, was_read ? old : written, elements, kBlockSize);
      }
      return;
    }
    uint8_t* const zeros = Buffer::shared_zeros(kBlockSize).data();
    for (uint32_t strip = 0; strip < data; ++strip) {
      const auto [written, old, was_read] = cells[strip];
      elements[strip] = written != nullptr ? written : was_read ? old : zeros;
    }
    layout_.code->encode(elements, kBlockSize);
  }

  const Stripe& stripe_;
  const StripeLayout& layout_;
  const std::vector<BlockWrite>& writes_;
  Table table_;
  PooledVector<uint8_t*> elements_;
  // In order, each with a cell for every strip.
  PooledVector<uint32_t> rows_;
  PooledVector<Cell> cells_;
  // Each request, by its first block.
  PooledVector<BlockWrite> reads_;
  Buffer old_data_;
  Buffer parity_;
};

bool suits_healthy_patch(const Stripe& stripe, const std::vector<BlockWrite>& writes) {
  const auto zeros = [](const BlockWrite& write) { return write.bytes.empty(); };
  return stripe.layout().code->systematic() && stripe.layout().depth == 1 &&
         stripe.in_redo_log.empty() && !stripe.table->any_detached() &&
         std::ranges::none_of(writes, zeros);
}

}  // namespace

Task<std::optional<Patch>> patch_healthy_stripe(Runtime& runtime, const Roster& roster,
                                                const Stripe& stripe,
                                                const std::vector<BlockWrite>& writes,
                                                std::vector<StripImage>& images) {
  if (!suits_healthy_patch(stripe, writes) || !stripe.slot->group->all_online(roster))
    co_return std::nullopt;
  const PooledVector<DriveRef> sources = drives_of(roster, stripe, 0, stripe.layout().width());
  if (sources.empty()) co_return std::nullopt;
  HealthyPatch patch(stripe, writes);
  IoBatch batch(runtime);
  patch.read(batch, sources);
  co_await batch.wait();
  bool sound = false;
  auto compute = [&] { sound = patch.compute(); };
  if (batch.first_error() == 0) co_await SmallWork(runtime, compute);
  if (sound) co_return patch.take_patch();
  images = patch.images(roster, batch, sources);
  co_return std::nullopt;
}

}  // namespace nmraid
