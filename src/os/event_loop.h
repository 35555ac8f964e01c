#pragma once

#include <sys/uio.h>

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <type_traits>
#include <unordered_map>
#include <utility>
#include <vector>

#include "async/runtime.h"
#include "async/task.h"
#include "base/buffer.h"
#include "base/result.h"
#include "os/fd.h"

namespace nmraid {

class Backend;
class Mailbox;
class WorkerPool;
struct Operation;
struct WorkItem;

struct EventLoopOptions {
  // Threads that compute, the loop's own included. With 1, offload() runs its work inline.
  unsigned threads = 1;
  // NMRAID_NO_IO_URING=1 in the environment forbids it too.
  bool allow_io_uring = true;
};

// The real Runtime: io_uring, or poll() and a thread pool where io_uring is forbidden. It belongs
// to the thread that creates it, and sleeps without wake-ups while nothing is due. Its other
// threads block all signals. Create it after any fork().
class EventLoop final : public Runtime {
 public:
  static constexpr Duration kForever = Duration::max();

  static Result<std::unique_ptr<EventLoop>> create(EventLoopOptions options = {});
  // Tasks that still wait are never resumed.
  ~EventLoop() override;

  // Runs the loop until `task` ends. Not for use inside a task.
  template <typename T>
  T run(Task<T> task) {
    std::optional<std::conditional_t<std::is_void_v<T>, bool, T>> result;
    spawn(store_result(std::move(task), result));
    while (!result) turn();
    if constexpr (!std::is_void_v<T>) return std::move(*result);
  }

  Duration now() const override;
  uint64_t unix_seconds() const override;
  void post(Callback callback) override;
  TimerId after(Duration delay, Callback callback) override;
  void cancel(TimerId timer) override;
  unsigned threads() const override { return threads_; }
  void offload(Callback work, Callback done) override;
  void offload_small(Callback work, Callback done) override;
  void fill_random(std::span<uint8_t> bytes) override;

  // Runs `work`, which may sleep in the kernel, on another thread, whatever `threads` is.
  Task<> run_blocking(Callback work);
  void offload_blocking(Callback work, Callback done);

  // These return what the system call does, or a negative errno: -ETIMEDOUT after `limit`, and
  // -ECANCELED after cancel_io(). The descriptor, blocking or not, stays open until they end.
  // None raises SIGPIPE.

  // The new socket is blocking and close-on-exec; wrap it in an Fd.
  Task<int> accept(int listener);
  // 0 at the end of the stream.
  Task<int> recv(int socket, std::span<uint8_t> into, Duration limit = kForever);
  // May send only a part. At most IOV_MAX pieces.
  Task<int> send(int socket, std::span<const iovec> pieces, Duration limit = kForever);
  // 0 once everything is sent. `limit` is for the whole.
  Task<int> send_all(int socket, Bytes bytes, Duration limit = kForever);
  // Waits for POLLIN or POLLOUT on any descriptor, and returns the events that came. They may be
  // over by then.
  Task<int> poll(int fd, int events, Duration limit = kForever);

  // Like recv() and send(), for bytes that are all due. Another thread may make a large copy, and
  // then only shutdown() ends the call early.
  Task<int> recv_bulk(int socket, std::span<uint8_t> into);
  Task<int> send_bulk(int socket, std::span<const iovec> pieces);

  // Ends, soon but not inside this call, the calls above that wait on `fd` now. One that has just
  // succeeded still returns its result, so check a flag of your own before you wait again.
  void cancel_io(int fd);

  // Grows each time that the loop has asked the kernel for news.
  uint64_t turns() const { return turns_; }

  // For devices: starts `operation`, which stays in place until it completes.
  void submit(Operation& operation);

 private:
  struct MailboxWatch;
  struct Pending;

  explicit EventLoop(unsigned threads);

  template <typename T, typename Slot>
  static Task<> store_result(Task<T> task, Slot& result) {
    if constexpr (std::is_void_v<T>) {
      co_await task;
      result.emplace(true);
    } else {
      result.emplace(co_await task);
    }
  }

  void turn();
  void run_posted();
  void send_off_small_work();
  void run_timers(TimerId newest);
  Task<int> perform(Operation request, Duration limit);
  Task<int> perform_bulk(Operation request);

  unsigned threads_;
  unsigned copying_threads_ = 0;
  uint64_t turns_ = 0;
  // What offload_small() has gathered.
  std::vector<WorkItem> small_work_;
  std::shared_ptr<Mailbox> mailbox_;
  std::unique_ptr<WorkerPool> compute_pool_;
  std::unique_ptr<WorkerPool> blocking_pool_;
  std::unique_ptr<MailboxWatch> mailbox_watch_;
  std::unique_ptr<Backend> backend_;
  std::vector<Callback> posted_;
  std::vector<Callback> running_;
  std::map<std::pair<Duration, TimerId>, Callback> timers_;
  std::unordered_map<TimerId, Duration> deadlines_;
  TimerId last_timer_ = 0;
  std::vector<Pending*> pending_;
};

}  // namespace nmraid
