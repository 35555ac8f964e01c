#pragma once

#include <string>

#include "tools/cli/arguments.h"

// The commands of `nmraid`. Each is one function, which declares its arguments and returns what it
// does with them, and one row of the table in main.cpp.

namespace nmraid {

struct DeviceName;

inline constexpr int kDataLost = 3;
inline constexpr int kInterrupted = 130;

Action create_command(Arguments& arguments);
Action start_command(Arguments& arguments);
Action stop_command(Arguments& arguments);
Action restart_command(Arguments& arguments);
Action status_command(Arguments& arguments);
Action attach_command(Arguments& arguments);
Action detach_command(Arguments& arguments);
Action events_command(Arguments& arguments);
Action top_command(Arguments& arguments);
Action rename_command(Arguments& arguments);
Action volume_command(Arguments& arguments);
Action list_command(Arguments& arguments);
Action set_command(Arguments& arguments);
Action destroy_command(Arguments& arguments);
Action snapshot_command(Arguments& arguments);
Action bookmark_command(Arguments& arguments);
Action diff_command(Arguments& arguments);
Action rollback_command(Arguments& arguments);
Action clone_command(Arguments& arguments);
Action flatten_command(Arguments& arguments);
Action hold_command(Arguments& arguments);
Action release_command(Arguments& arguments);
Action send_command(Arguments& arguments);
Action receive_command(Arguments& arguments);
Action sync_command(Arguments& arguments);
Action serve_sync_command(Arguments& arguments);
Action schedule_command(Arguments& arguments);
Action add_command(Arguments& arguments);
Action fail_command(Arguments& arguments);
Action replace_command(Arguments& arguments);
Action remove_command(Arguments& arguments);
Action clear_command(Arguments& arguments);
Action wipe_command(Arguments& arguments);
Action rejoin_command(Arguments& arguments);
Action upgrade_command(Arguments& arguments);
Action rebuild_command(Arguments& arguments);
Action scrub_command(Arguments& arguments);
Action reshape_command(Arguments& arguments);
Action resize_command(Arguments& arguments);
Action job_command(Arguments& arguments);
Action locate_command(Arguments& arguments);
Action scan_command(Arguments& arguments);
Action examine_command(Arguments& arguments);
Action extract_command(Arguments& arguments);
Action matrix_command(Arguments& arguments);

// Tells systemd that an array's device is gone, so that the next mount unit attaches it again.
// `volume` is as DeviceName::volume, or "*" for all but `main`.
void stop_attach_unit(const std::string& array_name, const std::string& volume);
// The devices that the array's daemon serves, or has left for the next.
std::vector<DeviceName> recorded_devices(const std::string& array_name);

}  // namespace nmraid
