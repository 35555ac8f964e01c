#include "array/pool/assembly/first_load.h"

#include <fmt/ranges.h>

#include <algorithm>

namespace nmraid {
namespace {

constexpr Duration kPauseBetweenOpens = std::chrono::seconds(1);

bool lacks_nobody(const Result<Loaded>& loaded) {
  return loaded && !loaded->incomplete &&
         (loaded->objections.empty() || loaded->objections.front() == Objection::by_choice);
}

}  // namespace

FirstLoad::FirstLoad(Runtime& runtime, DeviceOpener& opener, const ArrayOptions& options,
                     std::vector<Candidate> candidates)
    : runtime_(runtime),
      opener_(opener),
      timeout_(options.member_timeout),
      began_(runtime.now()),
      deadline_(options.longest_wait > timeout_ ? began_ + options.longest_wait : began_),
      silent_(options.silent.begin(), options.silent.end()) {
  for (Candidate& candidate : candidates)
    drives_.push_back(std::make_shared<Drive>(runtime, std::move(candidate), timeout_));
}

Task<Result<Loaded>> FirstLoad::run(Signal& wake, LoadOptions options) {
  for (;;) {
    Result<Loaded> loaded = co_await read_store(runtime_, wake, options, drives_);
    put_closed_drives_aside();
    if (lacks_nobody(loaded) || !may_wait()) {
      if (loaded) settle_objections(*loaded, options.force);
      co_return loaded;
    }
    loaded = Error();
    log_warning("waiting for members that do not answer: {}", fmt::join(silent_, ", "));
    co_await wait_for_another();
  }
}

bool FirstLoad::may_wait() const {
  return !silent_.empty() && runtime_.now() < deadline_;
}

void FirstLoad::put_closed_drives_aside() {
  for (const DriveRef& drive : drives_) {
    if (drive->failure() && drive->failure()->code == Errc::timeout) silent_.insert(drive->path());
  }
  std::erase_if(drives_, [](const DriveRef& drive) { return !drive->is_open(); });
}

// Each try may take as long as all before it, so that one dead disk does not cost the whole wait.
Task<> FirstLoad::open_again(std::string path) {
  auto device = co_await opener_.open(path);
  if (device || !only_slow(device.error())) silent_.erase(path);
  if (!device) co_return;
  const Duration now = runtime_.now();
  const Reliance reliance{true, std::min(now - began_, deadline_ - now)};
  drives_.push_back(std::make_shared<Drive>(runtime_, Candidate{path, *device}, timeout_));
  drives_.back()->listen({.reliance = [reliance] { return reliance; }});
}

Task<> FirstLoad::wait_for_another() {
  for (const size_t before = drives_.size(); drives_.size() == before && may_wait();) {
    co_await sleep_for(runtime_, kPauseBetweenOpens);
    const std::set<std::string> paths = silent_;
    TaskGroup opens(runtime_);
    for (const std::string& path : paths) opens.start(open_again(path));
    co_await opens.join();
  }
}

}  // namespace nmraid
