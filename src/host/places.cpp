#include "host/places.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>

#include "base/log.h"
#include "base/text.h"
#include "devices/member_opener.h"
#include "devices/nbd_uri.h"
#include "nmraid/control_client.h"
#include "os/files.h"

namespace nmraid {
namespace {

constexpr size_t kMaxArrayName = 48;

bool plain(char character, std::string_view punctuation) {
  return (character >= 'a' && character <= 'z') || (character >= 'A' && character <= 'Z') ||
         (character >= '0' && character <= '9') ||
         punctuation.find(character) != std::string_view::npos;
}

bool all_plain(std::string_view text, std::string_view punctuation) {
  return std::ranges::all_of(text, [&](char character) { return plain(character, punctuation); });
}

// As the shell shows it, if $PWD is right: getcwd() would resolve links.
std::string working_directory() {
  std::string shown = environment_value("PWD");
  if (shown.starts_with('/') && same_member(shown, ".")) return shown;
  char* real = getcwd(nullptr, 0);
  shown = real != nullptr ? real : ".";
  std::free(real);
  return shown;
}

}  // namespace

Status check_array_name(std::string_view name) {
  if (!name.empty() && name.size() <= kMaxArrayName && plain(name[0], "_") &&
      all_plain(name, "_.-")) {
    return {};
  }
  return fail(
      Errc::invalid,
      "'{}' is not an array name{}; use up to {} letters, digits, '_', '-' and '.', with "
      "no '-' or '.' first",
      name,
      name.find('/') != name.npos ? " (the name comes before the members, and has no /VOLUME)" : "",
      kMaxArrayName);
}

std::string absolute_path(std::string_view path) {
  if (path.empty()) return {};
  std::string whole(path);
  if (!path.starts_with('/')) whole = working_directory() + "/" + whole;
  // ".." stays: where it leads depends on the links before it.
  std::string result;
  for (const std::string& part : split(whole, '/')) {
    if (!part.empty() && part != ".") result += "/" + part;
  }
  return result.empty() ? "/" : result;
}

std::string absolute_member(std::string_view member) {
  if (!is_nbd_uri(member)) return absolute_path(member);
  return with_absolute_paths(std::string(member), working_directory());
}

bool same_member(const std::string& first, const std::string& second) {
  if (first == second) return true;
  struct stat one{};
  struct stat other{};
  if (stat(first.c_str(), &one) != 0 || stat(second.c_str(), &other) != 0) return false;
  if (S_ISBLK(one.st_mode) && S_ISBLK(other.st_mode)) return one.st_rdev == other.st_rdev;
  return one.st_dev == other.st_dev && one.st_ino == other.st_ino;
}

std::string run_file(std::string_view name, std::string_view extension) {
  return fmt::format("{}/{}.{}", absolute_path(run_directory()), name, extension);
}

Status make_run_directory() {
  const std::string path = run_directory();
  if (Status made = make_directory(path); !made) return made;
  struct stat found{};
  if (stat(path.c_str(), &found) != 0) return errno_error(errno, path);
  if (!S_ISDIR(found.st_mode)) return errno_error(ENOTDIR, "the run directory " + path);
  // Its owner could swap the sockets. A directory that the admin chose is the admin's business.
  if (found.st_uid != 0 && found.st_uid != geteuid() &&
      environment_value("NMRAID_RUN_DIR").empty()) {
    return fail(Errc::refused, "{} belongs to another user; set NMRAID_RUN_DIR to your own", path);
  }
  return {};
}

std::string state_directory() {
  if (const auto chosen = environment_value("NMRAID_STATE_DIR"); !chosen.empty()) {
    return absolute_path(chosen);
  }
  if (geteuid() == 0) return "/var/lib/nmraid";
  if (const auto base = environment_value("XDG_STATE_HOME"); !base.empty()) return base + "/nmraid";
  return environment_value("HOME") + "/.local/state/nmraid";
}

std::string unix_socket_uri(std::string_view export_name, std::string_view socket_path) {
  return fmt::format("nbd+unix:///{}?socket={}", export_name, percent_encoded(socket_path));
}

std::string export_uri(std::string_view name) {
  return unix_socket_uri(name, run_file(name, "nbd"));
}

std::string shell_word(std::string_view word) {
  if (!word.empty() && all_plain(word, "/._-+:@,=%")) return std::string(word);
  std::string quoted = "'";
  for (const char character : word) {
    // Messages show a control character as an escape, which only $'...' turns back.
    const std::string shown = printable({&character, 1});
    if (shown.size() > 1) {
      quoted += "'$'" + shown + "''";
    } else {
      quoted += character == '\'' ? "'\\''" : shown;
    }
  }
  return quoted + "'";
}

std::string environment_value(const char* name) {
  const char* value = std::getenv(name);
  return value != nullptr ? value : "";
}

}  // namespace nmraid
