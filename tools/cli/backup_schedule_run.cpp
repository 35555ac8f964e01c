#include "tools/cli/backup_schedule_run.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <thread>

#include "base/checksum.h"
#include "format/wire.h"
#include "host/places.h"
#include "os/files.h"
#include "os/process.h"
#include "tools/cli/backup_links.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

constexpr std::chrono::minutes kLongestHook{5};

// Keeps the timer's run and an admin's from doing one step at the same time. The descriptor is not
// open if another run has the step.
Result<Fd> lock_step(const WholeName& volume, std::string_view step) {
  const std::string path =
      run_file(volume.array, fmt::format("{}@{}", step, volume.within.volume) + ".step");
  Fd file(open(path.c_str(), O_RDONLY | O_CREAT | O_CLOEXEC, 0600));
  if (!file) return errno_error(errno, "cannot open " + path);
  if (flock(file.get(), LOCK_EX | LOCK_NB) != 0) file.reset();
  return file;
}

Status leave_to_other_run(const WholeName& volume, std::string_view step, bool now) {
  if (!now) return {};
  return fail(Errc::busy, "another run is at the {} of {}; try again later", step, volume.text());
}

// A schedule travels with the disks, and anybody can make a disk. So its commands run only on a
// host on which an admin has given them, which keeps a file with their text.
struct Approval {
  explicit Approval(const backup::Schedule& schedule) {
    const auto bytes = to_wire(schedule.before, schedule.after, schedule.target, schedule.ssh);
    needed = !(schedule.before + schedule.after + schedule.target).empty();
    text.assign(bytes.begin(), bytes.end());
    path = fmt::format("{}/{:016x}", folder, hash64(bytes));
  }

  bool needed;
  std::string folder = state_directory() + "/schedules";
  std::string path, text;
};

Status check_approved(const WholeName& volume, const backup::Schedule& schedule) {
  const Approval approval(schedule);
  const Result<std::string> known = read_file(approval.path);
  if (!approval.needed || (known && *known == approval.text)) return {};
  return fail(
      Errc::refused,
      "the schedule of {0} was set on another host, so its commands and its sync do not run "
      "here; look at it with 'nmraid schedule {0}', and set it again if it is yours",
      volume.text());
}

Status run_schedule_hook(const char* option, const std::string& command, const WholeName& volume,
                         const std::string& snapshot) {
  if (command.empty()) return {};
  const Result<pid_t> child =
      launch({.arguments = {"/bin/sh", "-c", command},
              .environment = {"NMRAID_VOLUME=" + volume.text(),
                              "NMRAID_SNAPSHOT=" +
                                  (snapshot.empty() ? "" : volume.text() + "@" + snapshot)},
              .output = STDERR_FILENO,
              .errors = STDERR_FILENO});
  if (!child) return child.error();
  const auto deadline = std::chrono::steady_clock::now() + kLongestHook;
  bool late = false;
  int status = 0;
  while (waitpid(*child, &status, WNOHANG) == 0) {
    late = std::chrono::steady_clock::now() > deadline;
    if (late) kill(-*child, SIGKILL);
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
  if (status == 0) return {};
  if (late)
    return fail(Errc::timeout, "the {} command took over 5 minutes, and was killed", option);
  return fail(Errc::io, "the {} command ended with status {}: {}", option, exit_status(status),
              command);
}

Status take_scheduled(const WholeName& volume, const backup::Schedule& schedule, bool now,
                      ScheduleRun& run) {
  const Result<Fd> lock = lock_step(volume, "snapshot");
  if (!lock) return lock.error();
  if (!*lock) return leave_to_other_run(volume, "snapshot", now);
  Result<backup::Link> link = open_link(volume, {.flush = now});
  if (!link) return link.error();
  const auto due = link->ask<backup::Verdict>(backup::CheckDue{now});
  if (!due) return due.error();
  if (!due->yes) return {};
  if (Status approved = check_approved(volume, schedule); !approved) return approved;
  if (!now) link = open_link(volume, {.flush = true});
  if (!link) return link.error();

  // What the first hook has frozen, the second must thaw.
  sigset_t stops, before;
  sigemptyset(&stops);
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) sigaddset(&stops, number);
  sigprocmask(SIG_BLOCK, &stops, &before);
  Status done = run_schedule_hook("--before", schedule.before, volume, "");
  if (done) {
    const auto taken = link->ask<backup::Named>(backup::Take{.scheduled = true});
    if (taken) run.taken = taken->name;
    if (!taken) done = taken.error();
  }
  const Status thawed = run_schedule_hook("--after", schedule.after, volume, run.taken);
  sigprocmask(SIG_SETMASK, &before, nullptr);
  return done ? thawed : done;
}

Result<backup::ScheduleState> ask_schedule(const WholeName& volume) {
  Result<backup::Link> link = open_link(volume);
  return link ? link->ask<backup::ScheduleState>(backup::ShowSchedule()) : link.error();
}

Status sync_scheduled(const WholeName& volume, bool now, ScheduleRun& run) {
  const Result<backup::ScheduleState> state = ask_schedule(volume);
  if (!state) return state.error();
  const backup::Schedule& schedule = state->schedule;
  if (schedule.target.empty() || (state->unsent == 0 && !now)) return {};
  if (Status approved = check_approved(volume, schedule); !approved) return approved;
  const Result<VolumeAddress> target = parse_address(schedule.target);
  if (!target) return target.error();
  const Result<Fd> lock = lock_step(volume, "sync");
  if (!lock) return lock.error();
  if (!*lock) return leave_to_other_run(volume, "sync", now);
  const Result<SyncResult> result = run_sync({.source = {"", volume},
                                              .target = *target,
                                              .ssh = schedule.ssh,
                                              .rate = schedule.rate,
                                              .options = {.snapshot = false, .scheduled = true}});
  if (!result) return result.error();
  run.sent = result->synced.sent;
  return {};
}

// A sync may have taken days, so this asks for the schedule again.
Status prune_scheduled(const WholeName& volume, ScheduleRun& run) {
  Result<backup::Link> link = open_link(volume);
  if (!link) return link.error();
  const auto state = link->ask<backup::ScheduleState>(backup::ShowSchedule());
  if (!state) return state.error();
  const auto pruned = link->ask<backup::Names>(backup::Prune{state->schedule});
  if (!pruned) return pruned.error();
  run.pruned = pruned->names;
  return {};
}

}  // namespace

Status approve_schedule(const backup::Schedule& schedule) {
  const Approval approval(schedule);
  if (!approval.needed) return {};
  const Status made = make_directory(approval.folder);
  return made ? replace_file(approval.path, approval.text) : made;
}

ScheduleRun run_schedule(const WholeName& volume, ScheduleSteps steps) {
  const Result<backup::ScheduleState> state = ask_schedule(volume);
  if (!state) return {.failure = state.error()};
  if (!state->schedule.exists()) {
    return {.failure = fail(Errc::not_found,
                            "{0} has no schedule; set one, as in 'nmraid schedule {0} --daily 30'",
                            volume.text())};
  }
  ScheduleRun run;
  const auto note = [&](const Status& step) {
    if (run.failure) run.failure = step;
  };
  if (steps.snapshot) note(take_scheduled(volume, state->schedule, steps.now, run));
  if (steps.sync) note(sync_scheduled(volume, steps.now, run));
  note(prune_scheduled(volume, run));
  return run;
}

}  // namespace nmraid
