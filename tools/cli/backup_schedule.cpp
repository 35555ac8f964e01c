// `schedule`.

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "control/names.h"
#include "host/places.h"
#include "nmraid/control_client.h"
#include "os/files.h"
#include "tools/cli/backup_links.h"
#include "tools/cli/backup_schedule_run.h"
#include "tools/cli/commands.h"
#include "tools/cli/name_arguments.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct ScheduleCall {
  std::optional<WholeName> volume;
  backup::Schedule schedule;
  bool off = false, now = false, dry_run = false;
  std::optional<ScheduleSteps> due;
};

Json snapshot_names(const WholeName& volume, const std::vector<std::string>& marks) {
  Json names = Json::array();
  for (const std::string& mark : marks) names.push_back(volume.text() + "@" + mark);
  return names;
}

Json schedule_json(const WholeName& volume, const backup::ScheduleState& state) {
  const backup::Schedule& schedule = state.schedule;
  const auto text = [](const std::string& value) { return value.empty() ? Json() : Json(value); };
  const auto number = [](uint64_t value) { return value == 0 ? Json() : Json(value); };
  Json rules;
  for (size_t i = 0; i < schedule.keep.size(); ++i) {
    rules[backup::kPeriodNames.at(i)] = schedule.keep.at(i);
  }
  rules.update({{"prune_only", schedule.prune_only},
                {"sync", text(schedule.target)},
                {"ssh", text(schedule.ssh)},
                {"rate", number(schedule.rate)},
                {"before", text(schedule.before)},
                {"after", text(schedule.after)}});
  return {{"name", volume.text()},
          {"schedule", schedule.exists() ? rules : Json()},
          {"last_snapshot", number(state.last_snapshot)},
          {"last_sync", number(state.last_sync)},
          {"unsent", state.unsent},
          {"snapshot_late", state.snapshot_late},
          {"sync_late", state.sync_late}};
}

// As the options that set it, so that they can be copied and changed.
std::string describe_schedule(const WholeName& volume, const backup::ScheduleState& state) {
  const backup::Schedule& schedule = state.schedule;
  if (!schedule.exists()) return volume.text() + " has no schedule.\n";
  std::string text = volume.text() + ":";
  const auto add = [&](std::string_view option, const std::string& value) {
    if (!value.empty() && value != "0") text += fmt::format(" --{} {}", option, shell_word(value));
  };
  if (schedule.prune_only) text += " --prune-only";
  for (size_t i = 0; i < schedule.keep.size(); ++i) {
    add(backup::kPeriodNames.at(i), std::to_string(schedule.keep.at(i)));
  }
  add("sync", schedule.target);
  add("ssh", schedule.ssh);
  add("rate", std::to_string(schedule.rate));
  add("before", schedule.before);
  add("after", schedule.after);
  const auto when = [](uint64_t time, bool late) {
    return (time == 0 ? "never" : format_time(time)) + (late ? ", which is late" : "");
  };
  text = printable(text) + "\n  Last snapshot: " + when(state.last_snapshot, state.snapshot_late);
  if (schedule.target.empty()) return text + '\n';
  return fmt::format("{}\n  Last sync: {}; {} to send\n", text,
                     when(state.last_sync, state.sync_late), counted(state.unsent, "snapshot"));
}

// Adds to `reply`, and returns the same for people.
std::string put_schedule_run(Json& reply, const WholeName& volume, const ScheduleRun& run) {
  reply["snapshot"] = run.taken.empty() ? Json() : Json(volume.text() + "@" + run.taken);
  reply["sent"] = snapshot_names(volume, run.sent);
  reply["pruned"] = snapshot_names(volume, run.pruned);
  std::string text =
      run.taken.empty() ? "" : fmt::format("Took {}@{}.\n", volume.text(), run.taken);
  for (const std::string& name : run.sent)
    text += fmt::format("Sent {}@{}.\n", volume.text(), name);
  for (const std::string& name : run.pruned) {
    text += fmt::format("Pruned {}@{}.\n", volume.text(), name);
  }
  return text;
}

// An array that is stopped, too old for schedules or not ours has none to run.
std::vector<WholeName> scheduled_volumes() {
  std::vector<WholeName> volumes;
  for (const std::string& file : list_directory(run_directory())) {
    const WholeName main{file.substr(0, file.rfind('.'))};
    if (!file.ends_with(".ctl") || !check_array_name(main.array)) continue;
    Result<backup::Link> link = open_link(main);
    const auto list = link ? link->ask<backup::Names>(backup::ListSchedules()) : link.error();
    if (list) {
      for (const std::string& name : list->names) volumes.push_back({main.array, {name}});
    } else if (const Errc code = list.error().code;
               code != Errc::unsupported && code != Errc::refused && code != Errc::not_found) {
      tell(fmt::format("warning: {}: {}", main.array, list.error().message));
    }
  }
  return volumes;
}

Outcome run_due_schedules(const std::vector<WholeName>& volumes, ScheduleSteps steps) {
  Report report;
  Json runs = Json::array();
  for (const WholeName& volume : volumes) {
    const ScheduleRun run = run_schedule(volume, steps);
    Json entry = {{"name", volume.text()}};
    report.text += put_schedule_run(entry, volume, run);
    if (!run.failure) {
      entry.update(error_json(run.failure.error()));
      tell(volume.text() + ": " + run.failure.error().message);
      report.exit_status = 1;
    }
    runs.push_back(entry);
  }
  report.json = to_line(Json{{"runs", runs}});
  return report;
}

Outcome show_schedule(const WholeName& volume, const ScheduleRun* run = nullptr) {
  Result<backup::Link> link = open_link(volume);
  if (!link) return link.error();
  const auto state = link->ask<backup::ScheduleState>(backup::ShowSchedule());
  if (!state) return state.error();
  Json reply = schedule_json(volume, *state);
  std::string text = describe_schedule(volume, *state);
  if (run != nullptr) {
    text = put_schedule_run(reply, volume, *run);
    if (text.empty()) text = "There was nothing to do.\n";
  }
  return Report{to_line(reply), text};
}

Outcome show_all_schedules() {
  Json all = Json::array();
  std::string text;
  for (const WholeName& volume : scheduled_volumes()) {
    const Outcome one = show_schedule(volume);
    if (!one) return one.error();
    all.push_back(Json::parse(one->json));
    text += one->text;
  }
  return Report{to_line(Json{{"schedules", all}}),
                all.empty() ? "No running array has a schedule.\n" : text};
}

Outcome preview_schedule(backup::Link& link, const ScheduleCall& call) {
  auto state = link.ask<backup::ScheduleState>(backup::ShowSchedule());
  if (!state) return state.error();
  if (call.off || call.schedule.exists()) state->schedule = call.schedule;
  const auto pruned = link.ask<backup::Names>(backup::Prune{state->schedule, true});
  if (!pruned) return pruned.error();
  Json reply = schedule_json(*call.volume, *state);
  reply["dry_run"] = true;
  reply["pruned"] = snapshot_names(*call.volume, pruned->names);
  std::string text = describe_schedule(*call.volume, *state);
  for (const std::string& name : pruned->names) text += "  Would prune " + name + '\n';
  return Report{to_line(reply), text + "Nothing was changed.\n"};
}

Outcome manage_schedule(const ScheduleCall& call) {
  if (call.due) {
    return run_due_schedules(call.volume ? std::vector{*call.volume} : scheduled_volumes(),
                             *call.due);
  }
  if (!call.volume) return show_all_schedules();
  if (call.dry_run || call.off || call.schedule.exists()) {
    Result<backup::Link> link = open_link(*call.volume);
    if (!link) return link.error();
    if (call.dry_run) return preview_schedule(*link, call);
    if (Status approved = approve_schedule(call.schedule); !approved) return approved.error();
    if (Status set = link->tell(backup::SetSchedule{call.schedule}); !set) return set.error();
  }
  if (!call.now) return show_schedule(*call.volume);
  const ScheduleRun run = run_schedule(*call.volume, {.now = true});
  if (run.failure) return show_schedule(*call.volume, &run);
  if (!run.taken.empty()) tell(fmt::format("took {}@{}", call.volume->text(), run.taken));
  return run.failure.error();
}

void check_schedule_call(const ScheduleCall& call) {
  const backup::Schedule& schedule = call.schedule;
  const bool hooks = !schedule.before.empty() || !schedule.after.empty();
  const bool syncs = !schedule.target.empty();
  if ((hooks || syncs || schedule.prune_only) && !schedule.exists()) {
    Arguments::refuse("give the whole schedule, with --hourly, --daily, --weekly or --monthly");
  }
  if (!syncs && (!schedule.ssh.empty() || schedule.rate != 0)) {
    Arguments::refuse("--ssh and --rate need --sync");
  }
  if (hooks && schedule.prune_only) Arguments::refuse("--prune-only runs no --before or --after");
  const bool acts = schedule.exists() || call.off || call.now || call.dry_run;
  if (acts && call.due) Arguments::refuse("--due takes no other option");
  if (acts && !call.volume) Arguments::refuse("name a VOLUME");
  if (call.off && (schedule.exists() || call.now)) Arguments::refuse("'off' takes no schedule");
  if (syncs && schedule.target == call.volume->text()) {
    Arguments::refuse("--sync: a volume cannot be its own target");
  }
}

}  // namespace

Action schedule_command(Arguments& arguments) {
  const auto call = std::make_shared<ScheduleCall>();
  backup::Schedule& schedule = call->schedule;
  const auto store_volume = [call](const std::string& word) {
    call->volume = name_from(word, NameKind::volume);
  };
  const auto store_off = [call](const std::string& word) {
    call->off = word == "off";
    if (!call->off) Arguments::refuse("'" + word + "' is not 'off'; name one volume at a time");
  };
  const auto store_target = [call](const std::string& word) {
    const Result<VolumeAddress> address = parse_address(word);
    if (!address) Arguments::refuse("--sync: " + address.error().message);
    call->schedule.target = address->text();
  };
  const auto store_due = [call](const std::string& word) {
    if (word != "snapshots" && word != "syncs" && word != "all") {
      Arguments::refuse("--due: '" + word + "' is not snapshots, syncs or all");
    }
    call->due = ScheduleSteps{.snapshot = word != "syncs", .sync = word != "snapshots"};
  };
  arguments.value("VOLUME", "", store_volume, "Such as tank/db; with no option, show its schedule")
      .value("ACTION", "", store_off, "'off' removes the schedule, and keeps its snapshots")
      .count("--hourly", "N", schedule.keep[0], "Keep a snapshot for each of the last N hours")
      .count("--daily", "N", schedule.keep[1], "The same for days")
      .count("--weekly", "N", schedule.keep[2], "The same for weeks")
      .count("--monthly", "N", schedule.keep[3], "The same for months")
      .flag("--prune-only", schedule.prune_only, "Take no snapshots; for a copy that receives them")
      .value("--sync", "TARGET", store_target, "Send the snapshots there, as 'sync' does")
      .text("--ssh", "COMMAND", schedule.ssh, "In place of ssh")
      .size("--rate", schedule.rate, "Send at most this many bytes a second")
      .text("--before", "COMMAND", schedule.before, "A shell command to run before each snapshot")
      .text("--after", "COMMAND", schedule.after, "One to run afterwards, whatever has failed")
      .flag("--now", call->now, "Run the schedule once")
      .flag("--dry-run", call->dry_run, "Change nothing, and show what would be pruned")
      .value("--due", "snapshots|syncs|all", store_due, "Do what is due (for the timer)")
      .check([call] { check_schedule_call(*call); });
  return [call](bool) { return manage_schedule(*call); };
}

}  // namespace nmraid
