#include "daemon/preflight.h"

#include <fmt/ranges.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "base/text.h"
#include "control/names.h"
#include "daemon/endpoints.h"
#include "host/command_line.h"
#include "host/json.h"
#include "host/self_test.h"
#include "nbd/server.h"
#include "os/bounded_call.h"
#include "os/files.h"
#include "os/process.h"

namespace nmraid {
namespace {

constexpr std::chrono::seconds kLongestCheck{30};
// Enough for a disk to spin up.
constexpr Duration kLongestAnswer = std::chrono::seconds(10);

Result<NextDaemon> run_check(DaemonArguments arguments) {
  const Fd output(memfd_create("check", MFD_CLOEXEC));
  if (!output) return errno_error(errno, "cannot check the new daemon");
  arguments.json = true;
  std::vector<std::string> words = to_words(arguments);
  words.insert(words.begin(), own_program());
  const Result<pid_t> child =
      launch({.arguments = words, .output = output.get(), .errors = output.get()});
  if (!child) return child.error();
  int ending = 0;
  if (waitpid(*child, &ending, 0) < 0) return errno_error(errno, "cannot check the new daemon");
  if (exit_status(ending) == 0) return NextDaemon::takes_sockets;

  const Result<std::string> said = read_file(fmt::format("/proc/self/fd/{}", output.get()));
  const std::string text = said ? *said : "";
  for (const std::string& line : split(text, '\n')) {
    const Result<Json> object = parse_object(line);
    const std::optional<Error> error = object ? error_in(*object) : std::nullopt;
    if (!error) continue;
    if (exit_status(ending) != kWrongUsage ||
        error->message.find("--check-restart") == std::string::npos)
      return *error;
    const Status usable = check_settings(arguments);
    if (!usable) return usable.error();
    return NextDaemon::too_old_for_sockets;
  }
  return fail(Errc::io, "{} ends with status {} ({}); install it again", words.front(),
              exit_status(ending), text.substr(0, text.find('\n')));
}

}  // namespace

Status check_settings(const DaemonArguments& arguments) {
  const Result<DaemonOptions> options = resolve_options(arguments);
  if (!options) return options.error();
  Status usable = self_test();
  if (usable) usable = NbdServer::check_credentials(options->tls);
  return usable ? Endpoints::check(*options, split(arguments.check_restart, ',')) : usable;
}

Task<Result<NextDaemon>> check_successor(EventLoop& loop, DaemonArguments arguments) {
  // The files may lie on this very volume, so the loop must go on meanwhile.
  const std::function<Result<NextDaemon>()> check = [arguments] { return run_check(arguments); };
  const std::optional<Result<NextDaemon>> verdict =
      co_await bounded_call(loop, kLongestCheck, check);
  if (verdict) co_return *verdict;
  co_return fail(Errc::timeout,
                 "the new daemon did not check its settings within {} seconds; see whether its "
                 "files, groups and host names can be read",
                 kLongestCheck.count());
}

Task<Status> check_enough_members(EventLoop& loop, ArrayStatus array, TlsOptions tls) {
  if (array.state != ArrayState::failed) co_return Status();
  MemberOpener looker(loop, {.exclusive = false, .tls = tls});
  std::vector<std::string> away;
  for (const MemberStatus& member : array.members) {
    if (!is_away(member.state) || member.reserve) continue;
    const Result<std::shared_ptr<Device>> device = co_await looker.open(member.path);
    if (device) (*device)->close();
    if (!device || !restart_looks_for(member, array)) away.push_back(member.path);
  }
  if (away.size() <= array.shape.parity) co_return Status();
  co_return fail(Errc::refused, "a new daemon could not start while these members are away: {}",
                 fmt::join(away, ", "));
}

bool restart_looks_for(const MemberStatus& member, const ArrayStatus& array) {
  return !is_away(member.state) || is_nbd_uri(member.path) ||
         (member.state == MemberState::missing && array.state == ArrayState::failed);
}

Task<Status> check_none_hangs(MemberOpener& opener, Duration member_timeout) {
  const Duration patience = std::min(member_timeout, kLongestAnswer);
  const std::optional<std::string> hung = co_await opener.hung_device(patience);
  if (!hung) co_return Status();
  co_return fail(Errc::busy, "{} does not answer, and a restart would wait for it", *hung);
}

}  // namespace nmraid
