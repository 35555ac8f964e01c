#include "ublk/control.h"

#include <fcntl.h>
#include <unistd.h>

#include <bit>
#include <cerrno>
#include <chrono>
#include <functional>
#include <thread>

#include "base/size.h"
#include "base/text.h"
#include "os/fd.h"
#include "os/process.h"
#include "ublk/ring.h"

namespace nmraid::ublk {
namespace {

constexpr const char* kControlPath = "/dev/ublk-control";
constexpr std::string_view kNodePrefix = "/dev/ublkb";
constexpr uint32_t kAnyIndex = UINT32_MAX;
constexpr uint16_t kNoQueue = UINT16_MAX;
constexpr uint64_t kFeatures = UBLK_F_USER_RECOVERY | UBLK_F_USER_RECOVERY_REISSUE | kUserCopy;
// The kernel's own ENOTSUPP, with which older drivers answer an unknown command.
constexpr int kUnknownCommand = 524;
constexpr auto kRecoveryLimit = std::chrono::seconds(60);
constexpr auto kRetryInterval = std::chrono::milliseconds(20);

uint32_t index_of(const std::string& node) {
  require(node.starts_with(kNodePrefix), "a ublk node");
  return parse_number<uint32_t>(node.substr(kNodePrefix.size())).value();
}

ublksrv_ctrl_cmd about(const std::string& node) {
  return {.dev_id = index_of(node), .queue_id = kNoQueue, .data = {static_cast<__u64>(getpid())}};
}

template <typename Payload>
ublksrv_ctrl_cmd carrying(uint32_t index, Payload& payload) {
  return {.dev_id = index,
          .queue_id = kNoQueue,
          .len = sizeof payload,
          .addr = reinterpret_cast<uintptr_t>(&payload)};
}

// 0 or an errno. Once `done_enough` holds, the rest of the command is cancelled.
int send_command(unsigned command, const ublksrv_ctrl_cmd& argument,
                 const std::function<bool()>& done_enough = nullptr) {
  const Fd control(open(kControlPath, O_RDWR | O_CLOEXEC));
  if (!control) return errno;
  Ring ring;
  if (const int result = ring.set_up(2); result < 0) return -result;
  ring.add_command(control.get(), command, argument, 0);
  if (const int result = io_uring_submit(ring.get()); result < 0) return -result;
  while (!done_enough || !done_enough()) {
    __kernel_timespec pause{0, std::chrono::nanoseconds(kRetryInterval).count()};
    io_uring_cqe* completion = nullptr;
    if (io_uring_wait_cqe_timeout(ring.get(), &completion, &pause) == 0) return -completion->res;
  }
  return 0;
}

Status outcome(int error, const std::string& action) {
  if (error == 0) return {};
  if (error == EPERM || error == EACCES) {
    return fail(Errc::refused, "cannot {}: that needs root (CAP_SYS_ADMIN) and io_uring", action);
  }
  return errno_error(error, "cannot " + action);
}

Error unsuitable(std::string_view why) {
  return fail(Errc::unsupported,
              "{}; use '--driver nbd', or Linux 6.5 or later with the module ublk_drv", why);
}

// The kernel takes only powers of two. A hint that is not one is better left out than rounded.
uint8_t shift_of(uint64_t size, uint64_t otherwise = kBlockSize) {
  return static_cast<uint8_t>(std::countr_zero(std::has_single_bit(size) ? size : otherwise));
}

ublk_params parameters_for(const DeviceSpec& spec) {
  ublk_params all{.len = sizeof(ublk_params), .types = UBLK_PARAM_TYPE_BASIC};
  all.basic.attrs = spec.read_only ? UBLK_ATTR_READ_ONLY : UBLK_ATTR_VOLATILE_CACHE | UBLK_ATTR_FUA;
  if (spec.rotational) all.basic.attrs |= UBLK_ATTR_ROTATIONAL;
  all.basic.logical_bs_shift = shift_of(spec.sector_size);
  all.basic.physical_bs_shift = shift_of(kBlockSize);
  all.basic.io_min_shift = shift_of(spec.strip_size);
  all.basic.io_opt_shift = shift_of(spec.stripe_size, uint64_t{1} << all.basic.io_min_shift);
  all.basic.max_sectors = static_cast<uint32_t>(spec.largest_request >> kSectorShift);
  all.basic.dev_sectors = spec.size >> kSectorShift;
  if (spec.read_only) return all;
  all.types |= UBLK_PARAM_TYPE_DISCARD;
  all.discard.discard_granularity = kBlockSize;
  all.discard.max_discard_sectors = kGiB >> kSectorShift;
  all.discard.max_write_zeroes_sectors = 32 * kMiB >> kSectorShift;
  all.discard.max_discard_segments = 1;
  return all;
}

}  // namespace

Result<std::string> add(const DeviceSpec& spec) {
  if (access(kControlPath, F_OK) != 0) load_kernel_module("ublk_drv");
  if (access(kControlPath, F_OK) != 0) return unsuitable("this kernel has no ublk driver");
  ublksrv_ctrl_dev_info info{.nr_hw_queues = 1,
                             .queue_depth = kQueueDepth,
                             .max_io_buf_bytes = static_cast<uint32_t>(spec.largest_request),
                             .dev_id = kAnyIndex,
                             .flags = kFeatures | kUpdateSize};
  const Error too_old = unsuitable("this kernel's ublk driver is too old");
  const int error = send_command(UBLK_CMD_ADD_DEV, carrying(kAnyIndex, info));
  if (error == ENODEV || error == EOPNOTSUPP) return too_old;
  if (error != 0) return outcome(error, "make a ublk device").error();

  std::string node = fmt::format("{}{}", kNodePrefix, info.dev_id);
  ublk_params parameters = parameters_for(spec);
  // The kernel drops the features that it does not know.
  const Status set =
      (info.flags & kFeatures) != kFeatures
          ? too_old
          : outcome(send_command(UBLK_CMD_SET_PARAMS, carrying(info.dev_id, parameters)),
                    "set up " + node);
  if (set) return node;
  static_cast<void>(remove(node));
  return set.error();
}

Status start(const std::string& node) {
  return outcome(send_command(UBLK_CMD_START_DEV, about(node)), "start " + node);
}

Status resize(const std::string& node, uint64_t size) {
  ublksrv_ctrl_cmd argument = about(node);
  argument.data[0] = size >> kSectorShift;
  const int error = send_command(kUpdateSizeCommand, argument);
  if (error == EOPNOTSUPP || error == kUnknownCommand) {
    return fail(Errc::unsupported, "resizing a ublk device needs Linux 6.16 or later");
  }
  return outcome(error, "resize " + node);
}

Status begin_recovery(const std::string& node) {
  const auto deadline = std::chrono::steady_clock::now() + kRecoveryLimit;
  for (;;) {
    const int error = send_command(UBLK_CMD_START_USER_RECOVERY, about(node));
    // So Linux 6.12 says that it has begun already. With any other cause, the next steps fail.
    if (error == EINVAL) return {};
    if (error != EBUSY || std::chrono::steady_clock::now() >= deadline) {
      return outcome(error, "take over " + node);
    }
    std::this_thread::sleep_for(kRetryInterval);
  }
}

Status end_recovery(const std::string& node) {
  return outcome(send_command(UBLK_CMD_END_USER_RECOVERY, about(node)), "take over " + node);
}

Status remove(const std::string& node) {
  // Having removed the device, the command waits for its last user, who may be the caller.
  const std::string entry = fmt::format("/sys/class/ublk-char/ublkc{}", index_of(node));
  const auto gone = [&entry] { return access(entry.c_str(), F_OK) != 0; };
  return outcome(send_command(UBLK_CMD_DEL_DEV, about(node), gone), "remove " + node);
}

std::string queue_path(const std::string& node) {
  return fmt::format("/dev/ublkc{}", index_of(node));
}

}  // namespace nmraid::ublk
