#pragma once

#include <string>

namespace nmraid {

// When the volume is mounted on this host, the kernel may need the daemon in order to free memory,
// so the daemon must never wait for memory itself. This asks for the three protections there are,
// and returns a warning that names those refused; empty when none was. Call it before any thread
// starts.
std::string guard_against_write_back_deadlock();

}  // namespace nmraid
