#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "base/result.h"
#include "os/event_loop.h"
#include "os/tls_options.h"

struct nbd_handle;

namespace nmraid {

// A libnbd connection past its handshake, and what its server advertised.
struct NbdLink {
  std::shared_ptr<nbd_handle> handle;
  // A duplicate to wait on: libnbd closes its own descriptor at any failure.
  Fd socket;
  uint64_t size = 0;
  uint32_t sector_size = 0;
  uint64_t max_request = 0;
  bool read_only = false;
  // Where the server has no flush, every write carries FUA.
  bool can_flush = false;
  bool can_fua = false;
  bool can_trim = false;
  bool rotational = false;
};

// Refuses, unless `read_only`, a server that takes no writes or cannot make them durable.
Task<Result<NbdLink>> connect_nbd(EventLoop& loop, std::string uri, TlsOptions tls, bool read_only,
                                  Duration limit);

// The poll() events that libnbd waits for now.
int wanted_events(nbd_handle* handle);
// Lets libnbd act on the events that came. False when the connection has failed.
bool notify_events(nbd_handle* handle, int events);
// Of this thread's last libnbd call.
std::string last_nbd_error();

}  // namespace nmraid
