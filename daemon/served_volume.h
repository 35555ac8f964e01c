#pragma once

#include <memory>
#include <optional>
#include <string>

#include "attach/attachment.h"

namespace nmraid {

// A volume's block device on this host, and the duty to keep that as large as the volume.
class ServedVolume {
 public:
  ServedVolume(EventLoop& loop, Volume& volume, AttachOptions options);

  // Takes over the last daemon's device, and says whether that worked. If not, the log says why.
  Task<bool> resume(bool writes_may_be_lost);
  Task<Result<AttachedDevice>> attach(DeviceChoice choice);
  Task<Status> detach(bool force) { return attachment_->detach(force); }
  Task<> leave() { return attachment_->leave(); }
  // Null when not attached.
  const AttachedDevice* device() const { return attachment_->device(); }

  // Refuses if the device is in use, and could not wait for the next daemon.
  Task<Status> check_may_pause();
  // Refuses a would-be member that lies on the device itself.
  Task<Status> check_apart_from(std::string path);
  // How the device differs from what `wanted` asks for, if it does.
  std::optional<std::string> difference_from(const DeviceChoice& wanted) const;

  // The engine's events must not wait, so the device hears of a new size in two steps.
  void note_resize() { resized_ = true; }
  Task<> follow_resize();
  // Why the device has not followed the last resize, if it has not.
  std::optional<std::string> size_warning() const;

 private:
  EventLoop* loop_;
  Volume* volume_;
  std::string array_name_;
  std::unique_ptr<Attachment> attachment_;
  bool resized_ = false;
  Status followed_;
};

}  // namespace nmraid
