#include <fmt/ranges.h>

#include <algorithm>

#include "array/index/walks.h"

// A snapshot is damaged if it reads a block that is lost: a kept one, or one at home.

namespace nmraid {

namespace {

constexpr uint64_t kRecordsOfATraceStep = 4096;
constexpr IndexKey kPastAllKeys{UINT64_MAX, UINT64_MAX};
constexpr Duration kLongestPauseOfTraces = std::chrono::seconds(1);

// The lost blocks of these stripes, by their numbers among them.
RangeSet lost_blocks_in(const VolumeSet& set, const StripeRuns& runs) {
  const uint64_t stripe_size = set.geometry().stripe_size();
  RangeSet blocks;
  uint64_t before = 0;
  for (const StripeRun run : runs) {
    const uint64_t start = run.first * stripe_size;
    const uint64_t end = run.end() * stripe_size;
    for (ByteRange lost = set.session().lost().first_from(start);
         lost.length > 0 && lost.offset < end; lost = set.session().lost().first_from(lost.end())) {
      blocks.insert({(before + lost.offset - start) / kBlockSize,
                     (std::min(end, lost.end()) - lost.offset) / kBlockSize});
    }
    before += end - start;
  }
  return blocks;
}

class Trace {
 public:
  Trace(VolumeSet& set, VolumeState& volume)
      : set_(set),
        volume_(volume),
        lost_homes_(lost_blocks_in(set, volume.record.homes)),
        lost_kept_(lost_blocks_in(set, volume.record.keep)) {}

  Task<std::set<Era>> run() {
    for (bool more = true; more && !set_.stopping();) {
      more = co_await step();
      co_await yield(set_.runtime());
    }
    end_block();
    if (!lost_homes_.empty()) damage(0, kPresent);
    co_return damaged_;
  }

 private:
  // Those after one era, up to another.
  void damage(Era after, Era through) {
    damaged_.insert(volume_.snapshots.upper_bound(after), volume_.snapshots.upper_bound(through));
  }

  // The snapshots after a block's last record read its home.
  void end_block() {
    if (last_ != IndexKey() && lost_homes_.erase({last_.first(), 1}))
      damage(last_.second(), kPresent);
    last_ = {};
  }

  Task<bool> step() {
    const auto shared = co_await volume_.lock.acquire();
    std::set<uint64_t> unreadable;
    IndexReader index(set_, volume_, unreadable);
    co_await index.open();
    if (index.head().lost_pages) damage(0, kPresent);
    if (lost_homes_.empty() && lost_kept_.empty() && !index.head().lost_blocks) co_return false;
    for (uint64_t count = 0; count < kRecordsOfATraceStep; ++count) {
      const IndexReader::Found found =
          co_await index.seek(cursor_, IndexKey::end_of(IndexKey::Kind::kept));
      if (found.unknown()) damage(0, kPresent);
      if (!found.record()) co_return false;
      if (found.key.high != last_.high) end_block();
      if (found.value == kKeptLost ||
          (found.value != kKeptZeros && lost_kept_.overlaps({found.value, 1})))
        damage(last_.second(), found.key.second());
      last_ = found.key;
      cursor_ = found.key.next();
    }
    co_return true;
  }

  VolumeSet& set_;
  VolumeState& volume_;
  RangeSet lost_homes_;
  RangeSet lost_kept_;
  IndexKey cursor_ = IndexKey::kept(0, 0);
  IndexKey last_;
  std::set<Era> damaged_;
};

Task<> trace_volume(VolumeSet& set, StateRef volume) {
  if (volume->snapshots.empty()) co_return;
  Trace trace(set, *volume);
  const std::set<Era> damaged = co_await trace.run();
  if (set.session().halted() || set.stopping()) co_return;
  std::vector<std::string> news;
  for (const Era era : damaged) {
    const auto mark = volume->marks.find(era);
    if (!volume->damaged.contains(era) && mark != volume->marks.end() && !mark->second.name.empty())
      news.push_back(mark->second.name);
  }
  volume->damaged = damaged;
  if (news.empty() || volume->destroyed()) co_return;
  set.session().report(EventKind::data_lost,
                       fmt::format("these snapshots of {} have lost blocks: {}",
                                   set.title(volume->record.name), fmt::join(news, ", ")),
                       volume->record.name);
}

}  // namespace

Task<bool> has_lost_pages(SetRef set, StateRef volume) {
  for (IndexKey cursor; !set->stopping();) {
    const auto shared = co_await volume->lock.acquire();
    std::set<uint64_t> unreadable;
    IndexReader index(*set, *volume, unreadable);
    co_await index.open();
    if (index.head().lost_pages) co_return true;
    for (uint64_t count = 0; count < kRecordsOfATraceStep; ++count) {
      const IndexReader::Found found = co_await index.seek(cursor, kPastAllKeys);
      if (!found.record()) co_return found.unknown();
      cursor = found.key.next();
    }
    if (lost_blocks_in(*set, volume->record.keep).empty()) break;
    co_await yield(set->runtime());
  }
  co_return false;
}

Task<> trace_losses(VolumeTable& table) {
  Pool& pool = table.pool();
  std::weak_ptr<VolumeSet> traced;
  std::vector<ByteRange> known;
  while (!pool.stopping()) {
    // NOLINTNEXTLINE(performance-unnecessary-copy-initialization): a halt replaces the table's.
    const SetRef set = table.set();
    Session& session = set->session();
    const bool same =
        traced.lock() == set && session.lost().ranges() == known && !set->wants_trace();
    if (same || !session.has_catalog() || session.starting() || session.halted()) {
      co_await pool.wait_for_news();
      continue;
    }
    traced = set;
    set->want_trace(false);
    known = session.lost().ranges();
    const Duration began = pool.runtime().now();
    // The next loss or start tries again.
    if (session.writable()) static_cast<void>(co_await set->mend_catalog());
    for (const auto& [id, volume] : std::map(set->volumes())) {
      if (!pool.stopping() && !session.halted()) co_await trace_volume(*set, volume);
    }
    // While a scrub finds loss after loss, short traces must not follow without a break.
    const Duration pause = std::min(pool.runtime().now() - began, kLongestPauseOfTraces);
    if (!known.empty()) co_await pool.pause(pause);
  }
}

}  // namespace nmraid
