#include "host/member_checks.h"

#include <fcntl.h>

#include <algorithm>
#include <filesystem>

#include "array/api/examine.h"
#include "async/sync.h"
#include "base/log.h"
#include "devices/block_info.h"
#include "devices/member_opener.h"
#include "host/margins.h"
#include "host/places.h"
#include "os/bounded_call.h"
#include "os/files.h"

namespace nmraid {
namespace {

constexpr Duration kPathTimeout = std::chrono::seconds(10);
constexpr Duration kBackingFileTimeout = std::chrono::seconds(1);
constexpr size_t kInspectionsAtOnce = 8;

Status check_file_unlocked(const std::string& path) {
  const Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  struct flock lock{.l_type = F_WRLCK};
  if (file && fcntl(file.get(), F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK) {
    return fail(Errc::busy, "{} is in use: another program has locked it", path);
  }
  return {};
}

// `path` has just answered. So a backing file that does not is another, on a file system that
// hangs.
Task<> look_behind_loop(EventLoop& loop, std::string device, std::string path, std::string& user) {
  const auto line = read_file(fmt::format("/sys/block/{}/loop/backing_file", device));
  if (!line) co_return;
  const std::string backing = line->substr(0, line->size() - 1);
  const std::function<bool()> compare = [backing, path] { return same_member(backing, path); };
  const std::optional<bool> same = co_await bounded_call(loop, kBackingFileTimeout, compare);
  if (same.value_or(backing == path)) user = device;
}

Task<Status> check_file_unused(EventLoop& loop, std::string path) {
  if (is_nbd_uri(path)) co_return Status();
  // Set for a regular file, with no links in it, as sysfs would name it.
  const auto resolved = std::make_shared<std::string>();
  const std::function<Status()> check = [path, resolved] {
    std::error_code error;
    if (!std::filesystem::is_regular_file(path, error)) return Status();
    *resolved = std::filesystem::canonical(path, error);
    return check_file_unlocked(path);
  };
  Status unlocked = co_await check_path(loop, path, check);
  if (!unlocked || resolved->empty()) co_return unlocked;
  std::string user;
  TaskGroup looks(loop);
  for (const std::string& device : list_directory("/sys/block")) {
    looks.start(look_behind_loop(loop, device, *resolved, user));
  }
  co_await looks.join();
  if (user.empty()) co_return Status();
  co_return fail(Errc::busy, "{} is in use by /dev/{}; detach that first", path, user);
}

// A device with no label passes, since the engine writes to none.
Task<Status> check_not_reused(EventLoop& loop, Candidate candidate, Duration limit) {
  const DiskContents contents = co_await inspect_contents(loop, candidate, limit);
  const Status& probed = contents.margins_read;
  if (!probed && probed.error().code == Errc::timeout) co_return probed;
  if (probed && contents.new_use.empty()) co_return Status();
  const std::string use = contents.new_use.empty() ? fmt::format("may now hold something else ({})",
                                                                 probed.error().message)
                                                   : "now holds " + contents.new_use;
  const Result<MemberReport> label = co_await examine_member(loop, candidate, limit);
  if (!label && label.error().code == Errc::timeout) co_return label.error();
  if (!label && label.error().code != Errc::io) co_return Status();
  if (!label) co_return fail(Errc::refused, "it {}", use);
  co_return fail(Errc::refused,
                 "it was a member of {0}, and {1}; if that is not needed, overwrite it with: "
                 "nmraid add {0} {2} --force",
                 label->array_name, use, shell_word(candidate.path));
}

Task<> close_if_reused(EventLoop& loop, Candidate& candidate, Duration limit,
                       std::vector<std::string>* silent) {
  const Status unused = co_await check_not_reused(loop, candidate, limit);
  if (!unused) {
    log_warning("skipping {}: {}", candidate.path, unused.error().message);
    if (unused.error().code == Errc::timeout && silent != nullptr)
      silent->push_back(candidate.path);
    std::exchange(candidate.device, nullptr)->close();
    co_return;
  }
  const Status fit = co_await check_fit_for_new_member(loop, candidate.path);
  if (!fit) log_warning("{}", fit.error().message);
}

}  // namespace

Task<Status> check_path(EventLoop& loop, std::string path, std::function<Status()> check) {
  const std::optional<Status> verdict = co_await bounded_call(loop, kPathTimeout, check);
  if (verdict) co_return *verdict;
  co_return fail(Errc::timeout, "{} does not answer; check its file system", path);
}

Task<Result<Candidate>> open_unused(EventLoop& loop, DeviceOpener& opener, std::string path) {
  if (const Status unused = co_await check_file_unused(loop, path); !unused)
    co_return unused.error();
  const Result<std::shared_ptr<Device>> device = co_await opener.open(path);
  if (!device) co_return device.error();
  co_return Candidate{path, *device};
}

Task<Status> check_fit_for_new_member(EventLoop& loop, std::string path) {
  const std::function<Status()> check = [path] {
    const std::optional<BlockInfo> device = BlockInfo::at(path);
    if (!device) return Status();
    if (const auto warning = alignment_warning(*device, path)) log_warning("{}", *warning);
    const Status fit = check_disk_kind(*device, path);
    return fit ? fit : Status(fail(fit.error().code, "{}; use another disk", fit.error().message));
  };
  co_return co_await check_path(loop, path, check);
}

Status check_no_signature(const std::string& path, const DiskContents& contents) {
  if (!contents.signature.empty()) {
    return fail(Errc::refused, "{} holds {}; if that is not needed, --force overwrites it", path,
                contents.signature);
  }
  if (contents.read) return {};
  return fail(Errc::refused, "cannot tell what {} holds ({}); --force uses it all the same", path,
              contents.read.error().message);
}

Task<> erase_signatures(EventLoop& loop, Candidate member, uint32_t format) {
  const DiskContents contents = co_await inspect_contents(loop, member);
  // Writing a bad sector mends it.
  if (contents.new_use.empty() && contents.margins_read) co_return;
  const int error = co_await clear_margins(loop, member.device, format);
  if (error != 0)
    log_warning("{}", errno_error(error, "cannot clear the ends of " + member.path).message);
}

Task<std::vector<Candidate>> leave_out_reused(EventLoop& loop, std::vector<Candidate> candidates,
                                              Duration limit, std::vector<std::string>* silent) {
  TaskGroup checks(loop);
  for (Candidate& candidate : candidates) {
    checks.start(close_if_reused(loop, candidate, limit, silent));
    co_await checks.join(kInspectionsAtOnce);
  }
  co_await checks.join();
  std::erase_if(candidates, [](const Candidate& candidate) { return !candidate.device; });
  co_return candidates;
}

Task<Result<std::shared_ptr<Device>>> ReuseGuard::open(std::string path) {
  Result<std::shared_ptr<Device>> device = co_await opener_->open(path);
  if (!device) co_return device;
  const Candidate candidate{path, *device};
  const Status unused = co_await check_not_reused(*loop_, candidate, limit_);
  if (unused) co_return device;
  candidate.device->close();
  if (reported_.insert(path).second) log_warning("skipping {}: {}", path, unused.error().message);
  co_return unused.error();
}

}  // namespace nmraid
