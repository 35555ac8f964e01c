// Starting: load the pool, take over the last daemon's write cache or begin a new one, and start
// the pool, which has the cache take the intent log in.
//
// Stopping: send home what a few seconds allow, flush the rest to the intent log, and stop the
// pool.
//
// Invariant: a command that looks at the map first drains the writes that concern it.

#include "array/engine/array_engine.h"

namespace nmraid {

namespace {

constexpr Duration kLongestDrainAtAStop = std::chrono::seconds(4);

}  // namespace

Task<Status> ArrayEngine::open(std::vector<Candidate> candidates) {
  const Status loaded = co_await pool_.load(std::move(candidates));
  if (!loaded) co_return loaded;
  cache_.emplace(pool_, cache_memory_);
  volume_.emplace(pool_, *cache_, 0);
  metered_.emplace(pool_.runtime(), *volume_);
  background_.start(cache_->run());
  co_await pool_.start(background_);
  co_return Status();
}

Task<Status> ArrayEngine::stop() {
  hurry(true);
  co_await cache_->drain_within(kLongestDrainAtAStop);
  co_return co_await hand_over();
}

Task<Status> ArrayEngine::hand_over() {
  hurry(true);
  cache_->wind_down();
  Status status = co_await cache_->flush();
  co_await pool_.stop(background_);
  if (status && !cache_->all_durable())
    status = nmraid::fail(Errc::io, "writes came in during the stop");
  co_await volume_->join();
  co_return status;
}

Task<> ArrayEngine::abandon() {
  co_await pool_.abandon(background_);
  co_await volume_->join();
}

ArrayStatus ArrayEngine::status() const {
  ArrayStatus status = pool_.status();
  cache_->describe(status);
  status.volume.traffic = metered_->traffic();
  return status;
}

Task<Status> ArrayEngine::drain_unless_held(uint64_t first_stripe, uint64_t end_stripe) {
  const Status status = co_await cache_->drain(first_stripe, end_stripe);
  co_return !status && status.error().code == Errc::refused ? Status() : status;
}

Task<Status> ArrayEngine::scrub(bool dry_run) {
  const Status drained = co_await drain_unless_held(0, kAllStripes);
  if (!drained) co_return drained;
  co_return co_await pool_.scrub(dry_run);
}

Task<Result<ReshapeReport>> ArrayEngine::reshape(ShapeChange change, bool dry_run) {
  auto report = co_await pool_.reshape(std::move(change), dry_run);
  if (!report || dry_run || report->shape.kind != CodeKind::rw) co_return report;
  // A block that the intent log keeps would go there again, in plain, with its next contents.
  Status status = co_await cache_->drain();
  const SessionRef session = pool_.session();
  session->intents().request_renewal();
  if (status) status = co_await session->save();
  if (!status) co_return status.error();
  co_return report;
}

Task<Status> ArrayEngine::resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) {
  return pool_.find_room(size, [this, force, check = std::move(check)](uint64_t length) {
    return volume_->set_size(length, force, check);
  });
}

Task<Result<std::vector<RowBlock>>> ArrayEngine::locate(std::string, uint64_t volume_offset) {
  if (volume_offset >= volume_->size()) {
    co_return nmraid::fail(Errc::invalid, "offset {} is past the volume's end at {}", volume_offset,
                           volume_->size());
  }
  if (pool_.ready()) {
    const uint64_t stripe = volume_offset / pool_.geometry().stripe_size();
    const Status drained = co_await drain_unless_held(stripe, stripe + 1);
    if (!drained) co_return drained.error();
  }
  co_return co_await pool_.locate(volume_offset);
}

Task<Result<std::unique_ptr<Engine>>> Engine::start(Runtime& runtime, DeviceOpener& opener,
                                                    ArrayOptions options,
                                                    std::vector<Candidate> candidates) {
  auto engine = std::make_unique<ArrayEngine>(runtime, opener, options);
  const Status status = co_await engine->open(std::move(candidates));
  if (!status) co_return status.error();
  co_return std::unique_ptr<Engine>(std::move(engine));
}

}  // namespace nmraid
