#include "control/hook.h"

#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>

#include "array/api/names.h"
#include "base/log.h"
#include "os/files.h"
#include "os/process.h"

namespace nmraid {

EventHook::EventHook(EventLoop& loop, std::string program, std::string array_name, Duration timeout)
    : loop_(&loop),
      program_(std::move(program)),
      array_name_(std::move(array_name)),
      timeout_(timeout),
      worker_(loop) {}

void EventHook::notify(Event event, std::string line) {
  if (queue_.size() == kMaxQueued) {
    log_warning("the hook is too slow, and misses a {} event", name_of(queue_.front().event.kind));
    queue_.pop_front();
  }
  queue_.push_back({std::move(event), std::move(line)});
  if (worker_.running() == 0) worker_.start(work());
}

Task<> EventHook::work() {
  while (!queue_.empty()) {
    Item item = std::move(queue_.front());
    queue_.pop_front();
    const Status ran = co_await run(std::move(item));
    if (!ran) log_warning("hook: {}", ran.error().message);
  }
}

Task<Status> EventHook::run(Item item) {
  // Unlike a pipe, a file takes the event whether or not the program reads it.
  const Fd input(memfd_create("event", MFD_CLOEXEC));
  if (!input) co_return errno_error(errno, "cannot pass the event on");
  if (Status held = write_all(input.get(), item.line + '\n', "the event"); !held) co_return held;
  lseek(input.get(), 0, SEEK_SET);

  Launch what;
  what.arguments.push_back(program_);
  what.environment.push_back("NMRAID_ARRAY=" + array_name_);
  what.environment.push_back(fmt::format("NMRAID_EVENT={}", name_of(item.event.kind)));
  what.environment.push_back("NMRAID_MESSAGE=" + printable(item.event.message));
  what.expendable = true;
  what.input = input.get();
  what.output = what.errors = STDERR_FILENO;
  // Loading the program may wait for a disk, or for this very array.
  Result<pid_t> child = 0;
  const Runtime::Callback start = [&] { child = launch(what); };
  co_await loop_->run_blocking(start);
  if (!child) co_return child.error();

  const Duration deadline = loop_->now() + timeout_;
  int status = 0;
  while (waitpid(*child, &status, WNOHANG) == 0) {
    if (loop_->now() > deadline) kill(-*child, SIGKILL);
    co_await sleep_for(*loop_, std::chrono::milliseconds(20));
  }
  if (status == 0) co_return Status();
  if (loop_->now() > deadline) co_return fail(Errc::timeout, "{} took too long", program_);
  co_return fail(Errc::io, "{} ended with status {}", program_, exit_status(status));
}

}  // namespace nmraid
