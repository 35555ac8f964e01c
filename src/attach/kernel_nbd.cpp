#include "attach/kernel_nbd.h"

#include <linux/nbd-netlink.h>
#include <linux/nbd.h>
#include <netlink/genl/ctrl.h>
#include <netlink/genl/genl.h>

#include <charconv>
#include <memory>
#include <optional>
#include <string_view>

#include "os/process.h"

namespace nmraid::kernel_nbd {
namespace {

constexpr std::string_view kNodePrefix = "/dev/nbd";

// NBD_FLAG_SEND_WRITE_ZEROES. Linux 6.1 has no name for it, and ignores it.
constexpr uint64_t kSendWriteZeroes = 1 << 6;

// One command and its answer.
class Request {
 public:
  explicit Request(uint8_t command) {
    require(socket_ && message_, "memory for a netlink message");
    family_ = genl_connect(socket_.get());
    if (family_ == 0) family_ = genl_ctrl_resolve(socket_.get(), NBD_GENL_FAMILY_NAME);
    genlmsg_put(message_.get(), NL_AUTO_PORT, NL_AUTO_SEQ, family_, 0, 0, command,
                NBD_GENL_VERSION);
  }

  bool has_driver() const { return family_ >= 0; }
  std::optional<uint32_t> answered_index() const { return index_; }

  void put(int attribute, uint64_t value) { added(nla_put_u64(message_.get(), attribute, value)); }

  void put_label(const std::string& label) {
    added(nla_put_string(message_.get(), NBD_ATTR_BACKEND_IDENTIFIER, label.c_str()));
  }

  void put_node(const std::string& node) {
    require(node.starts_with(kNodePrefix), "an nbd node");
    uint32_t index = 0;
    const auto parsed =
        std::from_chars(node.data() + kNodePrefix.size(), node.data() + node.size(), index);
    require(parsed.ec == std::errc(), "an nbd node ends in its index");
    added(nla_put_u32(message_.get(), NBD_ATTR_INDEX, index));
  }

  void put_sockets(const std::vector<int>& sockets) {
    nlattr* list = nla_nest_start(message_.get(), NBD_ATTR_SOCKETS);
    for (const int socket : sockets) {
      nlattr* item = nla_nest_start(message_.get(), NBD_SOCK_ITEM);
      added(nla_put_u32(message_.get(), NBD_SOCK_FD, socket));
      nla_nest_end(message_.get(), item);
    }
    nla_nest_end(message_.get(), list);
  }

  Status send(std::string_view action) {
    if (!has_driver()) return fail(Errc::unsupported, "cannot {}: no nbd driver", action);
    nl_socket_modify_cb(socket_.get(), NL_CB_VALID, NL_CB_CUSTOM, on_answer, this);
    int result = nl_send_auto(socket_.get(), message_.get());
    if (result >= 0) result = nl_wait_for_ack(socket_.get());
    if (result >= 0) return {};
    if (result == -NLE_PERM || result == -NLE_NOACCESS) {
      return fail(Errc::refused, "cannot {}: the daemon must run as root (CAP_SYS_ADMIN)", action);
    }
    return fail(Errc::io, "cannot {}: {}; the kernel's log says why", action, nl_geterror(result));
  }

 private:
  static void added(int result) { require(result >= 0, "attributes fit in a netlink message"); }

  static int on_answer(nl_msg* answer, void* request) {
    nlattr* index = nlmsg_find_attr(nlmsg_hdr(answer), GENL_HDRLEN, NBD_ATTR_INDEX);
    if (index != nullptr) static_cast<Request*>(request)->index_ = nla_get_u32(index);
    return NL_OK;
  }

  std::unique_ptr<nl_sock, decltype(&nl_socket_free)> socket_{nl_socket_alloc(), nl_socket_free};
  std::unique_ptr<nl_msg, decltype(&nlmsg_free)> message_{nlmsg_alloc(), nlmsg_free};
  int family_ = -1;
  std::optional<uint32_t> index_;
};

}  // namespace

bool available() {
  if (Request(NBD_CMD_STATUS).has_driver()) return true;
  load_kernel_module("nbd");
  return Request(NBD_CMD_STATUS).has_driver();
}

Result<std::string> connect(const std::string& label, const DeviceSpec& spec,
                            const std::vector<int>& sockets) {
  const uint64_t writing =
      NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA | NBD_FLAG_SEND_TRIM | kSendWriteZeroes;
  Request request(NBD_CMD_CONNECT);
  request.put_label(label);
  request.put(NBD_ATTR_SIZE_BYTES, spec.size);
  request.put(NBD_ATTR_BLOCK_SIZE_BYTES, spec.sector_size);
  request.put(NBD_ATTR_SERVER_FLAGS, NBD_FLAG_HAS_FLAGS | NBD_FLAG_CAN_MULTI_CONN |
                                         (spec.read_only ? NBD_FLAG_READ_ONLY : writing));
  request.put(NBD_ATTR_TIMEOUT, kRequestTimeout.count());
  request.put(NBD_ATTR_DEAD_CONN_TIMEOUT, kLongestWait.count());
  request.put_sockets(sockets);
  if (Status sent = request.send("make an nbd device"); !sent) return sent.error();
  if (!request.answered_index()) return fail(Errc::io, "the kernel named no nbd device");
  return fmt::format("{}{}", kNodePrefix, *request.answered_index());
}

Status reconnect(const std::string& node, const std::string& label,
                 const std::vector<int>& sockets) {
  Request request(NBD_CMD_RECONFIGURE);
  request.put_node(node);
  request.put_label(label);
  request.put_sockets(sockets);
  return request.send("reconnect " + node);
}

Status set_timeout(const std::string& node, const std::string& label,
                   std::chrono::seconds timeout) {
  Request request(NBD_CMD_RECONFIGURE);
  request.put_node(node);
  request.put_label(label);
  request.put(NBD_ATTR_TIMEOUT, timeout.count());
  return request.send("set the timeout of " + node);
}

Status resize(const std::string& node, const std::string& label, uint64_t size) {
  Request request(NBD_CMD_RECONFIGURE);
  request.put_node(node);
  request.put_label(label);
  request.put(NBD_ATTR_SIZE_BYTES, size);
  return request.send("resize " + node);
}

Status disconnect(const std::string& node) {
  Request request(NBD_CMD_DISCONNECT);
  request.put_node(node);
  return request.send("disconnect " + node);
}

}  // namespace nmraid::kernel_nbd
