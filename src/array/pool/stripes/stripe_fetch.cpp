#include "array/pool/stripes/stripe_fetch.h"

#include <algorithm>
#include <cerrno>
#include <numeric>

#include "base/checksum.h"

namespace nmraid {

std::vector<uint32_t> block_run(uint32_t first, uint32_t count) {
  std::vector<uint32_t> blocks(count);
  std::iota(blocks.begin(), blocks.end(), first);
  return blocks;
}

std::vector<StripImage> whole_strips(const Roster& roster, const Stripe& stripe, unsigned limit) {
  std::vector<StripImage> images;
  for (uint32_t strip = 0; strip < stripe.layout().width() && images.size() < limit; ++strip) {
    if (auto member = roster.best_source(stripe.slot->seat(strip), stripe.number, stripe.entry)) {
      images.push_back({std::move(member), strip, 0, stripe.layout().strip_blocks()});
    }
  }
  return images;
}

std::vector<StripImage> strips_for_data(const Roster& roster, const Stripe& stripe) {
  const Shape& shape = stripe.layout().shape;
  return whole_strips(roster, stripe, shape.data + shape.slack);
}

StripeFetch::StripeFetch(Parts parts, StripeRef stripe, std::vector<StripImage> images,
                         Urgency urgency)
    : parts_(parts),
      stripe_(std::move(stripe)),
      layout_(stripe_->layout()),
      table_(*stripe_->table),
      images_(std::move(images)),
      urgency_(urgency) {
  for (const StripImage& image : images_) {
    if (image.error == EIO) stumbled_.push_back(image.member);
  }
}

StripeFetch::Cell& StripeFetch::cell(uint32_t block) {
  constexpr size_t kFewCells = 8;
  if (const Cell* found = find(block)) return cells_[found - cells_.data()];
  cells_.push_back({block});
  if (!cell_of_.empty()) {
    cell_of_[block] = static_cast<uint32_t>(cells_.size());
  } else if (cells_.size() > kFewCells) {
    cell_of_.resize(layout_.all_blocks());
    for (uint32_t i = 0; i < cells_.size(); ++i) cell_of_[cells_[i].block] = i + 1;
  }
  return cells_.back();
}

bool StripeFetch::zero(uint32_t block) const {
  const bool stored = block < table_.checksums.size();
  if (stored && table_.checksums[block] == Table::kZero) return true;
  const auto data_block = layout_.data_block_of(block);
  return data_block ? table_.detached(*data_block) : !stored;
}

Buffer StripeFetch::bytes(uint32_t block) const {
  return zero(block) ? Buffer::shared_zeros(kBlockSize) : find(block)->bytes;
}

Buffer StripeFetch::verified(uint32_t block) const {
  const Cell* state = find(block);
  const bool found = state != nullptr && state->good && table_.checksums[block] != Table::kZero;
  return found ? state->bytes : Buffer();
}

void StripeFetch::doubt_shared_seats() {
  for (uint32_t block = 0; block < layout_.stored_blocks(); ++block) {
    const auto& members = parts_.roster.members_of(stripe_->slot->seat_of(block));
    if (!zero(block) && std::ranges::count_if(members, &Member::online) > 1)
      cell(block).damaged = true;
  }
}

// The log comes before the home, where the block may not have arrived.
StripeFetch::Source StripeFetch::next_source(uint32_t block, Reach reach) const {
  if (block >= table_.checksums.size() || table_.checksums[block] == Table::kUnknown) return {};
  const Cell* state = find(block);
  if (state != nullptr && reach <= Reach::slow && state->too_slow > (reach == Reach::slow ? 1 : 0))
    return {};
  const auto untried = [&](const Source& source) {
    return state == nullptr || std::ranges::count(state->tried, source.key()) == 0;
  };
  const auto logged = std::ranges::lower_bound(stripe_->in_redo_log, block, {}, &RedoBlock::block);
  const Slot& slot = *stripe_->slot;
  for (const MemberRef& member : parts_.roster.members_of(slot.seat_of(block))) {
    if (!member->drive) continue;
    if (reach < Reach::doubtful && member->missed(stripe_->number, stripe_->entry)) continue;
    if (reach == Reach::doubtful && member->surely_missed(stripe_->number, stripe_->entry))
      continue;
    if (reach == Reach::quick && parts_.roster.slow(*member)) continue;
    if (logged != stripe_->in_redo_log.end() && logged->block == block) {
      Source source{member, true, parts_.keeper.log_areas().redo_start() + logged->position};
      if (untried(source)) return source;
      if (reach != Reach::anywhere) continue;
    }
    Source source{member, false, slot.home(block)};
    if (untried(source)) return source;
  }
  return {};
}

bool StripeFetch::available(uint32_t block, Reach reach) const {
  return has(block) || next_source(block, reach).member != nullptr;
}

// Leaves in `wanted` what cannot be had within that reach.
Task<> StripeFetch::read_or_decode(std::vector<uint32_t>& wanted, Reach reach) {
  for (bool all_read = false; !all_read && !wanted.empty();) {
    std::vector<uint32_t> reads;
    const std::vector<Decoding> decodings = plan(wanted, reach, reads);
    all_read = co_await read(std::move(reads), reach);
    if (all_read && !decodings.empty()) co_await decode(decodings);
    std::erase_if(wanted, [&](uint32_t block) { return has(block); });
  }
}

// Members that fail all reads for a moment look like bad sectors, and a caller may give up for good
// what it cannot get. Returns whether any copy is worth a second read.
Task<bool> StripeFetch::forgive_read_errors() {
  bool any = false;
  for (Cell& state : cells_) {
    if (state.good || !state.unreadable.member) continue;
    co_await wait_for_probe(parts_.context.runtime, state.unreadable.member->drive);
    std::erase(state.tried, state.unreadable.key());
    any = true;
  }
  co_return any;
}

Task<> StripeFetch::get(std::vector<uint32_t> wanted) {
  const auto prune = [&] { std::erase_if(wanted, [&](uint32_t block) { return has(block); }); };
  prune();
  if (cells_.empty()) cells_.reserve(wanted.size());
  for (const Reach reach :
       {Reach::quick, Reach::slow, Reach::up_to_date, Reach::doubtful, Reach::anywhere}) {
    if (!wanted.empty()) co_await read_or_decode(wanted, reach);
  }
  if (wanted.empty()) co_return;
  const bool forgiven = co_await forgive_read_errors();
  if (forgiven) co_await read_or_decode(wanted, Reach::anywhere);
  if (wanted.empty()) co_return;

  std::set<uint32_t> rows;
  for (const uint32_t block : wanted) rows.insert(layout_.row_of(block));
  for (const uint32_t row : rows) co_await salvage(row);
  prune();
  std::vector<uint32_t> reads;
  const std::vector<Decoding> decodings = plan(wanted, Reach::anywhere, reads);
  if (reads.empty()) co_await decode(decodings);
}

Task<Buffers> StripeFetch::contents(const std::vector<uint32_t>& blocks) {
  co_await get(blocks);
  Buffers found(blocks.size());
  for (size_t i = 0; i < blocks.size(); ++i) {
    const auto data_block = layout_.data_block_of(blocks[i]);
    if (data_block && table_.detached(*data_block)) {
      found[i] = co_await read_detached(*data_block);
    } else if (has(blocks[i])) {
      found[i] = bytes(blocks[i]);
    }
  }
  co_return found;
}

Task<Buffers> StripeFetch::data_contents() {
  const std::vector<uint32_t> blocks = block_run(layout_.first_data_block(), layout_.data_blocks);
  co_return co_await contents(blocks);
}

Task<> StripeFetch::read_stored(std::vector<uint32_t> wanted) {
  for (;;) {
    std::erase_if(
        wanted, [&](uint32_t block) { return has(block) || !available(block, Reach::up_to_date); });
    if (wanted.empty()) co_return;
    co_await read(wanted, Reach::up_to_date);
  }
}

Task<> StripeFetch::check_images() {
  std::vector<uint32_t> blocks;
  for (const StripImage& image : images_) {
    for (uint32_t place = std::max(image.first, layout_.table_blocks);
         place < image.first + image.count && !image.blocks.empty(); ++place) {
      blocks.push_back(image.strip * layout_.height + place - layout_.table_blocks);
    }
  }
  std::ranges::sort(blocks);
  co_await read_stored(std::move(blocks));
}

Task<bool> StripeFetch::read(std::vector<uint32_t> blocks, Reach reach) {
  std::vector<Run> runs;
  runs.reserve(std::min<size_t>(blocks.size(), layout_.height));
  for (const uint32_t block : blocks) {
    Source source = next_source(block, reach);
    if (!source.member) continue;
    Buffer bytes = from_image(block, source);
    Run* last = runs.empty() ? nullptr : &runs.back();
    if (last != nullptr && last->source.key() == source.key() &&
        last->first + last->count == block && last->source.place + last->count == source.place &&
        (bytes.empty() ? last->bytes.empty() : last->bytes.absorb(bytes))) {
      ++last->count;
    } else {
      runs.push_back({std::move(source), block, 1, std::move(bytes)});
    }
  }
  while (!runs.empty()) runs = co_await read_runs(std::move(runs), reach);
  co_return std::ranges::all_of(blocks, [&](uint32_t block) { return has(block); });
}

// Returns the blocks of the runs that hit a bad sector, to be read one by one.
Task<std::vector<StripeFetch::Run>> StripeFetch::read_runs(std::vector<Run> runs, Reach reach) {
  IoBatch batch(parts_.context.runtime, urgency_);
  Patience patience = reach == Reach::slow ? Patience::while_needed : Patience::wait;
  if (reach == Reach::quick) patience = Patience::give_up;
  for (Run& run : runs) {
    const DriveRef drive = run.source.member->drive;
    if (!run.bytes.empty()) continue;
    run.error = drive ? EINPROGRESS : ENODEV;
    if (!drive) continue;
    run.bytes = Buffer::allocate(run.count * kBlockSize);
    batch.read(*drive, run.source.place, run.bytes, patience);
  }
  co_await batch.wait();
  std::vector<Run> singles;
  size_t submitted = 0;
  for (Run& run : runs) {
    if (run.error == EINPROGRESS) run.error = batch.error(submitted++);
    Source source = run.source;
    if (run.error == EIO && run.count > 1 &&
        !source.member->missed(stripe_->number, stripe_->entry))
      stumbled_.push_back(source.member);
    for (uint32_t i = 0; i < run.count && run.error != 0; ++i, ++source.place) {
      if (run.error == EIO && run.count > 1) {
        singles.push_back({source, run.first + i, 1});
      } else {
        reject(run.first + i, source, {}, run.error);
      }
    }
  }
  std::erase_if(runs, [](const Run& run) { return run.error != 0; });
  co_await verify(runs);
  co_return singles;
}

// Empty when no image has this copy of the block.
Buffer StripeFetch::from_image(uint32_t block, const Source& source) const {
  if (source.in_log) return {};
  const uint32_t place = layout_.table_blocks + block % layout_.height;
  const auto image = std::ranges::find_if(images_, [&](const StripImage& candidate) {
    return candidate.member == source.member && !candidate.blocks.empty() &&
           place >= candidate.first && place < candidate.first + candidate.count;
  });
  return image == images_.end() ? Buffer() : block_at(image->blocks, place - image->first);
}

Task<> StripeFetch::verify(const std::vector<Run>& runs) {
  size_t blocks = 0;
  for (const Run& run : runs) blocks += run.count;
  std::vector<uint32_t> checksums;
  checksums.reserve(blocks);
  const auto sum = [&] {
    for (const Run& run : runs) {
      for (uint32_t i = 0; i < run.count; ++i) {
        checksums.push_back(block_checksum(run.bytes.data() + i * kBlockSize));
      }
    }
  };
  if (spread_ && blocks >= kBlocksWorthAThread) {
    co_await offload(parts_.context.runtime, sum);
  } else {
    sum();
  }
  auto checksum = checksums.begin();
  for (const Run& run : runs) {
    for (uint32_t i = 0; i < run.count; ++i) {
      if (*checksum++ != table_.checksums[run.first + i]) {
        reject(run.first + i, run.source, block_at(run.bytes, i), 0);
        continue;
      }
      Cell& state = cell(run.first + i);
      state.bytes = block_at(run.bytes, i);
      state.good = true;
    }
  }
}

// With no error, the bytes do not match their checksum.
void StripeFetch::reject(uint32_t block, const Source& source, const Buffer& bytes, int error) {
  Cell& state = cell(block);
  if (error == ETIME) {
    ++state.too_slow;
    return;
  }
  state.tried.push_back(source.key());
  if (error == ENODEV || source.member->missed(stripe_->number, stripe_->entry)) return;
  if (error != 0 && state.unreadable.member && state.unreadable.key() == source.key()) return;
  if (error != 0) state.unreadable = source;
  // Of a logged block the home may well be old, so the log's remains are the better ones.
  if (error == 0 && state.bytes.empty()) state.bytes = bytes;
  if (source.in_log) return;
  state.damaged = true;
  errors_.emplace_back(source.member,
                       error == 0 ? &MemberRecord::checksum_errors : &MemberRecord::read_errors);
}

Task<Buffer> StripeFetch::read_detached(uint32_t data_block) {
  if (!layout_.code->systematic() || table_.checksums[data_block] == Table::kZero) {
    co_return Buffer();
  }
  const size_t errors = errors_.size();
  while (!cell(data_block).good && next_source(data_block, Reach::anywhere).member) {
    co_await read(block_run(data_block, 1), Reach::anywhere);
  }
  errors_.resize(errors);
  Cell& state = cell(data_block);
  state.damaged = false;
  co_return state.good ? state.bytes : Buffer();
}

std::vector<uint32_t> StripeFetch::damaged() const {
  std::vector<uint32_t> blocks;
  if (std::ranges::none_of(cells_, &Cell::damaged)) return blocks;
  for (uint32_t block = 0; block < layout_.stored_blocks(); ++block) {
    if (find(block) != nullptr && find(block)->damaged) blocks.push_back(block);
  }
  return blocks;
}

void StripeFetch::count_errors(MemberDamage left) {
  for (const auto& [member, counter] : errors_) std::erase(stumbled_, member);
  // Such an error leaves no damage behind.
  for (const MemberRef& member : std::exchange(stumbled_, {})) {
    if (!member->drive) continue;
    parts_.roster.count_error(*member, &MemberRecord::read_errors);
    parts_.keeper.save_soon();
  }
  for (const auto& [member, counter] : errors_) parts_.roster.count_error(*member, counter, left);
  if (!errors_.empty()) parts_.keeper.save_soon();
  errors_.clear();
}

}  // namespace nmraid
