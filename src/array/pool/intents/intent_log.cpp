// A round of appends:
//   1. Code each record into pieces, and write them to the holders whose turn it is. A small
//      one is copied instead if there are log members: to each of them, and then to others in turn.
//   2. Flush those holders.
//   3. If a holder has gone, or the half was full, publish a manifest, which renews the log.
//
// Invariants: a record that counts has every piece durable. No block of a half is written twice
// under one id, and a renewal never touches the half that the manifest names. One round runs at a
// time.

#include "array/pool/intents/intent_log.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "base/checksum.h"

namespace nmraid {

namespace {

// Larger records would wear the log members out, and gain little.
constexpr uint32_t kMostBlocksOfACopiedRecord = 32;

}  // namespace

std::vector<MemberRef> independent_log_members(const Roster& roster) {
  std::vector<MemberRef> found;
  for (const MemberRef& member : roster.members()) {
    if (!member->logs()) continue;
    const std::string disk = member->drive->device().whole_disk();
    const auto shares_disk = [&](const MemberRef& other) {
      return (other->online() || std::ranges::count(found, other) > 0) &&
             other->drive->device().whole_disk() == disk;
    };
    if (disk.empty() || std::ranges::none_of(roster.members(), shares_disk))
      found.push_back(member);
  }
  return found;
}

IntentLog::IntentLog(Parts parts)
    : parts_(parts),
      turn_(parts.context.runtime, 1),
      published_(parts.manifest.intents),
      current_(published_) {}

uint32_t IntentLog::half_blocks() const {
  return areas().intent_blocks;
}

uint32_t IntentLog::rows_of_a_record(uint32_t data, uint32_t parity) const {
  return std::min(most_intent_rows(data, parity), std::max(half_blocks() / 4, 2U) - 1);
}

size_t IntentLog::blocks_of_a_record() const {
  return size_t{rows_of_a_record(current_.data(), current_.parity)} * current_.data();
}

uint64_t IntentLog::blocks_that_fit(uint32_t data) const {
  const uint32_t parity =
      std::min(parts_.manifest.shape.tolerance(), IntentLogRecord::kMostHolders - data);
  const uint64_t rows = rows_of_a_record(data, parity);
  return half_blocks() / (rows + 1) * rows * data;
}

// A quarter stays free, so that a renewal is followed by appends and not by the next renewal.
uint64_t IntentLog::capacity() const {
  const Shape& shape = parts_.manifest.shape;
  // No member of an rw array may see the data, and a piece is plain data.
  if (shape.kind == CodeKind::rw) return 0;
  // Before its move has ended, a shape may have more data strips than there are members here.
  const uint32_t most = std::min(shape.data, IntentLogRecord::kMostDataPieces);
  uint32_t data = 0;
  for (const SeatRecord& seat : parts_.manifest.seats) {
    if (parts_.roster.online(seat.id) && ++data == most) break;
  }
  return blocks_that_fit(std::max(data, 1U)) * 3 / 4;
}

uint64_t IntentLog::most_it_can_keep() const {
  const Plan best = plan(0);
  return best.holders.empty()
             ? 0
             : blocks_that_fit(static_cast<uint32_t>(best.holders.size()) - best.parity);
}

size_t IntentLog::blocks_at_once() const {
  return std::clamp<size_t>(parts_.context.memory.working / kBlockSize / 4, 16, 2048);
}

int IntentLog::margin() const {
  // The next flush may open a log with the parity that the admin has chosen.
  const auto most = static_cast<int>(parts_.manifest.log_parity.value_or(Manifest::kMaxMembers));
  if (!published_.open()) return most;
  std::vector<bool> gone;
  for (const Uuid& uuid : published_.holders) {
    const MemberRef member = parts_.roster.find(uuid);
    gone.push_back(!member || !member->drive);
  }
  return std::min(most, published_.margin(gone));
}

// One online member of each seat, and first those that are likely to stay.
std::vector<IntentLog::IntentHolder> IntentLog::candidates() const {
  const auto doubts = [](const MemberRef& member) {
    return std::tuple(!member->online(), !member->gaps.empty(), member->replaced);
  };
  std::vector<IntentHolder> found;
  for (const bool staying : {true, false}) {
    for (const SeatRecord& seat : parts_.manifest.seats) {
      const std::vector<MemberRef>& members = parts_.roster.members_of(seat.id);
      if ((seat.use == SeatUse::open) != staying || !parts_.roster.online(seat.id)) continue;
      const MemberRef best = std::ranges::min(members, {}, doubts);
      found.push_back({best, best->drive});
    }
  }
  return found;
}

// After a reshape to fewer data strips, what was kept before may need more pieces than those.
IntentLog::Plan IntentLog::plan(uint64_t kept) const {
  Plan result{candidates()};
  const auto count =
      std::min(static_cast<uint32_t>(result.holders.size()), IntentLogRecord::kMostHolders);
  const uint32_t most = std::min(count, IntentLogRecord::kMostDataPieces);
  uint32_t data = std::min(parts_.manifest.shape.data, most);
  while (data < most && blocks_that_fit(data) < kept) ++data;
  result.parity = std::min(parts_.manifest.shape.tolerance(), count - data);
  result.holders.resize(data + result.parity);
  return result;
}

// A lowered parity counts only while log members alone can give it.
IntentLog::Copies IntentLog::plan_copies(size_t seated) const {
  if (shuns_log_members_) return {};
  std::vector<MemberRef> members = independent_log_members(parts_.roster);
  const uint32_t lowered = parts_.manifest.parity_of_log();
  const size_t wanted =
      1 + (members.size() > lowered ? lowered : parts_.manifest.shape.tolerance());
  members.resize(std::min({members.size(), wanted, IntentLogRecord::kMostHolders - seated}));
  if (members.empty()) return {};
  const auto count = static_cast<uint32_t>(std::min(wanted, members.size() + seated));
  return {std::move(members), count};
}

bool IntentLog::outdated() const {
  if (writes_ == nullptr) return false;
  if (stale_ || !std::ranges::all_of(holders_, &IntentHolder::present)) return true;
  if (!current_.open()) return false;
  const Copies copies = plan_copies(current_.seated());
  if (copies.log_members.size() != current_.log_members || copies.count != current_.copies)
    return true;
  return current_.parity < parts_.manifest.shape.tolerance() &&
         current_.parity < plan(writes_->kept_in_intent_log()).parity;
}

void IntentLog::attach(IntentSource& writes) {
  writes_ = &writes;
  stale_ = current_.open() || writes.kept_in_intent_log() > 0;
}

// Codes `count` entries from `first`, with as many of the revocations as fit. False when the half
// is full. Holders take turns, since a disk that has just written waits a whole turn for the next
// sector.
bool IntentLog::add_record(IntentBatch& batch, size_t first, size_t count, Form form) {
  IntentHeader header{.number = last_record_ + 1, .acknowledged = current_.records};
  const auto entries = std::span(batch.entries).subspan(first, count);
  header.entries.assign(entries.begin(), entries.end());
  const bool copied = form == Form::copied;
  const PieceLayout layout(header.stored_blocks(), copied ? 1 : current_.data(),
                           copied ? current_.copies - 1 : current_.parity);
  const uint32_t seated = current_.seated();
  const uint32_t on_log_members = copied ? current_.log_members : 0;
  for (uint32_t piece = 0; piece < layout.pieces(); ++piece) {
    const auto index = static_cast<uint16_t>(
        piece < on_log_members ? seated + piece : (next_holder_ + piece - on_log_members) % seated);
    if (holders_[index].used + 1 + layout.height(piece) > half_blocks()) return false;
    header.pieces.push_back({index, holders_[index].used});
  }

  // Copies share their bytes.
  const uint32_t distinct = layout.data == 1 ? layout.blocks : layout.all_blocks();
  const Buffer blocks = Buffer::allocate(distinct * kBlockSize);
  uint8_t* end = blocks.data();
  for (const Buffer& bytes : std::span(batch.bytes).subspan(first, count)) {
    end = std::copy_n(bytes.data(), bytes.size(), end);
  }
  encode_pieces(layout, blocks);
  header.hashes.reserve(layout.all_blocks());
  for (uint32_t i = 0; i < layout.all_blocks(); ++i) {
    header.hashes.push_back(i < distinct ? hash64({blocks.data() + i * kBlockSize, kBlockSize})
                                         : uint64_t{header.hashes[i % distinct]});
  }
  for (size_t room = header.room_for_revocations(); room > 0 && !batch.revocations.empty();
       --room) {
    header.revocations.push_back(batch.revocations.back());
    batch.revocations.pop_back();
  }

  const Buffer page = encode_intent_header(parts_.context.array(), current_.id, header);
  for (uint32_t piece = 0; piece < layout.pieces(); ++piece) {
    IntentHolder& holder = holders_[header.pieces[piece].holder];
    holder.unwritten.push_back(page);
    const uint32_t height = layout.height(piece);
    if (height > 0)
      holder.unwritten.push_back(
          blocks.slice(layout.first_of(piece) % distinct * kBlockSize, height * kBlockSize));
    holder.used += 1 + height;
  }
  next_holder_ = (next_holder_ + layout.pieces() - on_log_members) % seated;
  ++last_record_;
  return true;
}

// At least one record. False when the half is full.
Task<bool> IntentLog::write_records(IntentBatch batch, Form form) {
  const size_t most = form == Form::coded ? blocks_of_a_record() : kMostBlocksOfACopiedRecord + 1;
  bool fits = true;
  size_t next = 0;
  do {
    const size_t count = std::min(most, batch.entries.size() - next);
    fits = add_record(batch, next, count, form);
    next += count;
  } while (fits && (next < batch.entries.size() || !batch.revocations.empty()));

  // One request for each holder, since a disk that also has reads to do may seek between two.
  const uint64_t start = areas().intent_start(current_.half);
  IoBatch io(parts_.context.runtime, Urgency::client);
  if (batch.entries.size() < most) io.expect_flush();
  for (IntentHolder& holder : holders_) {
    Buffers run = std::exchange(holder.unwritten, {});
    if (run.empty()) continue;
    holder.unflushed = true;
    const uint64_t place = start + holder.used - total_size(run) / kBlockSize;
    if (holder.present() && !parts_.roster.sealed()) io.write(*holder.drive, place, std::move(run));
  }
  co_await io.wait();
  co_return fits;
}

Task<> IntentLog::write_or_outgrow(IntentBatch batch) {
  const bool small = current_.log_members > 0 &&
                     batch.entries.size() <= std::min(kMostBlocksOfACopiedRecord,
                                                      rows_of_a_record(1, current_.copies - 1));
  const Form form = small ? Form::copied : Form::coded;
  const bool fits = co_await write_records(std::move(batch), form);
  if (!fits) stale_ = true;
}

Task<> IntentLog::append(IntentBatch batch) {
  require(writes_ != nullptr && !turn_.idle(), "an append has the turn");
  if (!current_.open() && !batch.entries.empty()) stale_ = true;
  if (!current_.open() || outdated()) {
    request_renewal();
    co_return;
  }
  sealed_ = false;
  co_await write_or_outgrow(std::move(batch));
}

Task<> IntentLog::seal() {
  if (!current_.open() || outdated() || std::exchange(sealed_, true)) co_return;
  IntentBatch nothing;
  co_await write_or_outgrow(std::move(nothing));
}

Task<> IntentLog::flush() {
  IoBatch io(parts_.context.runtime, Urgency::client);
  for (IntentHolder& holder : holders_) {
    const bool due = std::exchange(holder.unflushed, false);
    if (due && holder.present() && !parts_.roster.sealed()) io.flush(*holder.drive);
  }
  co_await io.wait();
  const bool complete =
      !parts_.roster.sealed() && std::ranges::all_of(holders_, &IntentHolder::present);
  if (complete && !holders_.empty()) current_.records = last_record_;
}

// Every record but the last is full, which blocks_that_fit() counts on. Between two waits the cache
// may reuse a cell, so what is left over for the next record is copied.
Task<bool> IntentLog::write_kept() {
  const size_t record = blocks_of_a_record();
  IntentBatch rest;
  for (uint64_t stripe = 0; stripe != kAllStripes;) {
    IntentBatch batch = std::exchange(rest, {});
    stripe = writes_->list_kept(stripe, std::max(record, blocks_at_once()), batch);
    const size_t count = batch.entries.size();
    const size_t now = stripe == kAllStripes ? count : count - count % record;
    for (size_t i = now; i < count; ++i) {
      rest.entries.push_back(batch.entries[i]);
      rest.bytes.push_back(Buffer::copy_of(batch.bytes[i].span()));
    }
    batch.entries.resize(now);
    if (now == 0) continue;
    const bool fits = co_await write_records(std::move(batch), Form::coded);
    if (!fits) co_return false;
  }
  co_return true;
}

Task<> IntentLog::renew() {
  const auto held = co_await turn();
  while (outdated() && !parts_.roster.sealed()) {
    unpublished_ = true;
    stale_ = false;
    sealed_ = true;
    writes_->drop_revocations();
    current_ = {.half = published_.half};
    holders_.clear();
    if (writes_->kept_in_intent_log() == 0) break;

    Plan next = plan(writes_->kept_in_intent_log());
    holders_ = std::move(next.holders);
    const Copies copies = holders_.empty() ? Copies() : plan_copies(holders_.size());
    for (const MemberRef& member : copies.log_members) holders_.push_back({member, member->drive});
    current_ = {.id = random_id(parts_.context.runtime),
                .half = static_cast<uint8_t>(published_.half ^ 1),
                .parity = next.parity,
                .log_members = static_cast<uint32_t>(copies.log_members.size()),
                .copies = copies.count};
    for (const IntentHolder& holder : holders_) current_.holders.push_back(holder.member->uuid);
    next_holder_ = 0;
    last_record_ = 0;
    bool fits = !holders_.empty();
    if (fits) fits = co_await write_kept();
    if (!fits)
      parts_.condition.halt("too few members are left for the intent log; bring some back");
    co_await flush();
  }
}

Task<IntentLogRecord> IntentLog::prepare_manifest() {
  if (outdated()) co_await renew();
  co_return current_;
}

void IntentLog::manifest_written(const IntentLogRecord& record) {
  if (parts_.roster.sealed()) return;
  published_ = record;
  unpublished_ = false;
}

}  // namespace nmraid
