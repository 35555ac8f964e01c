#pragma once

#include <array>
#include <string>
#include <string_view>

#include "base/result.h"

// How arrays and members are named, and where an array's files are.

namespace nmraid {

// The environment variables that choose nmraid's directories.
inline constexpr std::array kDirectoryVariables = {"NMRAID_RUN_DIR", "NMRAID_STATE_DIR",
                                                   "NMRAID_CONFIG_DIR", "NMRAID_SEARCH_DIR"};

// A name becomes part of file names, unit names and URIs, so few characters are allowed.
Status check_array_name(std::string_view name);

// Links stay as they are, since /dev/disk/by-id/... means more than its target. So do URIs, but
// for the relative paths in them.
std::string absolute_member(std::string_view member);
std::string absolute_path(std::string_view path);
// Equal text, or two names of one file or block device.
bool same_member(const std::string& first, const std::string& second);

// RUN_DIR/NAME.EXTENSION, absolute.
std::string run_file(std::string_view name, std::string_view extension);
Status make_run_directory();
std::string state_directory();

std::string unix_socket_uri(std::string_view export_name, std::string_view socket_path);
std::string export_uri(std::string_view name);
// `word` as it must be typed in a shell, for commands that messages suggest.
std::string shell_word(std::string_view word);
// Empty when unset.
std::string environment_value(const char* name);

}  // namespace nmraid
