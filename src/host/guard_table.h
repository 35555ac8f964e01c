#pragma once

#include <string>

#include "array/api/options.h"
#include "os/event_loop.h"

// Other tools do not know our labels, and would take a member for a blank disk. So a whole disk of
// format 2 gets a guard table: a GPT with one partition of our own type. nmraid never reads a
// member through it.

namespace nmraid {

// Whole disks, and NBD exports, which are somebody's disks as a rule. Files and partitions are not
// guarded. Blocks for as long as the path's file system does.
bool takes_guard_table(const std::string& path);

// Writes the table, unless it is there already or the disk has been put to another use. It is the
// same each time, so it needs no flush: the next call mends one that is torn.
Task<Status> write_guard_table(EventLoop& loop, Candidate member, std::string array_name,
                               std::string member_uuid);

}  // namespace nmraid
