#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "async/device.h"
#include "os/event_loop.h"
#include "os/tls_options.h"

namespace nmraid {

class ClosingDevices;
class LocalDevice;

struct MemberOpenerOptions {
  // Writes fail with EROFS, and no claim is written. Readers share a file's lock.
  bool read_only = false;
  // False takes no lock and heeds no claim, to look at members that a daemon may be using.
  // It implies read_only.
  bool exclusive = true;
  // Where an NBD member keeps its claim: kClaimOffset. Without it, claims are not used.
  std::optional<uint64_t> claim_offset;
  // For nbds:// members. A URI's own tls-certificates= or tls-psk-file= comes first.
  TlsOptions tls;
  Duration open_timeout = std::chrono::seconds(10);
};

// Whether `path` is an NBD URI rather than a file name.
bool is_nbd_uri(std::string_view path);

// Opens files, block devices and NBD URIs. Opening writes nothing. It fails with `busy` when
// another process, or another open device of this one, holds the member, and with `not_found`
// when there is no such file. Devices may outlive the opener, but not the loop.
class MemberOpener final : public DeviceOpener {
 public:
  MemberOpener(EventLoop& loop, MemberOpenerOptions options);

  Task<Result<std::shared_ptr<Device>>> open(std::string path) override;

  // Waits, for at most `limit`, until the devices that were closed have released their claims.
  // Await it before the process ends, or other hosts must wait for the claims to lapse.
  Task<> settle(Duration limit = std::chrono::seconds(2));

  // The path of a local device, open or closed, that leaves a request of the present moment
  // unanswered for `limit`. The process can neither end nor execute a program while it does.
  Task<std::optional<std::string>> hung_device(Duration limit);

 private:
  Task<Result<std::shared_ptr<Device>>> open_remote(std::string uri);

  EventLoop* loop_;
  MemberOpenerOptions options_;
  std::shared_ptr<ClosingDevices> closing_;
  std::vector<std::pair<std::string, std::weak_ptr<LocalDevice>>> local_devices_;
  // Each path lives as long as the call that opens it.
  std::vector<std::weak_ptr<const std::string>> openings_;
};

}  // namespace nmraid
