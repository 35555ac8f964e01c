#include "control/history.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>
#include <ctime>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "control/status_json.h"
#include "host/places.h"
#include "os/fd.h"
#include "os/files.h"

namespace nmraid {
namespace {

bool ends_in_torn_line(int file, off_t size) {
  char last = '\n';
  return size > 0 && pread(file, &last, 1, size - 1) == 1 && last != '\n';
}

Status append_events(const std::string& array_name, std::string lines) {
  if (Status made = make_directory(state_directory()); !made) return made;
  const std::vector<std::string> files = history_files(array_name);
  const std::string& path = files.back();
  struct stat found{};
  if (stat(path.c_str(), &found) == 0 && found.st_size >= off_t{EventHistory::kFileSize}) {
    if (rename(path.c_str(), files.front().c_str()) != 0) {
      return errno_error(errno, "cannot rename " + path);
    }
    found.st_size = 0;
  }
  const Fd file(open(path.c_str(), O_RDWR | O_APPEND | O_CREAT | O_CLOEXEC, 0600));
  if (!file) return errno_error(errno, "cannot open " + path);
  if (ends_in_torn_line(file.get(), found.st_size)) lines.insert(0, "\n");
  if (Status written = write_all(file.get(), lines, path); !written) return written;
  if (fsync(file.get()) != 0) return errno_error(errno, "cannot write " + path);
  return {};
}

}  // namespace

void record_offline_command(const std::string& array_name, const std::string& words) {
  const std::string line = event_line({EventKind::command, words}, array_name, std::time(nullptr));
  const Status stored = append_events(array_name, line + '\n');
  if (!stored) log_warning("{}; the history misses this command", stored.error().message);
}

std::vector<std::string> history_files(const std::string& array_name) {
  const std::string newer = fmt::format("{}/{}.events", state_directory(), array_name);
  return {newer + ".old", newer};
}

Result<Json> read_history(const std::string& array_name) {
  Json events = Json::array();
  bool found = false;
  for (const std::string& path : history_files(array_name)) {
    const Result<std::string> text = read_file(path, 4 * EventHistory::kFileSize);
    if (!text && text.error().code == Errc::not_found) continue;
    if (!text) return text.error();
    found = true;
    for (const std::string& line : split(*text, '\n')) {
      if (Result<Json> event = parse_object(line)) events.push_back(std::move(*event));
    }
  }
  if (!found) return fail(Errc::not_found, "this host has recorded no events of {}", array_name);
  return Json{{"events", std::move(events)}};
}

void EventHistory::record(const std::string& line) {
  // The state directory may lie on a file system that hangs.
  if (unwritten_.size() >= kFileSize) return;
  unwritten_ += line + '\n';
  if (writer_.running() == 0) writer_.start(write());
}

Task<> EventHistory::write() {
  while (!unwritten_.empty()) {
    const std::string lines = std::exchange(unwritten_, {});
    Status stored;
    const Runtime::Callback append = [&] { stored = append_events(array_name_, lines); };
    co_await loop_->run_blocking(append);
    if (!stored && !warned_) log_warning("{}; the history misses events", stored.error().message);
    warned_ = !stored;
  }
}

Task<std::string> EventHistory::reply() {
  co_await drain();
  std::string line;
  const Runtime::Callback read = [&] {
    const Result<Json> history = read_history(array_name_);
    if (history) {
      line = to_line(*history);
    } else if (history.error().code == Errc::not_found) {
      line = to_line(Json{{"events", Json::array()}});
    } else {
      line = error_line(history.error());
    }
  };
  co_await loop_->run_blocking(read);
  co_return line;
}

}  // namespace nmraid
