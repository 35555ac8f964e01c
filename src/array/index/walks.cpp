#include "array/index/walks.h"

#include "array/index/indexed_writes.h"
#include "array/index/mark_sweep.h"
#include "array/index/pack_compaction.h"
#include "base/log.h"

// One walk runs at a time. It records no progress: each is safe to repeat, and begins again after a
// halt, a restart or a lack of room.
//
// Invariant: before a base or a stripe number goes, no older write for it is left in the cache or
// in the intent log.

namespace nmraid {

namespace {

constexpr size_t kStripesOfAFillStep = 64;
constexpr Duration kLongestSetback = std::chrono::seconds(15);
constexpr Duration kPauseOfABlockedWalk = std::chrono::seconds(1);

class Walk {
 public:
  Walk(VolumeTable& table, StateRef volume)
      : table_(table), set_(table.set()), volume_(std::move(volume)) {}

  // Does the volume's next piece of work. What frees room comes first.
  Task<Status> next() {
    const VolumeRecord& record = volume_->record;
    if (volume_->indexed() && !volume_->needs_index()) return drop_index();
    if (!record.trash.empty()) return empty_trash();
    if (!volume_->to_clear.empty()) return clear_mark(*volume_->to_clear.begin());
    if (!volume_->indexed()) return release_homes();
    for (const BaseRecord& base : record.bases) {
      if (volume_->is_overtaken(base)) return abandon_rollback(base.era);
    }
    for (const BaseRecord& base : record.bases) {
      if (!volume_->is_rollback(base)) continue;
      return volume_->shares_kept_blocks() ? finish_rollback(base) : finish_all_rollbacks();
    }
    return flatten();
  }

 private:
  // Edits the volume's record, while nobody changes its index or its homes.
  Task<Status> edit(std::function<Status(VolumeRecord&)> change) {
    const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
    const VolumeSet::Editor editor = [&](CatalogEdit& edit) {
      return change(edit.volumes.emplace_back(volume_->record));
    };
    co_return co_await set_->edit(editor);
  }

  Task<Status> drop_index() {
    return edit([this](VolumeRecord& record) -> Status {
      if (volume_->needs_index() || table_.marking(record.id))
        return fail(Errc::busy, "it is getting a snapshot");
      record.trash.insert(record.trash.end(), record.keep.begin(), record.keep.end());
      record.keep.clear();
      record.bases.clear();
      record.flattening = false;
      return {};
    });
  }

  Task<Status> discard(StripeRuns runs) {
    const Cache::StripeNews unheard = [](uint64_t) {};
    for (const StripeRun run : runs) {
      if (Status status = co_await table_.cache().discard(run.first, run.end(), unheard); !status)
        co_return status;
    }
    co_return Status();
  }

  Task<Status> empty_trash() {
    if (Status status = co_await discard(volume_->record.trash); !status) co_return status;
    const std::function<Status(VolumeRecord&)> emptied = [](VolumeRecord& record) {
      record.trash.clear();
      return Status();
    };
    co_return co_await edit(emptied);
  }

  // Those of a destroyed volume, or those past a volume's end.
  Task<Status> release_homes() {
    const uint64_t resizes = volume_->resizes;
    const bool destroyed = volume_->destroyed();
    uint64_t left = destroyed ? 0 : divide_up(volume_->record.size, set_->geometry().stripe_size());
    StripeRuns stay;
    StripeRuns go;
    for (const StripeRun run : volume_->record.homes) {
      const uint64_t count = std::min(left, run.count);
      if (count > 0) stay.push_back({run.first, count});
      if (count < run.count) go.push_back({run.first + count, run.count - count});
      left -= count;
    }
    Status status;
    if (destroyed) status = co_await discard(go);
    if (status) status = co_await table_.cache().settle(go);
    if (!status) co_return status;
    const VolumeSet::Editor editor = [&](CatalogEdit& edit) -> Status {
      // It may have grown meanwhile, or got a snapshot.
      if (volume_->resizes != resizes || volume_->indexed() || volume_->destroyed() != destroyed)
        return {};
      if (destroyed) {
        edit.removed.emplace_back(volume_->record.id, 0);
        return {};
      }
      VolumeRecord& record = edit.volumes.emplace_back(volume_->record);
      record.homes = stay;
      record.span = record.size;
      return {};
    };
    co_return co_await set_->edit(editor);
  }

  Task<Status> clear_mark(Era era) {
    MarkSweep sweep(set_, volume_, era);
    const bool keeps = volume_->marks.at(era).keeps;
    const bool goes = !volume_->live_marks.contains(era);
    const bool indexed = volume_->indexed();
    Status status;
    if (indexed && keeps) status = co_await sweep.drop_kept();
    if (status && indexed && keeps) status = co_await sweep.repack();
    if (status && indexed && goes) status = co_await sweep.merge_changes();
    if (!status) co_return status;
    const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
    const VolumeSet::Editor editor = [&](CatalogEdit& edit) {
      if (goes) {
        remove_marks(edit, era);
      } else {
        edit.marks.emplace_back(volume_->marks.at(era)).keeps = false;
      }
      return Status();
    };
    co_return co_await set_->edit(editor);
  }

  void remove_marks(CatalogEdit& edit, Era era) const {
    const uint32_t id = volume_->record.id;
    const auto mark = volume_->marks.find(era);
    edit.removed.emplace_back(id, era);
    if (volume_->indexed()) {
      if (mark->second.all_changed && mark != volume_->marks.begin())
        edit.marks.emplace_back(std::prev(mark)->second).all_changed = true;
      return;
    }
    // With no index, the next ones on its page go along.
    const CatalogPages& catalog = set_->catalog();
    for (auto next = std::next(mark);
         next != volume_->marks.end() &&
         catalog.page_of({id, next->first}) == catalog.page_of({id, era});
         ++next) {
      edit.removed.emplace_back(id, next->first);
    }
  }

  // What it has filled in counts like any writes, which the next rollback undoes.
  Task<Status> abandon_rollback(Era era) {
    const StripeRuns homes = volume_->record.homes;
    if (Status settled = co_await table_.cache().settle(homes); !settled) co_return settled;
    const std::function<Status(VolumeRecord&)> removed = [&](VolumeRecord& record) {
      std::erase_if(record.bases, [&](const BaseRecord& base) { return base.era == era; });
      return Status();
    };
    co_return co_await edit(removed);
  }

  // With the rollbacks before it.
  Task<Status> remove_base(Era era) {
    const std::function<Status(VolumeRecord&)> removed = [&](VolumeRecord& record) {
      if (!volume_->is_rollback(record.bases.front()) && record.bases.front().era == era)
        record.flattening = false;
      std::erase_if(record.bases, [&](const BaseRecord& base) {
        return base.era == era || (base.era < era && volume_->is_rollback(base));
      });
      return Status();
    };
    Status status = co_await edit(removed);
    bool more = true;
    const std::function<Task<Result<Attempt>>()> attempt = [&] { return forget_fills(more); };
    while (status && more && !set_->stopping()) status = co_await set_->commit(attempt);
    co_return status;
  }

  // What is left of these records does no harm. One step changes two leaves at most.
  Task<Result<Attempt>> forget_fills(bool& more) {
    const auto lock = co_await volume_->lock.acquire(VolumeState::kWholeLock);
    std::set<uint64_t> unreadable;
    IndexDraft draft(*set_, *volume_, unreadable);
    co_await draft.open();
    more = volume_->record.bases.empty() && !volume_->live_marks.empty();
    for (size_t count = 0; more && count < IndexPage::kMaxEntries / 2; ++count) {
      const IndexReader::Found found =
          co_await draft.seek(IndexKey::filled(0), IndexKey::end_of(IndexKey::Kind::filled));
      more = found.record();
      if (more) co_await draft.erase(found.key);
    }
    const Attempt attempt = co_await draft.commit(nullptr);
    co_return attempt;
  }

  // Adds the stripes of the next `changed` records before `end`. False when there are no more.
  Task<Result<bool>> next_changed(IndexKey& cursor, IndexKey end, std::set<uint64_t>& stripes) {
    const auto shared = co_await volume_->lock.acquire();
    std::set<uint64_t> unreadable;
    IndexReader index(*set_, *volume_, unreadable);
    co_await index.open();
    while (stripes.size() < kStripesOfAFillStep) {
      const IndexReader::Found found = co_await index.seek(cursor, end);
      if (found.unknown()) co_return fail(Errc::io, "a part of its index is lost");
      if (!found.record()) co_return false;
      for (uint64_t bit = 0; bit < IndexKey::kChunkBlocks; ++bit) {
        if ((found.value >> bit & 1) != 0)
          stripes.insert((found.key.second() * IndexKey::kChunkBlocks + bit) /
                         set_->stripe_blocks());
      }
      cursor = found.key.next();
    }
    co_return true;
  }

  // A stripe whose `filled` record is lost would read its home once the base has gone.
  Status check_index() const {
    if (!volume_->head || !volume_->head->lost_pages) return {};
    return fail(Errc::io, "a part of its index is lost");
  }

  // Fills bases up to `through` into the stripes that have changed since `since`.
  Task<Status> fill_changed(Era since, Era through, uint64_t* passed) {
    const StripeRuns homes = volume_->record.homes;
    Status status = check_index();
    if (status) status = co_await table_.cache().settle(homes);
    const IndexedWrites writes(set_, volume_);
    IndexKey cursor = IndexKey::changed(since, 0);
    for (bool more = true; status && more;) {
      std::set<uint64_t> stripes;
      const Result<bool> listed =
          co_await next_changed(cursor, IndexKey::changed(through, 0), stripes);
      if (!listed) co_return listed.error();
      more = *listed;
      std::vector<uint64_t> batch(stripes.begin(), stripes.end());
      status = co_await writes.fill(std::move(batch), through, passed);
    }
    co_return status ? check_index() : status;
  }

  Task<Status> finish_rollback(BaseRecord base) {
    const Status status = co_await fill_changed(base.snapshot, base.era, nullptr);
    if (!status) co_return status;
    co_return co_await remove_base(base.era);
  }

  // The admin has nothing left to destroy, so these must end on a full array too. What has gone
  // home need not be kept as well, and makes room for the rest.
  Task<Status> finish_all_rollbacks() {
    const std::set<Era> sources = volume_->snapshots;
    const Era last = volume_->record.bases.back().era;
    const uint64_t keep = volume_->account.keep;
    uint64_t passed = 0;
    Status status = co_await fill_changed(*sources.begin(), last, &passed);
    if (status && passed == 0) co_return co_await remove_base(last);
    for (const Era source : sources) {
      Era last_reader = 0;
      for (const BaseRecord& base : volume_->record.bases) {
        if (volume_->is_rollback(base) && base.snapshot <= source) last_reader = base.era;
      }
      MarkSweep sweep(set_, volume_, source);
      if (status) status = co_await sweep.drop_filled(last_reader);
    }
    if (status && volume_->account.keep >= keep) status = co_await compact_packs(set_, volume_);
    if (status) status = fail(Errc::no_space, "the array has no room to finish its rollback");
    co_return status;
  }

  Task<Status> flatten() {
    const BaseRecord base = volume_->record.bases.front();
    const IndexedWrites writes(set_, volume_);
    std::set<uint64_t> unreadable;
    ViewReader reader(*set_, unreadable);
    const View origin{set_->find(base.volume), base.snapshot};
    const uint64_t end = stripes_in(volume_->record.homes);
    Status status = check_index();
    for (uint64_t stripe = 0; status && stripe < end;) {
      std::vector<uint64_t> batch;
      for (; stripe < end && batch.size() < kStripesOfAFillStep; ++stripe) {
        stripe = co_await reader.next_data(origin, stripe, end);
        if (stripe < end) batch.push_back(stripe);
      }
      status = co_await writes.fill(std::move(batch), base.era, nullptr);
    }
    if (status) status = check_index();
    if (status) status = co_await remove_base(base.era);
    co_return status;
  }

  VolumeTable& table_;
  SetRef set_;
  StateRef volume_;
};

// A walk that lacks room reads much in vain, so it waits for a reason to try again.
struct Setback {
  bool lasts(const SetRef& now) const {
    return set.lock() == now && now->changes() == changes && now->runtime().now() < until;
  }

  std::string message;
  std::weak_ptr<VolumeSet> set{};
  uint64_t changes = 0;
  Duration until{};
};

}  // namespace

Task<> run_walks(VolumeTable& table) {
  Pool& pool = table.pool();
  std::map<uint32_t, Setback> setbacks;
  while (!pool.stopping()) {
    const SetRef set = table.set();
    if (!set->session().commits() || set->unfinished().empty()) {
      co_await pool.wait_for_news();
      continue;
    }
    bool progress = false;
    for (const uint32_t id : std::set(set->unfinished())) {
      if (set != table.set() || pool.stopping() || !set->unfinished().contains(id)) continue;
      if (setbacks.contains(id) && setbacks.at(id).lasts(set)) continue;
      const StateRef volume = set->find(id);
      const uint64_t changes = set->changes();
      Walk walk(table, volume);
      const Status status = co_await walk.next();
      progress = progress || status;
      const bool passes = status || set->session().stopped() || pool.stopping() ||
                          status.error().code == Errc::busy;
      if (passes) {
        setbacks.erase(id);
        continue;
      }
      const Setback setback{status.error().message, set, changes,
                            pool.runtime().now() + kLongestSetback};
      if (std::exchange(setbacks[id], setback).message != setback.message) {
        log_warning("the background work on {} waits: {}",
                    volume->destroyed() ? "a destroyed volume" : set->title(volume->record.name),
                    setback.message);
      }
    }
    if (!progress) co_await pool.pause(kPauseOfABlockedWalk);
    co_await yield(pool.runtime());
  }
}

}  // namespace nmraid
