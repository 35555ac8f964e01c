// Starting: load the pool, take over the last daemon's write cache or begin a new one, and start
// the pool, which has the cache take the intent log in.
//
// Stopping: send home what a few seconds allow, flush the rest to the intent log, and stop the
// pool.
//
// Invariant: a command that looks at the map first drains the writes that concern it.

#include "array/engine/array_engine.h"
#include "array/index/walks.h"

namespace nmraid {

namespace {

constexpr Duration kLongestDrainAtAStop = std::chrono::seconds(4);

}  // namespace

Task<Status> ArrayEngine::open(std::vector<Candidate> candidates) {
  const Status loaded = co_await pool_.load(std::move(candidates));
  if (!loaded) co_return loaded;
  table_.use(cache_.emplace(pool_, cache_memory_, table_, backlog_options_));
  table_.meet();
  volumes_.emplace(table_, std::bind_front(&ArrayEngine::resize_alone, this));
  background_.start(cache_->run());
  background_.start(run_walks(table_));
  background_.start(trace_losses(table_));
  co_await pool_.start(background_);
  co_return Status();
}

// The cache takes over only the blocks that the catalog has a place for.
void ArrayEngine::meet(Session& session) {
  table_.meet();
  cache_->recovery().meet(session);
  table_.set()->recount_claims();
}

Task<> ArrayEngine::take_in(SessionRef session) {
  volumes_->end_doubts();
  co_await cache_->recovery().take_in(std::move(session));
  table_.set()->recount_claims();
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
  // After a stop that succeeds, the write cache is dropped and the log members may be taken away.
  if (status && cache_->depends_on_log_members())
    status = nmraid::fail(Errc::io, "the latest writes could not be moved off the log members");
  co_await volumes_->join();
  co_return status;
}

Task<> ArrayEngine::abandon() {
  co_await pool_.abandon(background_);
  co_await volumes_->join();
}

ArrayStatus ArrayEngine::status() const {
  ArrayStatus status = pool_.status();
  cache_->describe(status);
  volumes_->describe(status);
  return status;
}

Task<Status> ArrayEngine::drain_unless_held(uint64_t first_stripe, uint64_t end_stripe) {
  const Status status = co_await cache_->drain(first_stripe, end_stripe);
  co_return !status && status.error().code == Errc::refused ? Status() : status;
}

// A backlog could take minutes to go home, and its stripes are checked like any others.
Task<Status> ArrayEngine::scrub(bool dry_run) {
  Status drained;
  if (pool_.session()->backlog().empty()) drained = co_await drain_unless_held(0, kAllStripes);
  if (!drained) co_return drained;
  co_return co_await pool_.scrub(dry_run);
}

Task<Result<ReshapeReport>> ArrayEngine::reshape(ShapeChange change, bool dry_run) {
  auto report = co_await pool_.reshape(std::move(change), dry_run);
  // The pool knows only the room of all volumes together.
  if (report && pool_.session()->has_catalog()) {
    report->max_size += volumes_->main().size() - report->size;
    report->size = volumes_->main().size();
  }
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
  if (pool_.session()->has_catalog()) {
    const Status grown = co_await pool_.use_grown_members();
    if (!grown) co_return grown;
  }
  co_return co_await volumes_->resize(std::string(kMainVolume), size, force, std::move(check));
}

Task<Status> ArrayEngine::resize_alone(std::optional<uint64_t> size, bool force,
                                       ShrinkCheck check) {
  return pool_.find_room(size, [this, force, check = std::move(check)](uint64_t length) {
    return volumes_->main().set_size(length, force, check);
  });
}

// Turns a pool address into an offset in its volume.
void ArrayEngine::name_owner(std::optional<uint64_t>& address, std::string& volume) const {
  if (!address) return;
  const uint64_t stripe_size = pool_.geometry().stripe_size();
  const StripeOwners::Owner owner = table_.set()->owners().find(*address / stripe_size);
  if (owner.volume != nullptr) volume = owner.volume->record.name;
  address = owner.index * stripe_size + *address % stripe_size;
  if (volume.empty() || owner.use != StripeOwners::Use::home) address.reset();
}

Task<Result<std::vector<RowBlock>>> ArrayEngine::locate(std::string volume, uint64_t offset) {
  const Result<VolumeInfo> info = volumes_->find(volume);
  if (!info) co_return info.error();
  if (offset >= info->size) {
    co_return nmraid::fail(Errc::invalid, "offset {} is past the volume's end at {}", offset,
                           info->size);
  }
  const uint64_t stripe_size = pool_.geometry().stripe_size();
  const uint64_t home =
      run_from(table_.set()->find(info->id)->record.homes, offset / stripe_size).first;
  if (pool_.ready()) {
    const Status drained = co_await drain_unless_held(home, home + 1);
    if (!drained) co_return drained.error();
  }
  Result<std::vector<RowBlock>> row =
      co_await pool_.locate(home * stripe_size + offset % stripe_size);
  if (!row) co_return row;
  for (RowBlock& block : *row) name_owner(block.volume_offset, volume);
  co_return row;
}

Task<Result<MemberPlace>> ArrayEngine::locate_on_member(MemberId member, uint64_t offset) {
  Result<MemberPlace> place = co_await pool_.locate_on_member(member, offset);
  if (place) name_owner(place->volume_offset, place->volume);
  co_return place;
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
