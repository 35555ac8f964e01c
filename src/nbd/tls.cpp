#include "nbd/tls.h"

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <fstream>

namespace nmraid::nbd {
namespace {

constexpr size_t kRecordSize = 16384;
constexpr const char* kVersions = "-VERS-TLS1.0:-VERS-TLS1.1";
constexpr const char* kVersionsAndPsk = "-VERS-TLS1.0:-VERS-TLS1.1:+ECDHE-PSK:+DHE-PSK";

Error load_error(const std::string& path, int code) {
  return fail(Errc::invalid, "cannot load {}: {}", path,
              code == 0 ? "it holds no certificate" : gnutls_strerror(code));
}

bool should_repeat(ssize_t result) {
  return result == GNUTLS_E_AGAIN || result == GNUTLS_E_INTERRUPTED;
}

}  // namespace

Result<std::unique_ptr<TlsCredentials>> TlsCredentials::load(const TlsOptions& options,
                                                             bool verify_peer) {
  if (!options.certificates.empty() && !options.psk_file.empty()) {
    return fail(Errc::invalid, "give TLS certificates or a file of keys, not both");
  }
  auto credentials = std::make_unique<TlsCredentials>();
  credentials->verify_peer_ = verify_peer;
  const Status loaded = options.psk_file.empty()
                            ? credentials->load_certificates(options.certificates)
                            : credentials->load_keys(options.psk_file);
  if (!loaded) return loaded.error();
  return credentials;
}

TlsCredentials::~TlsCredentials() {
  if (certificates_ != nullptr) gnutls_certificate_free_credentials(certificates_);
  if (psk_ != nullptr) gnutls_psk_free_server_credentials(psk_);
}

Status TlsCredentials::load_certificates(const std::string& folder) {
  const std::string authority = folder + "/ca-cert.pem";
  const std::string revoked = folder + "/ca-crl.pem";
  const std::string certificate = folder + "/server-cert.pem";
  const std::string key = folder + "/server-key.pem";
  constexpr auto kPem = GNUTLS_X509_FMT_PEM;
  for (const std::string& path : {authority, certificate, key}) {
    if (access(path.c_str(), R_OK) != 0) return errno_error(errno, "TLS needs " + path);
  }
  int code = gnutls_certificate_allocate_credentials(&certificates_);
  if (code < 0) return load_error(folder, code);
  code = gnutls_certificate_set_x509_trust_file(certificates_, authority.c_str(), kPem);
  if (code <= 0) return load_error(authority, code);
  if (access(revoked.c_str(), F_OK) == 0) {
    code = gnutls_certificate_set_x509_crl_file(certificates_, revoked.c_str(), kPem);
    if (code < 0) return load_error(revoked, code);
  }
  code =
      gnutls_certificate_set_x509_key_file(certificates_, certificate.c_str(), key.c_str(), kPem);
  if (code < 0) return load_error(certificate + " with its key", code);
  return {};
}

// GnuTLS can use the file itself, but would read it on the loop at each handshake, and would
// report a bad one only then.
Status TlsCredentials::load_keys(const std::string& path) {
  std::ifstream file(path);
  if (!file) return errno_error(errno, "TLS needs " + path);
  std::string line;
  for (unsigned number = 1; std::getline(file, line); ++number) {
    line.erase(line.find_last_not_of(" \t\r") + 1);
    if (line.empty()) continue;
    const size_t colon = line.find(':');
    std::string hex = colon == std::string::npos ? "" : line.substr(colon + 1);
    const gnutls_datum_t text{reinterpret_cast<uint8_t*>(hex.data()),
                              static_cast<unsigned>(hex.size())};
    std::vector<uint8_t> key(hex.size() / 2);
    size_t size = key.size();
    if (key.empty() || gnutls_hex_decode(&text, key.data(), &size) < 0) {
      return fail(Errc::invalid, "line {} of {} is not USER:HEXKEY; psktool makes such lines",
                  number, path);
    }
    keys_[line.substr(0, colon)] = std::move(key);
  }
  if (keys_.empty()) return fail(Errc::invalid, "{} holds no key; psktool makes one", path);
  if (const int code = gnutls_psk_allocate_server_credentials(&psk_)) return load_error(path, code);
  gnutls_psk_set_server_credentials_function(psk_, find_key);
  return {};
}

int TlsCredentials::find_key(gnutls_session_t session, const char* user, gnutls_datum_t* key) {
  const auto& keys = static_cast<const TlsCredentials*>(gnutls_session_get_ptr(session))->keys_;
  const auto found = keys.find(user);
  // GnuTLS then goes on with a random key, so that user names cannot be probed.
  if (found == keys.end()) return 1;
  key->size = static_cast<unsigned>(found->second.size());
  key->data = static_cast<uint8_t*>(gnutls_malloc(key->size));
  if (key->data == nullptr) return -1;
  std::ranges::copy(found->second, key->data);
  return 0;
}

int TlsCredentials::apply(gnutls_session_t session) const {
  const char* priority = psk_ != nullptr ? kVersionsAndPsk : kVersions;
  if (const int code = gnutls_set_default_priority_append(session, priority, nullptr, 0)) {
    return code;
  }
  if (psk_ != nullptr) {
    gnutls_session_set_ptr(session, const_cast<TlsCredentials*>(this));
    return gnutls_credentials_set(session, GNUTLS_CRD_PSK, psk_);
  }
  if (verify_peer_) {
    gnutls_certificate_server_set_request(session, GNUTLS_CERT_REQUIRE);
    gnutls_session_set_verify_cert(session, nullptr, 0);
  }
  return gnutls_credentials_set(session, GNUTLS_CRD_CERTIFICATE, certificates_);
}

TlsSession::~TlsSession() {
  if (session_ != nullptr) gnutls_deinit(session_);
}

Task<int> TlsSession::ready() {
  return loop_->poll(socket_, gnutls_record_get_direction(session_) == 0 ? POLLIN : POLLOUT);
}

Task<Status> TlsSession::handshake(const TlsCredentials& credentials) {
  fcntl(socket_, F_SETFL, fcntl(socket_, F_GETFL) | O_NONBLOCK);
  int code = gnutls_init(&session_,
                         GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_SIGNAL | GNUTLS_NO_TICKETS);
  if (code == 0) code = credentials.apply(session_);
  if (code == 0) {
    gnutls_transport_set_int(session_, socket_);
    for (code = gnutls_handshake(session_); should_repeat(code);
         code = gnutls_handshake(session_)) {
      co_await ready();
    }
    if (code != 0) gnutls_alert_send_appropriate(session_, code);
  }
  if (code != 0) co_return fail(Errc::refused, "TLS failed: {}", gnutls_strerror(code));
  co_return Status();
}

Task<int> TlsSession::recv(std::span<uint8_t> into) {
  for (;;) {
    const ssize_t got = gnutls_record_recv(session_, into.data(), into.size());
    if (!should_repeat(got)) co_return got < 0 ? -ECONNRESET : static_cast<int>(got);
    // After a key update, GnuTLS asks to be called again although it may hold data.
    if (gnutls_record_check_pending(session_) > 0) continue;
    const int events = co_await ready();
    if (events < 0) co_return events;
  }
}

Task<int> TlsSession::send(std::span<const iovec> pieces) {
  record_.clear();
  for (const iovec& piece : pieces) {
    const auto* bytes = static_cast<const uint8_t*>(piece.iov_base);
    const size_t size = std::min(piece.iov_len, kRecordSize - record_.size());
    record_.insert(record_.end(), bytes, bytes + size);
    if (record_.size() == kRecordSize) break;
  }
  for (;;) {
    const ssize_t sent = gnutls_record_send(session_, record_.data(), record_.size());
    if (!should_repeat(sent)) co_return sent < 0 ? -ECONNRESET : static_cast<int>(sent);
    co_await ready();
  }
}

}  // namespace nmraid::nbd
