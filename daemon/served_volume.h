#pragma once

#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "attach/attachment.h"
#include "nbd/exports.h"

namespace nmraid {

// The block device of a volume or a snapshot, and the duty to keep its size and name in step.
// The volume is in use for as long as this exists.
class ServedVolume {
 public:
  ServedVolume(EventLoop& loop, std::shared_ptr<NbdExport> hold, AttachOptions options);

  // Takes over the last daemon's device. If that fails, the log says why.
  Task<> resume(bool writes_may_be_lost, bool array_read_only);
  Task<Result<AttachedDevice>> attach(DeviceChoice choice, DeviceChoice defaults);
  Task<Status> detach(bool force) { return attachment_->detach(force); }
  Task<Status> check_unused() { return attachment_->check_unused(); }
  Task<> leave() { return attachment_->leave(); }

  // Null when not attached.
  const AttachedDevice* device() const { return attachment_->device(); }
  // A device that waits in vain must find its volume unchanged, too.
  bool has_device() const { return device() != nullptr || attachment_->stranded(); }
  bool resume_failed() const { return resume_failed_; }
  std::weak_ptr<NbdExport> hold() const { return hold_; }

  // Refuses if the device is in use, and could not wait for the next daemon.
  Task<Status> check_may_pause();
  // Refuses a would-be member that lies on the device itself.
  Task<Status> check_apart_from(std::string path);
  // How the device differs from what `wanted` asks for, if it does.
  std::optional<std::string> difference_from(const DeviceChoice& wanted) const;

  // `name` is the present DeviceName::volume. Waits for the device only if that has to change.
  Task<> follow(std::string name);
  // Where the device has not followed.
  std::vector<std::string> warnings() const;

 private:
  EventLoop* loop_;
  std::shared_ptr<NbdExport> hold_;
  std::unique_ptr<Attachment> attachment_;
  bool resume_failed_ = false;
  Status renamed_, resized_;
};

}  // namespace nmraid
