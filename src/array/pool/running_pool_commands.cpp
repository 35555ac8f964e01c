// A command waits for a writable store, and then for its turn between the steps of jobs.
//
// Invariant: commands that change the members or the jobs run one at a time.

#include "array/pool/assembly/upgrade.h"
#include "array/pool/running_pool.h"

namespace nmraid {

Task<Result<RunningPool::Command>> RunningPool::begin_command() {
  for (;;) {
    // Commands are how an admin helps the writes that wait, so those must not keep them out.
    const Status status = co_await wait_until_writable();
    if (!status) co_return status.error();
    Semaphore::Permit turn = co_await jobs_.turn();
    if (!store()->writable() || stopping_) continue;
    co_return Command{store(), std::move(turn),
                      std::make_unique<WritePressure::JobStep>(store()->pressure)};
  }
}

Task<Result<RunningPool::Command>> RunningPool::begin_sizing_command() {
  auto command = co_await begin_command();
  if (!command) co_return command;
  const bool grown = co_await command->store->member_commands.use_grown_members();
  if (!grown) co_return command;
  const Status saved = co_await command->store->journal.save();
  if (!saved) co_return saved.error();
  co_return command;
}

Task<Result<AddReport>> RunningPool::add_to_stalled(DriveRef drive, AddOptions options) {
  const StoreRef store = this->store();
  const auto survey = co_await survey_drive(runtime_, drive);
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
  if (this->store()->writable()) {
    drive->close();
    co_return nmraid::fail(Errc::busy, "the array has just resumed; repeat the command");
  }
  const bool resumed = co_await supervisor_.offer(drive, member->uuid);
  if (!resumed) {
    log_warning("{} is back, and is not enough: {}", member->title(),
                this->store()->condition.reason());
  } else if (const MemberRef now = this->store()->roster.find(member->uuid); !now || !now->drive) {
    co_return nmraid::fail(Errc::busy, "the array has resumed without it; repeat the command");
  }
  co_return AddReport{member->id, AddReport::Role::returned};
}

Task<Result<AddReport>> RunningPool::add(Candidate candidate, AddOptions options) {
  const DriveRef drive = make_drive(std::move(candidate));
  if (store()->stopped() && !stopping_) co_return co_await add_to_stalled(drive, options);
  const auto command = co_await begin_command();
  Result<AddReport> report = AddReport();
  if (command) {
    report = co_await command->store->member_commands.add_member(drive, options);
    if (report) jobs_.wake();
  } else {
    report = command.error();
  }
  close_unused(*store(), {drive});
  co_return report;
}

void RunningPool::begin_to_take_out(Store& store, const Dismissal& dismissal) {
  const MemberRef& member = dismissal.member();
  if (member && store.roster.find(member->uuid) == member) store.drop_if_alone_full(*member);
  jobs_.wake();
}

Task<Status> RunningPool::replace(MemberKey old_member, Candidate candidate, bool force) {
  const DriveRef drive = make_drive(std::move(candidate));
  const Dismissal dismissal(store()->member_commands.member_for(old_member));
  store()->drop_stuck_members_on_their_way_out();
  const auto command = co_await begin_command();
  Status status;
  if (command) {
    status = co_await command->store->member_commands.replace_member(old_member, drive, force);
    if (status) begin_to_take_out(*command->store, dismissal);
  } else {
    status = command.error();
  }
  close_unused(*store(), {drive});
  co_return status;
}

Task<Status> RunningPool::fail(MemberKey member, bool give_up) {
  const Dismissal dismissal(store()->member_commands.member_for(member));
  store()->drop_stuck_members_on_their_way_out();
  const auto command = co_await begin_command();
  if (command) co_return co_await command->store->member_commands.fail_member(member, give_up);
  // Another full member holds up the manifest, and the admin must get to fail that one too.
  const MemberRef dropped = dismissal.dropped();
  if (!dropped || give_up || command.error().code != Errc::no_space) co_return command.error();
  dropped->presence = Presence::ejected;
  co_return Status();
}

Task<Status> RunningPool::remove(MemberKey member, bool give_up) {
  const Dismissal dismissal(store()->member_commands.member_for(member));
  store()->drop_stuck_members_on_their_way_out();
  const auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const Status status = co_await command->store->member_commands.remove_member(member, give_up);
  if (status) begin_to_take_out(*command->store, dismissal);
  co_return status;
}

Task<Status> RunningPool::clear_errors(std::optional<MemberKey> member) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await command->store->member_commands.clear_member_errors(member);
}

Task<> RunningPool::probe_member(MemberKey key) {
  const Result<MemberRef> member = store()->member_commands.member_for(key);
  if (!member || !(*member)->drive) co_return;
  const DriveRef drive = (*member)->drive;
  co_await read_leniently(runtime_, drive, drive->device().size() / kBlockSize - 1, 1);
  // After a read that fails, the drive decides whether it is gone.
  while (drive->is_open() && drive->running_probe() != 0) {
    co_await sleep_for(runtime_, std::chrono::milliseconds(10));
  }
}

void RunningPool::member_gone(MemberId id, std::string reason) {
  const MemberRef member = store()->roster.find(id);
  if (member && member->drive) store()->roster.drop(*member, Presence::missing, reason);
}

Task<Status> RunningPool::use_grown_members() {
  const auto command = co_await begin_sizing_command();
  co_return command ? Status() : command.error();
}

Task<Status> RunningPool::upgrade(uint32_t format) {
  if (format < kFirstFormat || format > kNewestFormat) {
    co_return nmraid::fail(Errc::invalid, "there is no format {}; the newest is {}", format,
                           kNewestFormat);
  }
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  const StoreRef store = command->store;
  const auto lock = co_await store->journal.lock();
  if (store->manifest.format() < format) co_await upgrade_store(*store, format, lock);
  co_return store->condition.outcome();
}

Task<Status> RunningPool::rebuild() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  jobs_.wake();
  co_return co_await command->store->member_commands.restore_redundancy();
}

Task<Status> RunningPool::scrub(bool dry_run) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  const JobsRecord& jobs = command->store->manifest.jobs;
  if (jobs.scrubbing && jobs.dry_run != dry_run) {
    co_return nmraid::fail(Errc::busy, "a scrub that {} is running; wait for it, or cancel it",
                           jobs.dry_run ? "repairs nothing" : "repairs");
  }
  if (jobs.scrubbing) co_return Status();
  jobs_.wake();
  co_return co_await command->store->journal.apply(edit::BeginScrub{dry_run});
}

Task<Result<ReshapeReport>> RunningPool::reshape(ShapeChange change, bool dry_run) {
  auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const Result<Shape> shape = change(command->store->manifest.shape);
  if (!shape) co_return shape.error();
  auto report = co_await command->store->shape_commands.reshape_array(*shape, dry_run);
  if (report && !dry_run) jobs_.wake();
  co_return report;
}

Task<Result<unsigned>> RunningPool::set_log_parity(uint32_t parity, bool dry_run) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await command->store->log_commands.set_log_parity(parity, dry_run);
}

Task<Status> RunningPool::find_room(std::optional<uint64_t> length, TakeRoom take) {
  const auto command = co_await begin_sizing_command();
  if (!command) co_return command.error();
  const ShapeCommands& shapes = command->store->shape_commands;
  const Result<uint64_t> planned = shapes.plan_resize(length);
  if (!planned) co_return planned.error();
  const bool later = shapes.needs_move(*planned);
  if (!later) command->store->pressure.job_waits_for_writes();
  Task<Status> change =
      later ? command->store->journal.apply(edit::WantRoom{*planned}) : take(*planned);
  const Status status = co_await change;
  if (status) jobs_.wake();
  co_return status;
}

Task<Status> RunningPool::pause_jobs(bool paused) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await jobs_.pause(paused);
}

Task<Status> RunningPool::cancel_job() {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  co_return co_await jobs_.cancel();
}

Task<Status> RunningPool::limit_jobs(uint64_t rate) {
  const auto command = co_await begin_command();
  if (!command) co_return command.error();
  jobs_.rate_changed();
  co_return co_await command->store->journal.apply(edit::LimitJobs{rate});
}

Task<Result<std::vector<RowBlock>>> RunningPool::locate(uint64_t address) {
  if (const StoreRef before = store(); ready() && !before->journal.empty()) {
    const Status status = co_await before->journal.checkpoint();
    if (!status) co_return status.error();
  }
  const StoreRef now = store();
  co_return co_await now->locator.locate_row(address);
}

Task<Result<MemberPlace>> RunningPool::locate_on_member(MemberId member, uint64_t offset) {
  const StoreRef store = this->store();
  co_return co_await store->locator.locate_place(member, offset);
}

}  // namespace nmraid
