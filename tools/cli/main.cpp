#include <array>
#include <cstdio>
#include <exception>

#include "base/log.h"
#include "host/json.h"
#include "tools/cli/commands.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

constexpr auto kCommandTable = std::to_array<CommandRow>({
    {"Arrays", "create", "Make an array of files, block devices or NBD exports", create_command},
    {"Arrays", "start", "Start the array's daemon", start_command},
    {"Arrays", "stop", "Flush, and let go of the members", stop_command},
    {"Arrays", "restart", "Run the daemon's program and config file anew; mounts only pause",
     restart_command},
    {"Arrays", "status", "Show how an array, or every array, is doing", status_command},
    {"Arrays", "attach", "Make a volume or a snapshot a block device, in /dev/nmraid",
     attach_command},
    {"Arrays", "detach", "Remove such a block device", detach_command},
    {"Arrays", "events", "Follow events, or show those of the past", events_command},
    {"Arrays", "top", "Show the traffic and latency of volumes and members, live", top_command},
    {"Arrays", "rename", "Rename a stopped array, or a volume or snapshot of a running one",
     rename_command},
    {"Volumes", "volume", "'volume create' makes another volume", volume_command},
    {"Volumes", "list", "List volumes and snapshots, and the room that they take", list_command},
    {"Volumes", "set", "Change a volume's settings", set_command},
    {"Volumes", "resize", "Change a volume's size", resize_command},
    {"Volumes", "destroy", "Destroy a volume, a snapshot or a bookmark", destroy_command},
    {"Snapshots", "snapshot", "Keep the present contents of volumes, all at one instant",
     snapshot_command},
    {"Snapshots", "bookmark", "Track a volume's changes from now on, and keep no data",
     bookmark_command},
    {"Snapshots", "diff", "List the ranges that have changed since a snapshot or bookmark",
     diff_command},
    {"Snapshots", "rollback", "Put a volume back to a snapshot; newer ones stay", rollback_command},
    {"Snapshots", "clone", "Make a writable volume of a snapshot", clone_command},
    {"Snapshots", "flatten", "Copy what a clone still shares with its origin", flatten_command},
    {"Snapshots", "hold", "Keep a snapshot from being destroyed", hold_command},
    {"Snapshots", "release", "End a hold", release_command},
    {"Backups", "sync", "Copy a volume and its snapshots to another array, here or over ssh",
     sync_command},
    {"Backups", "schedule", "Take, send and prune a volume's snapshots by the clock",
     schedule_command},
    {"Backups", "send", "Write a snapshot, or its changes, as a stream", send_command},
    {"Backups", "receive", "Apply a stream to a volume or an image, or check it", receive_command},
    {"Backups", "serve-sync", "Be the other end of a sync (for ssh)", serve_sync_command},
    {"Members", "add", "Bring back a member, stand in for a lost one, or add room", add_command},
    {"Members", "fail", "Stop using a member", fail_command},
    {"Members", "replace", "Copy a member to a new one, with redundancy kept", replace_command},
    {"Members", "remove", "Move a member's data to the others, and let it go", remove_command},
    {"Members", "clear", "Reset the error counts of one member, or all counts and alarms",
     clear_command},
    {"Members", "wipe", "Make retired members blank, and forget an array that has none left",
     wipe_command},
    {"Members", "rejoin", "Give a device back to its running array, if that misses it (for udev)",
     rejoin_command},
    {"Jobs", "upgrade", "Convert a running array to the newest on-disk format", upgrade_command},
    {"Jobs", "rebuild", "Restore full redundancy", rebuild_command},
    {"Jobs", "scrub", "Read, check and repair everything written", scrub_command},
    {"Jobs", "reshape", "Change the shape or the code while the array serves", reshape_command},
    {"Jobs", "job", "Show or steer the running job", job_command},
    {"Inspection and rescue", "locate",
     "Show where a volume offset lies on the members, or the reverse", locate_command},
    {"Inspection and rescue", "scan",
     "List the arrays on this host's disks, and whether each could start", scan_command},
    {"Inspection and rescue", "examine", "Print members' labels, with no daemon", examine_command},
    {"Inspection and rescue", "extract", "Copy out all that can be recovered, with no daemon",
     extract_command},
    {"Inspection and rescue", "matrix", "Print a code's check rows", matrix_command},
});

Outcome dispatch(const Invocation& call) try {
  return call.action(call.json);
} catch (const std::exception& error) {
  return fail(Errc::io, "{}; is the daemon of another release? Try 'nmraid restart'", error.what());
}

int run(const Invocation& call) {
  set_log_level(LogLevel::warning);
  const Outcome outcome = dispatch(call);
  if (!outcome) {
    if (call.json) print_now(error_line(outcome.error()) + '\n');
    tell(outcome.error().message);
    return interrupted() ? kInterrupted : 1;
  }
  const std::string json = outcome->json.empty() ? "" : outcome->json + '\n';
  if (print_now(call.json ? json : outcome->text)) return outcome->exit_status;
  tell("cannot write to standard output");
  return 1;
}

}  // namespace
}  // namespace nmraid

int main(int argc, char** argv) try {
  const auto parsed = nmraid::parse_invocation(nmraid::kCommandTable, {argv + 1, argv + argc});
  if (const int* status = std::get_if<int>(&parsed)) return *status;
  return nmraid::run(std::get<nmraid::Invocation>(parsed));
} catch (const std::exception& error) {
  std::fprintf(stderr, "nmraid: %s\n", error.what());
  return 1;
}
