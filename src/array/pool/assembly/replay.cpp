#include "array/pool/assembly/replay.h"

#include <algorithm>
#include "array/pool/assembly/replayed_stripe.h"

namespace nmraid {
namespace {

constexpr uint64_t kPagesAtOnce = 64;
constexpr size_t kStripesInstalledAtOnce = 32;

// The header area of the active members, read as one.
class HeaderScan {
 public:
  explicit HeaderScan(Store& store) : store_(store) {}

  // The page of `commit` at `position` from any member, or nothing. Positions must not go back.
  Task<Buffer> page(uint64_t position, uint64_t commit) {
    if (position >= store_.keeper.log_areas().header_blocks) co_return Buffer();
    if (chunks_.empty() || position >= start_ + kPagesAtOnce) co_await read_from(position);
    Buffer found;
    for (const Chunk& chunk : chunks_) {
      if (commit_at(chunk, position) != commit) continue;
      if (found.empty()) found = Buffer::copy_of(block_at(chunk.blocks, position - start_).span());
      last_held_[chunk.member] = commit;
    }
    co_return found;
  }

  Task<bool> commit_follows(uint64_t position, uint64_t commit) {
    const uint64_t end = store_.keeper.log_areas().header_blocks;
    if (position >= end) co_return false;
    co_await read_from(position);
    for (const Chunk& chunk : chunks_) {
      for (uint64_t at = position; at < std::min(end, position + kPagesAtOnce); ++at) {
        const auto number = commit_at(chunk, at);
        if (number && *number > commit && *number - commit <= end) co_return true;
      }
    }
    co_return false;
  }

  // The last commit of which the member has a page.
  uint64_t last_held(MemberId member) const {
    const auto found = last_held_.find(member);
    return found == last_held_.end() ? store_.manifest.checkpoint.commit : found->second;
  }

 private:
  struct Chunk {
    MemberId member;
    Buffer blocks;
  };

  std::optional<uint64_t> commit_at(const Chunk& chunk, uint64_t position) const {
    return commit_of_page(block_at(chunk.blocks, position - start_), store_.context.array(),
                          store_.manifest.checkpoint.log_id, position);
  }

  Task<> read_chunk(DriveRef drive, unsigned copy, size_t index) {
    const LogAreas areas = store_.keeper.log_areas();
    chunks_[index].blocks =
        co_await read_leniently(store_.context.runtime, drive, areas.header_start(copy) + start_,
                                std::min(kPagesAtOnce, areas.header_blocks - start_));
  }

  Task<> read_from(uint64_t position) {
    start_ = position;
    chunks_.clear();
    TaskGroup reads(store_.context.runtime);
    for (const unsigned copy : {0U, 1U}) {
      for (const MemberRef& member : store_.roster.members()) {
        if (!member->online()) continue;
        chunks_.push_back({member->id, {}});
        reads.start(read_chunk(member->drive, copy, chunks_.size() - 1));
      }
    }
    co_await reads.join();
  }

  Store& store_;
  uint64_t start_ = 0;
  std::vector<Chunk> chunks_;
  std::map<MemberId, uint64_t> last_held_;
};

Task<> install(Store& store, ReplayedStripe& stripe, Replayed& replayed, Status& outcome) {
  LeafRef leaf = co_await store.map.leaf(stripe.number());
  if (!leaf) {
    leaf = store.map.give_up_leaf(stripe.number());
    replayed.map_damaged = true;
  }
  store.map.set(leaf, stripe.number(), stripe.entry());
  Status status = co_await stripe.install_table(store);
  if (!status) outcome = std::move(status);
}

Task<Buffers> read_header(HeaderScan& scan, uint64_t position, uint64_t commit) {
  Buffers pages;
  do {
    const Buffer page = co_await scan.page(position + pages.size(), commit);
    if (page.empty()) co_return Buffers();
    pages.push_back(page);
  } while (pages.size() < record_pages(pages[0]));
  co_return pages;
}

}  // namespace

Task<Result<Replayed>> replay_log(Store& store) {
  HeaderScan scan(store);
  Replayed replayed;
  std::map<uint64_t, ReplayedStripe> stripes;
  uint64_t last = store.manifest.checkpoint.commit;
  uint64_t position = 0;
  for (;; ++last) {
    Buffers pages = co_await read_header(scan, position, last + 1);
    if (pages.empty()) break;
    auto commit = decode_commit(store.context.geometry(), pages, store.manifest.format());
    if (!commit || commit->number != last + 1) {
      replayed.broken = true;
      break;
    }
    for (const GroupRecord& group : commit->groups) store.space.load_group(group);
    for (StripeChange& change : commit->changes) {
      ReplayedStripe& stripe = stripes[change.stripe];
      stripe.apply(commit->number, std::move(change));
    }
    replayed.last_position = std::exchange(position, position + pages.size());
    replayed.last_header = std::move(pages);
  }
  if (!replayed.broken) replayed.broken = co_await scan.commit_follows(position, last + 1);
  store.journal.resume(last, position);
  for (const MemberRef& member : store.roster.members()) {
    // A power cut may keep the last header from a member, but not the one before it.
    if (member->online() && scan.last_held(member->id) + 1 < last) {
      member->add_gap(Gap::after(store.manifest.checkpoint.commit, true));
    }
  }
  Status status;
  TaskGroup installs(store.context.runtime);
  for (auto& [number, stripe] : stripes) {
    installs.start(install(store, stripe, replayed, status));
    co_await installs.join(kStripesInstalledAtOnce);
  }
  co_await installs.join();
  if (!status) co_return status.error();
  co_return replayed;
}

}  // namespace nmraid
