#pragma once

#include <functional>
#include <string>
#include <vector>

#include "base/result.h"

namespace nmraid {

// Runs `work` while the file systems that this host has mounted from `devices` are frozen, also
// those on partitions, LVM or LUKS. `devices` are links or nodes, and empty ones are skipped.
//
// A process of its own thaws them: when `work` returns, when the caller dies, or after a minute.
// `work` must print and write nothing, since its files may be frozen.
//
// On failure nothing is frozen, and `work` has not run. Otherwise returns warnings to tell.
Result<std::vector<std::string>> while_frozen(const std::vector<std::string>& devices,
                                              const std::function<void()>& work);

}  // namespace nmraid
