#pragma once

#include <cstdint>
#include <memory>

#include "async/sync.h"
#include "async/volume.h"
#include "nbd/budget.h"
#include "nbd/channel.h"
#include "nbd/exports.h"
#include "nbd/protocol.h"
#include "nbd/reply_queue.h"
#include "nbd/request_reader.h"

namespace nmraid::nbd {

// What all connections share.
struct Commons {
  Budget budget;
  ClientStats* stats = nullptr;
};

// A connection after its handshake: carries out its requests side by side.
class Transmission {
 public:
  // `received`: the first bytes of the stream, if another daemon has read them.
  // `resends`: the client repeats on another connection what this one leaves unanswered.
  Transmission(Runtime& runtime, Commons& commons, NbdExport& source, Channel& channel,
               NbdAgreement agreement, Bytes received, bool resends);

  // Ends when the client has left, or after drain(), once every request taken is answered. True if
  // it ended between two requests, so that another Transmission could go on from unread().
  Task<bool> run();
  void drain() { reader_.stop(); }
  Bytes unread() const { return reader_.unread(); }
  bool waits_for_volume() const { return requests_.running() > 0; }

 private:
  struct Write {
    Request request;
    uint64_t unwritten = 0;
    Status status;
  };

  // The usual case: a sound read or write for which nothing has to be waited. False for any other.
  bool start_at_once(const Request& request);
  // These are false when no more requests can be taken.
  Task<bool> take(Request request);
  Task<bool> take_write(Request request);

  // A change that passes has made the client the volume's writer.
  Failure check(const Request& request);
  bool may_modify();

  Task<> write_whole(Request request, Buffer data, Grant grant);
  Task<> write_piece(std::shared_ptr<Write> write, uint64_t offset, Buffer data, Grant grant);
  Task<> read(Request request, Grant grant);
  Task<> read_in_pieces(Request request);
  Task<Status> read_pieces(Request request, bool send);
  Task<> report_extents(Request request, Grant grant);
  Task<> carry_out(Request request, Grant grant);
  Task<> conclude(Request request, Status status, Grant grant);
  void count_and_answer(const Request& request, const Status& status, Grant grant);
  void answer(const Request& request, const Status& status, Grant grant);
  void answer(const Request& request, Failure failure, Grant grant);

  Runtime* runtime_;
  NbdExport* export_;
  Volume* volume_;
  ClientStats* stats_;
  Channel* channel_;
  NbdAgreement agreement_;
  bool resends_;
  Allowance allowance_;
  RequestReader reader_;
  ReplyQueue replies_;
  TaskGroup requests_;
};

}  // namespace nmraid::nbd
