// The part of Commands that changes a volume's size.

#include <nlohmann/json.hpp>

#include "control/commands.h"
#include "control/results.h"
#include "control/status_json.h"
#include "host/volume_contents.h"
#include "host/volume_names.h"

namespace nmraid {

Task<Status> Commands::check_shrink(std::string volume, uint64_t new_size, Json& reply) {
  const Result<std::shared_ptr<Volume>> contents = engine_->volumes().open({volume});
  if (!contents) co_return contents.error();
  const Result<std::optional<Occupant>> found = co_await furthest_occupant(*loop_, **contents);
  if (!found) {
    co_return fail(Errc::refused,
                   "cannot tell how far the volume's contents reach ({}); if they end before the "
                   "new size, add --force",
                   found.error().message);
  }
  const std::optional<Occupant>& occupant = *found;
  if (occupant && occupant->end > new_size) {
    co_return fail(Errc::refused,
                   "the volume holds {} that reaches to byte {} ({}), past the new size; shrink "
                   "that first, or cut its end off with --force",
                   occupant->what, occupant->end, format_size(occupant->end));
  }
  const Result<VolumeInfo> info = engine_->volumes().find(volume);
  if (!occupant && info && info->used > 0) {
    reply["warnings"].push_back(fmt::format(
        "the volume has shrunk, and nmraid cannot tell how far its contents reach. No written data "
        "was cut off, so if they need the old size, run: nmraid resize {}{} {}",
        engine_->status().name, volume == kMainVolume ? "" : "/" + volume, info->size));
  }
  co_return Status();
}

Task<Status> Commands::change_size(std::string volume, ResizeRequest request, Json& reply) {
  // What `grow_by` adds to must not change under it.
  const Semaphore::Permit turn = co_await resizing_.acquire();
  const Result<VolumeInfo> before = engine_->volumes().find(volume);
  if (!before) co_return before.error();
  if (request.grow_by) {
    if (*request.grow_by > UINT64_MAX - before->size) {
      co_return fail(Errc::invalid, "no volume can grow by {}", format_size(*request.grow_by));
    }
    request.size = before->size + *request.grow_by;
    request.force = false;
  }
  ShrinkCheck check;
  if (!request.force) check = [&](uint64_t size) { return check_shrink(volume, size, reply); };
  if (volume == kMainVolume) co_return co_await engine_->resize(request.size, request.force, check);
  co_return co_await engine_->volumes().resize(volume, request.size, request.force, check);
}

Commands::Reply Commands::run(ResizeRequest request) {
  if ((request.size ? 1 : 0) + (request.grow_by ? 1 : 0) + (request.max ? 1 : 0) != 1) {
    co_return fail(Errc::invalid, "the request needs either 'size', 'grow_by' or 'max'");
  }
  const std::string volume = request.volume.empty() ? std::string(kMainVolume) : request.volume;
  if (const Status valid = check_name_part(volume, "volume"); !valid) co_return valid.error();
  Json reply;
  Status result = co_await change_size(volume, request, reply);
  const ArrayStatus array = engine_->status();
  // Most resizes end at once, and have no reason to wait for a job.
  const uint64_t wanted = volume == kMainVolume ? array.volume.growing_to : 0;
  if (result && request.wait && wanted != 0) {
    const Check check = [wanted](const ArrayStatus& now) { return check_resized(now, wanted); };
    result = co_await await_result(Awaited::layout, check);
  }
  if (!result) co_return result.error();
  const Result<VolumeInfo> resized = engine_->volumes().find(volume);
  if (!resized) co_return resized.error();
  put_capacity(reply, engine_->capacity());
  reply = with_state(std::move(reply));
  reply["name"] = whole_name(array.name, {volume});
  reply["size"] = resized->size;
  co_return reply;
}

}  // namespace nmraid
