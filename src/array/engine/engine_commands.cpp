#include "array/pool/assembly/upgrade.h"
#include "array/engine/array_engine.h"
#include "array/pool/jobs/locator.h"
#include "array/pool/jobs/member_commands.h"
#include "array/pool/jobs/shape_commands.h"
#include "array/pool/jobs/scrub.h"

namespace nmraid {

Task<Result<ArrayEngine::Command>> ArrayEngine::begin_command() {
  for (;;) {
    // Commands are how an admin helps the writes that wait, so those must not keep them out.
    const Status status = co_await holder_.wait_until_writable();
    if (!status) co_return status.error();
    Semaphore::Permit turn = co_await jobs_->turn();
    if (holder_.store->writable() && !holder_.stopping)
      co_return Command{holder_.store, std::move(turn)};
  }
}

Task<Result<ArrayEngine::Command>> ArrayEngine::begin_sizing_command() {
  auto command = co_await begin_command();
  if (!command) co_return command;
  const bool grown = co_await nmraid::use_grown_members(*command->store);
  if (!grown) co_return command;
  const Status saved = co_await command->store->journal.save();
  if (!saved) co_return saved.error();
  co_return command;
}

Task<Result<AddReport>> ArrayEngine::add_to_stalled(DriveRef drive, AddOptions options) {
  const StoreRef store = holder_.store;
  const auto survey = co_await survey_drive(holder_.runtime, drive);
  MemberRef member;
  if (survey && survey->label.array == store->context.array()) {
    member = store->roster.find(survey->label.member);
  }
  if (const Status expected = check_expected(*drive, member, options); !expected) {
    drive->close();
    co_return expected.error();
  }
  if (!member || options_.read_only ||
      (options.returning_only && member->presence == Presence::ejected)) {
    drive->close();
    co_return nmraid::fail(
        store->problem().code,
        "until it takes writes again, the array accepts only its own members: {}",
        store->problem().message);
  }
  if (holder_.store->writable()) {
    drive->close();
    co_return nmraid::fail(Errc::busy, "the array has just resumed; repeat the command");
  }
  const bool resumed = co_await supervisor_.offer(drive, member->uuid);
  if (!resumed) {
    log_warning("{} is back, and is not enough: {}", member->title(),
                holder_.store->condition.reason());
  } else if (const MemberRef now = holder_.store->roster.find(member->uuid); !now || !now->drive) {
    co_return nmraid::fail(Errc::busy, "the array has resumed without it; repeat the command");
  }
  co_return AddReport{member->id, AddReport::Role::returned};
}

Task<Result<AddReport>> ArrayEngine::add(Candidate candidate, AddOptions options) {
  const DriveRef drive = make_drive(std::move(candidate));
  if (holder_.store->stopped() && !holder_.stopping)
    co_return co_await add_to_stalled(drive, options);
  const auto command = co_await begin_command();
  Result<AddReport> report = AddReport();
  if (command) {
    report = co_await add_member(*command->store, drive, options);
    if (report) jobs_->wake();
  } else {
    report = command.error();
  }
  close_unused(*holder_.store, {drive});
  co_return report;
}

Task<Status> ArrayEngine::replace(MemberKey old_member, Candidate candidate, bool force) {
  const DriveRef drive = make_drive(std::move(candidate));
  const Dismissal dismissal(*holder_.store, old_member);
  const auto command = co_await begin_command();
  Status status;
  if (command) {
    status = co_await replace_member(*command->store, old_member, drive, force);
    if (status) jobs_->wake();
  } else {
    status = command.error();
  }
  close_unused(*holder_.store, {drive});
  co_return status;
}

Task<Status> ArrayEngine::fail(MemberKey member, bool give_up) {
  const Dismissal dismissal(*holder_.store, member);
  const auto command = co_await begin_command();
  if (command) co_return co_await fail_member(*command->store, member, give_up);
  // Another full member holds up the manifest, and the admin must get to fail that one too.
  const MemberRef dropped = dismissal.dropped();
  if (!dropped || give_up || command.error().code != Errc::no_space) co_return command.error();
  dropped->presence = Presence::ejected;
  co_return Status();
}

Task<Status> ArrayEngine::remove(MemberKey member, bool give_up) {
  const Dismissal dismissal(*holder_.store, member);
  const auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const Status status = co_await remove_member(*command->store, member, give_up);
  if (status) jobs_->wake();
  co_return status;
}

Task<Status> ArrayEngine::clear_errors(std::optional<MemberKey> member) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await clear_member_errors(*command->store, member);
}

Task<> ArrayEngine::probe_member(MemberKey key) {
  const Result<MemberRef> member = member_for(*holder_.store, key);
  if (!member || !(*member)->drive) co_return;
  const DriveRef drive = (*member)->drive;
  co_await read_leniently(holder_.runtime, drive, drive->device().size() / kBlockSize - 1, 1);
  // After a read that fails, the drive decides whether it is gone.
  while (drive->is_open() && drive->running_probe() != 0) {
    co_await sleep_for(holder_.runtime, std::chrono::milliseconds(10));
  }
}

void ArrayEngine::member_gone(MemberId id, std::string reason) {
  const MemberRef member = holder_.store->roster.find(id);
  if (member && member->drive) holder_.store->roster.drop(*member, Presence::missing, reason);
}

Task<Status> ArrayEngine::use_grown_members() {
  const auto command = co_await begin_sizing_command();
  co_return command ? Status() : command.error();
}

Task<Status> ArrayEngine::upgrade() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  Store& store = *command->store;
  const auto lock = co_await store.journal.lock();
  if (store.manifest.format() < kNewestFormat) co_await upgrade_store(store, lock);
  co_return store.outcome();
}

Task<Status> ArrayEngine::rebuild() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  jobs_->wake();
  co_return co_await restore_redundancy(*command->store);
}

Task<Status> ArrayEngine::scrub(bool dry_run) {
  const Status drained = co_await write_back_->drain();
  if (!drained && drained.error().code != Errc::refused) co_return drained;
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  const JobsRecord& jobs = command->store->manifest.jobs;
  if (jobs.scrubbing && jobs.dry_run != dry_run) {
    co_return nmraid::fail(Errc::busy, "a scrub that {} is running; wait for it, or cancel it",
                           jobs.dry_run ? "repairs nothing" : "repairs");
  }
  if (jobs.scrubbing) co_return Status();
  Scrub::begin(*command->store, dry_run);
  jobs_->wake();
  co_return co_await command->store->journal.save();
}

Task<Result<ReshapeReport>> ArrayEngine::reshape(ShapeChange change, bool dry_run) {
  auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const Result<Shape> shape = change(command->store->manifest.shape);
  if (!shape) co_return shape.error();
  auto report = co_await reshape_array(*command->store, *shape, dry_run);
  if (!report || dry_run) co_return report;
  jobs_->wake();
  if (shape->kind != CodeKind::rw) co_return report;
  // A block that the intent log has promised would be logged again, in plain, with its next
  // contents.
  command->turn.release();
  Status status = co_await write_back_->drain();
  const StoreRef store = holder_.store;
  store->intents.request_renewal();
  if (status) status = co_await store->journal.save();
  if (!status) co_return status.error();
  co_return report;
}

Task<Status> ArrayEngine::resize(std::optional<uint64_t> size, bool force, ShrinkCheck check) {
  const auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const Status status = co_await resize_volume(*command->store, *volume_, size, force, check);
  if (status) jobs_->wake();
  co_return status;
}

Task<Status> ArrayEngine::pause_jobs(bool paused) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await jobs_->pause(paused);
}

Task<Status> ArrayEngine::cancel_job() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await jobs_->cancel();
}

Task<Status> ArrayEngine::limit_jobs(uint64_t rate) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  command->store->keeper.limit_jobs(rate);
  jobs_->rate_changed();
  co_return co_await command->store->journal.save();
}

Task<Result<std::vector<RowBlock>>> ArrayEngine::locate(uint64_t volume_offset) {
  if (holder_.ready()) {
    const uint64_t stripe = volume_offset / holder_.store->context.geometry().stripe_size();
    Status status = co_await write_back_->drain(stripe, stripe + 1);
    const StoreRef store = holder_.store;
    if (!status && status.error().code == Errc::refused) status = {};
    if (status && !store->journal.empty()) status = co_await store->journal.checkpoint();
    if (!status) co_return status.error();
  }
  const StoreRef store = holder_.store;
  co_return co_await locate_row(*store, volume_offset);
}

Task<Result<MemberPlace>> ArrayEngine::locate_on_member(MemberId member, uint64_t offset) {
  const StoreRef store = holder_.store;
  co_return co_await locate_place(*store, member, offset);
}

}  // namespace nmraid
