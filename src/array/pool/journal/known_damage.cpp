#include "array/pool/journal/known_damage.h"

namespace nmraid {
namespace {

constexpr size_t kMaxPendingRepairs = 1024;
constexpr size_t kMostFutileSalvages = 1024;

}  // namespace

void KnownDamage::restore_list(const std::vector<ByteRange>& ranges) {
  for (const ByteRange& range : ranges) {
    if (ranges.size() < Manifest::kMaxLostRanges || range.length <= 2 * kBlockSize) {
      lost_.insert(range);
      continue;
    }
    lost_.insert({range.offset, kBlockSize});
    lost_.insert({range.end() - kBlockSize, kBlockSize});
    suspect_.insert(range);
  }
}

std::vector<ByteRange> KnownDamage::list_to_store() const {
  RangeSet all = lost_;
  for (const ByteRange& range : suspect_.ranges()) all.insert(range);
  std::vector<ByteRange> list = all.cover(Manifest::kMaxLostRanges);
  // Only a full list tells the next start that some of it is merely suspect.
  if (!suspect_.empty()) list.resize(Manifest::kMaxLostRanges, list.back());
  return list;
}

ByteRange KnownDamage::next_to_recheck(uint64_t offset) const {
  const ByteRange lost = lost_.first_from(offset);
  const ByteRange suspect = suspect_.first_from(offset);
  const bool suspect_first =
      lost.length == 0 || (suspect.length > 0 && suspect.offset <= lost.offset);
  return suspect_first ? suspect : lost;
}

void KnownDamage::note_rechecked(ByteRange range) {
  if (suspect_.erase(range) && suspect_.empty()) on_news_();
}

void KnownDamage::note_lost(ByteRange range) {
  if (!lost_.insert(range) || suspect_.overlaps(range)) return;
  on_news_();
  // A dead stripe is one piece of news, not hundreds.
  const Duration now = context_.runtime.now();
  if (last_loss_report_ + std::chrono::seconds(10) > now) return;
  last_loss_report_ = now;
  const std::string place = namer_ ? namer_(range.offset) : "some data";
  context_.emit(LogLevel::error, EventKind::data_lost, place + " cannot be recovered");
}

bool KnownDamage::note_whole(ByteRange range) {
  if (!lost_.erase(range)) return false;
  on_news_();
  // A member may have been kept for this range.
  wake_.notify();
  return true;
}

void KnownDamage::forget(ByteRange range) {
  lost_.erase(range);
  suspect_.erase(range);
}

// What does not fit the queue is found again by the next read, or by a scrub.
void KnownDamage::request_repair(uint64_t stripe, const std::vector<uint32_t>& blocks) {
  if (blocks.empty() || roster_.sealed() || repairs_.size() >= kMaxPendingRepairs) return;
  repairs_[stripe].insert(blocks.begin(), blocks.end());
  wake_.notify();
}

std::optional<KnownDamage::Repair> KnownDamage::take_repair(std::optional<uint64_t> stripe) {
  const auto found = stripe ? repairs_.find(*stripe) : repairs_.begin();
  if (found == repairs_.end()) return {};
  last_taken_ = {found->first, {found->second.begin(), found->second.end()}};
  repairs_.erase(found);
  return last_taken_;
}

void KnownDamage::note_beyond_salvage(uint64_t remnants) {
  if (beyond_salvage_.size() >= kMostFutileSalvages) beyond_salvage_.clear();
  beyond_salvage_.insert(remnants);
}

void KnownDamage::pass_on(uint64_t stripe, uint64_t heir) {
  if (last_taken_.stripe == stripe) request_repair(heir, last_taken_.blocks);
  if (const auto due = repairs_.find(stripe); due != repairs_.end())
    request_repair(heir, {due->second.begin(), due->second.end()});
  const uint64_t size = context_.geometry().stripe_size();
  for (uint64_t into = 0; into < size && !lost_.empty(); into += kBlockSize) {
    if (lost_.overlaps({stripe * size + into, kBlockSize}))
      note_lost({heir * size + into, kBlockSize});
  }
}

}  // namespace nmraid
