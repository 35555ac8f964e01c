#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "nbd/channel.h"
#include "nbd/exports.h"

namespace nmraid::nbd {

struct Offer {
  NbdExports* exports = nullptr;
  Peer client;
  // If set, the client gets this export with no bitmaps, and learns nothing of the others.
  std::function<OpenedExport()> only;
  // Null when there is no TLS.
  const TlsCredentials* tls = nullptr;
  bool tls_required = false;
};

struct Negotiated {
  NbdAgreement agreement;
  std::shared_ptr<NbdExport> chosen;
};

// The fixed newstyle handshake. Gives nothing when the connection should be closed.
Task<std::optional<Negotiated>> negotiate(Channel& channel, const Offer& offer);

}  // namespace nmraid::nbd
