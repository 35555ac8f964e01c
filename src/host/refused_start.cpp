#include "host/refused_start.h"

#include <unistd.h>

#include <nlohmann/json.hpp>

#include "base/log.h"
#include "host/config.h"
#include "host/json.h"
#include "host/places.h"
#include "host/remembered.h"
#include "os/files.h"

namespace nmraid {

bool record_refused_start(const std::string& array_name, const Error& cause) {
  if (recall(array_name).uuid.empty() && access(default_config(array_name).c_str(), F_OK) != 0) {
    return false;
  }
  const Status stored = replace_file(run_file(array_name, "refused"), error_line(cause) + '\n');
  if (!stored) log_warning("{}", stored.error().message);
  return true;
}

std::optional<Error> refused_start(const std::string& array_name) {
  const std::string path = run_file(array_name, "refused");
  if (access(path.c_str(), F_OK) != 0) return {};
  const Result<std::string> text = read_file(path);
  const Result<Json> object = parse_object(text ? *text : "");
  const std::optional<Error> cause = object ? error_in(*object) : std::nullopt;
  return cause.value_or(fail(Errc::refused, "the daemon's log has the cause"));
}

bool forget_refused_start(const std::string& array_name) {
  return unlink(run_file(array_name, "refused").c_str()) == 0;
}

}  // namespace nmraid
