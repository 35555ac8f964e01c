#pragma once

#include <string>
#include <vector>

#include "array/api/examine.h"
#include "array/api/options.h"
#include "devices/member_opener.h"
#include "host/settings.h"
#include "host/sightings.h"

namespace nmraid {

struct MemberPaths {
  std::vector<std::string> paths;
  // Empty when the labels must decide.
  std::string uuid;
  // Remembered URIs at which no server answers.
  std::vector<std::string> unreachable;
  // Remembered paths that were too slow to show what they hold.
  std::vector<std::string> silent{};
};

// The members that `options` names; or else those of the remembered paths and of the block devices
// that have the array's label. Then a remembered uuid rules out any namesake. Waits, for at most
// `options.wait`, until all that were in use show.
Task<Result<MemberPaths>> find_members(EventLoop& loop, std::string array_name,
                                       DaemonOptions options);

// Where the member with this uuid is now: at `last_path`, or else where a start would look.
Task<std::optional<std::string>> find_member_path(EventLoop& loop, DaemonOptions options,
                                                  std::string member_uuid, std::string last_path);

// Skips, with a warning, what cannot be opened or is named twice. Fails when another process
// holds a member of this array: starting without it would split the array. An empty name stands
// for any array. Paths that are only too slow are added to `silent`, for a caller that can wait.
Task<Result<std::vector<Candidate>>> open_members(EventLoop& loop, MemberOpener& opener,
                                                  std::string array_name, TlsOptions tls,
                                                  std::vector<std::string> paths,
                                                  std::vector<std::string>* silent = nullptr);

}  // namespace nmraid
