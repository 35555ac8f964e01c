#pragma once

#include <optional>

#include "nbd/channel.h"
#include "nbd/exports.h"

namespace nmraid::nbd {

struct Offer {
  const NbdExports* exports = nullptr;
  // Null when there is no TLS.
  const TlsCredentials* tls = nullptr;
  bool tls_required = false;
};

// The fixed newstyle handshake. Gives nothing when the connection should be closed.
Task<std::optional<NbdAgreement>> negotiate(Channel& channel, const Offer& offer);

}  // namespace nmraid::nbd
