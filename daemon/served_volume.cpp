#include "daemon/served_volume.h"

#include <utility>

#include "base/log.h"
#include "host/footprint.h"
#include "host/member_checks.h"
#include "host/places.h"

namespace nmraid {

ServedVolume::ServedVolume(EventLoop& loop, std::shared_ptr<NbdExport> hold, AttachOptions options)
    : loop_(&loop),
      hold_(std::move(hold)),
      attachment_(Attachment::make(loop, hold_->volume(), std::move(options))) {}

Task<> ServedVolume::resume(bool writes_may_be_lost, bool array_read_only) {
  const Status resumed = co_await attachment_->resume(writes_may_be_lost, array_read_only);
  if (!resumed) log_error("{}", resumed.error().message);
  resume_failed_ = !resumed;
}

Task<Result<AttachedDevice>> ServedVolume::attach(DeviceChoice choice, DeviceChoice defaults) {
  const Result<AttachedDevice> attached = co_await attachment_->attach(choice, defaults);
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
  const std::function<Status()> check = [path, node = device()->node,
                                         name = attachment_->name().array] {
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

Task<> ServedVolume::follow(std::string name) {
  const auto note = [](Status& last, const Status& now) {
    if (!now && last) log_warning("{}", now.error().message);
    last = now;
  };
  if (name != attachment_->name().volume) {
    const Status renamed = co_await attachment_->rename(name);
    note(renamed_, renamed);
  }
  if (device() != nullptr && device()->size != hold_->volume().size()) {
    const Status resized = co_await attachment_->resize();
    note(resized_, resized);
  }
}

std::vector<std::string> ServedVolume::warnings() const {
  std::vector<std::string> list;
  if (device() == nullptr) return list;
  const Volume& volume = hold_->volume();
  if (!renamed_) list.push_back(renamed_.error().message);
  if (!resized_ && device()->size != volume.size()) list.push_back(resized_.error().message);
  if (device()->read_only != volume.read_only()) {
    list.push_back(fmt::format(
        "{} {} until it is detached and attached again", device()->path,
        volume.read_only() ? "looks writable, and fails every write," : "stays read-only"));
  }
  return list;
}

}  // namespace nmraid
