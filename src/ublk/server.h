#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "async/sync.h"
#include "async/volume.h"
#include "os/event_loop.h"
#include "ublk/queue.h"

namespace nmraid::ublk {

// Carries out the requests of one queue on a volume, side by side, from its construction until
// stop(). The loop, the volume, `stats` and `memory` outlive it.
class Server {
 public:
  // Payloads take their bytes from `memory`.
  Server(EventLoop& loop, Volume& volume, ClientStats& stats, Semaphore& memory,
         std::unique_ptr<Queue> queue);

  // Takes no more requests, answers those under way, and closes the queue. It does not flush.
  // Await it before the server is destroyed.
  Task<> stop();

 private:
  Task<> take_requests();
  Task<> serve(Request request);
  Task<Status> carry_out(Request request);
  Task<Status> read(Request request);
  Task<Status> write(Request request);
  Task<> copy(uint64_t bytes, Runtime::Callback work);
  void count(const Request& request, const Status& status);
  Task<> send_answers();

  EventLoop* loop_;
  Volume* volume_;
  ClientStats* stats_;
  Semaphore* memory_;
  std::unique_ptr<Queue> queue_;
  std::vector<Answer> answers_;
  TaskGroup tasks_;
  bool stopping_ = false;
};

}  // namespace nmraid::ublk
