#include "daemon/service_manager.h"

#include <systemd/sd-daemon.h>

#include <cstdlib>

#include "control/advice.h"
#include "control/names.h"

namespace nmraid {

bool under_service_manager() {
  return std::getenv("NOTIFY_SOCKET") != nullptr;
}

void notify_ready() {
  sd_notify(0, "READY=1");
}

void notify_stopping(bool restarting) {
  sd_notify(0, restarting ? "RELOADING=1\nSTATUS=restarting" : "STOPPING=1\nSTATUS=stopping");
}

void notify_status(const ArrayStatus& array) {
  sd_notify(0, ("STATUS=" + summary(array)).c_str());
}

void feed_watchdog(Runtime& runtime, std::function<void()> on_tick) {
  uint64_t microseconds = 0;
  if (sd_watchdog_enabled(0, &microseconds) <= 0) return;
  sd_notify(0, "WATCHDOG=1");
  on_tick();
  runtime.after(std::chrono::microseconds(microseconds / 3),
                [&runtime, on_tick] { feed_watchdog(runtime, on_tick); });
}

std::string summary(const ArrayStatus& array) {
  std::string text = fmt::format("{}, {}, can lose {}", name_of(array.state),
                                 to_string(array.shape), counted(array.can_lose, "member"));
  if (array.read_only) text += ", read-only";
  if (!array.volume.lost.empty()) text += fmt::format(", {} lost", format_size(lost_bytes(array)));
  if (array.job) {
    text += fmt::format(", {} {}%", name_of(array.job->kind),
                        percent(array.job->done, array.job->total));
  }
  return text;
}

}  // namespace nmraid
