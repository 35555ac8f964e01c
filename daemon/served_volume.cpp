#include "daemon/served_volume.h"

#include <utility>

#include "base/log.h"
#include "host/footprint.h"
#include "host/member_checks.h"
#include "host/places.h"

namespace nmraid {

ServedVolume::ServedVolume(EventLoop& loop, Volume& volume, AttachOptions options)
    : loop_(&loop),
      volume_(&volume),
      array_name_(options.name.array),
      attachment_(Attachment::make(loop, volume, std::move(options))) {}

Task<bool> ServedVolume::resume(bool writes_may_be_lost) {
  const Status resumed = co_await attachment_->resume(writes_may_be_lost);
  if (!resumed) log_error("{}", resumed.error().message);
  co_return static_cast<bool>(resumed);
}

Task<Result<AttachedDevice>> ServedVolume::attach(DeviceChoice choice) {
  const Result<AttachedDevice> attached = co_await attachment_->attach(choice);
  if (!attached) log_error("cannot attach: {}", attached.error().message);
  co_return attached;
}

Task<Status> ServedVolume::check_may_pause() {
  if (device() == nullptr || device()->can_wait) co_return Status();
  const Status unused = co_await attachment_->check_unused();
  if (unused) co_return unused;
  co_return fail(Errc::busy, "nbdfuse cannot wait for a restart, and {}", unused.error().message);
}

Task<Status> ServedVolume::check_apart_from(std::string path) {
  if (device() == nullptr || path.empty()) co_return Status();
  const std::function<Status()> check = [path, node = device()->node, name = array_name_] {
    if (!Footprint(path).overlaps(Footprint(node))) return Status();
    return Status(fail(Errc::refused, "{} {} the volume of {} itself", path,
                       same_member(path, node) ? "is" : "leads to", name));
  };
  co_return co_await check_path(*loop_, path, check);
}

std::optional<std::string> ServedVolume::difference_from(const DeviceChoice& wanted) const {
  if (device() == nullptr) return {};
  const DeviceChoice present = device()->choice();
  if (wanted.completed_by(present) == present) return {};
  return fmt::format("{} keeps the driver {} and its sectors of {} bytes", device()->path,
                     device()->driver, device()->sector_size);
}

Task<> ServedVolume::follow_resize() {
  if (!std::exchange(resized_, false)) co_return;
  followed_ = co_await attachment_->resize();
  if (!followed_) log_warning("{}", followed_.error().message);
}

std::optional<std::string> ServedVolume::size_warning() const {
  if (followed_ || device() == nullptr || device()->size == volume_->size()) return {};
  return followed_.error().message;
}

}  // namespace nmraid
