#include "devices/member_opener.h"

#include <algorithm>
#include <array>
#include <utility>

#include "devices/claim.h"
#include "devices/closing_devices.h"
#include "devices/file_device.h"
#include "devices/nbd_device.h"
#include "os/bounded_call.h"

namespace nmraid {

bool is_nbd_uri(std::string_view path) {
  static constexpr std::array<std::string_view, 4> kSchemes = {"nbd://", "nbds://", "nbd+unix://",
                                                               "nbds+unix://"};
  return std::ranges::any_of(kSchemes,
                             [path](std::string_view scheme) { return path.starts_with(scheme); });
}

MemberOpener::MemberOpener(EventLoop& loop, MemberOpenerOptions options)
    : loop_(&loop), options_(std::move(options)), closing_(std::make_shared<ClosingDevices>(loop)) {
  if (!options_.exclusive) options_.read_only = true;
}

Task<Result<std::shared_ptr<Device>>> MemberOpener::open(std::string path) {
  if (is_nbd_uri(path)) co_return co_await open_remote(path);
  std::erase_if(openings_, [](const auto& opening) { return opening.expired(); });
  std::erase_if(local_devices_, [](const auto& entry) { return entry.second.expired(); });
  const auto opening = std::make_shared<const std::string>(path);
  openings_.push_back(opening);
  const std::function<Result<LocalFile>()> call = [opening, options = options_] {
    return open_local_file(*opening, options.read_only, options.exclusive);
  };
  std::optional<Result<LocalFile>> file =
      co_await bounded_call(*loop_, options_.open_timeout, call);
  if (!file) co_return fail(Errc::timeout, "{} does not answer; check the device", path);
  if (!*file) co_return file->error();
  const std::shared_ptr<LocalDevice> device = make_file_device(*loop_, std::move(**file));
  local_devices_.emplace_back(path, device);
  co_return std::shared_ptr<Device>(device);
}

Task<std::optional<std::string>> MemberOpener::hung_device(Duration limit) {
  for (const auto& entry : local_devices_) {
    if (const auto device = entry.second.lock()) device->mark_requests();
  }
  const auto openings = openings_;
  const auto overdue = [&]() -> std::optional<std::string> {
    for (const auto& [path, known] : local_devices_) {
      if (const auto device = known.lock(); device && device->overdue()) return path;
    }
    for (const auto& opening : openings) {
      if (const auto path = opening.lock()) return *path;
    }
    return {};
  };
  const Duration deadline = loop_->now() + limit;
  while (overdue() && loop_->now() < deadline) {
    co_await sleep_for(*loop_, std::chrono::milliseconds(5));
  }
  co_return overdue();
}

Task<Result<std::shared_ptr<Device>>> MemberOpener::open_remote(std::string uri) {
  Result<NbdLink> link =
      co_await connect_nbd(*loop_, uri, options_.tls, options_.read_only, options_.open_timeout);
  if (!link) co_return link.error();
  std::shared_ptr<Device> device = make_nbd_device(*loop_, std::move(*link), uri, closing_);
  if (!options_.exclusive || !options_.claim_offset) co_return device;
  const ClaimOptions claim{
      .name = uri, .offset = *options_.claim_offset, .read_timeout = options_.open_timeout};
  co_return co_await guard_with_claim(*loop_, device, claim, closing_);
}

Task<> MemberOpener::settle(Duration limit) {
  return closing_->wait(limit);
}

}  // namespace nmraid
