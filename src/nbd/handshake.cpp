#include "nbd/handshake.h"

#include <array>
#include <string_view>
#include <vector>

#include "base/log.h"
#include "nbd/protocol.h"

namespace nmraid::nbd {
namespace {

// Reads an option's fields. Past the end it gives zeros, and is no longer complete().
class Fields {
 public:
  explicit Fields(Bytes bytes) : left_(bytes) {}

  template <typename T>
  T next() {
    const Bytes field = take(sizeof(T));
    return field.empty() ? T{} : load<T>(field.data());
  }
  std::string_view next_text() {
    const Bytes text = take(next<uint32_t>());
    return {reinterpret_cast<const char*>(text.data()), text.size()};
  }
  bool overrun() const { return overrun_; }
  bool complete() const { return !overrun_ && left_.empty(); }

 private:
  Bytes take(size_t size) {
    overrun_ = overrun_ || size > left_.size();
    if (overrun_) return {};
    const Bytes taken = left_.first(size);
    left_ = left_.subspan(size);
    return taken;
  }

  Bytes left_;
  bool overrun_ = false;
};

// Never reads ahead, so that nothing sent in plain text can pass for encrypted after STARTTLS.
class Handshake {
 public:
  Handshake(Channel& channel, const Offer& offer) : channel_(&channel), offer_(&offer) {}

  Task<std::optional<NbdAgreement>> run() {
    bool alive = co_await greet();
    for (unsigned count = 0; alive && count < kMaxOptions; ++count) {
      const Next next = co_await take_option();
      alive = co_await send_output();
      if (!alive || next == Next::close) break;
      if (next == Next::transmission) co_return agreement_;
      if (next == Next::tls) alive = co_await start_tls();
    }
    co_return std::nullopt;
  }

 private:
  enum class Next : uint8_t { option, tls, transmission, close };

  Task<bool> send_output() {
    if (output_.bytes.empty()) co_return true;
    iovec piece{output_.bytes.data(), output_.bytes.size()};
    const bool sent = co_await channel_->send_all(std::span(&piece, 1));
    output_.bytes.clear();
    co_return sent;
  }

  Task<bool> greet() {
    constexpr uint16_t kFlags = kFixedNewstyle | kNoZeroes;
    output_.add(kGreetingMagic, kOptionMagic, kFlags);
    std::array<uint8_t, 4> answer{};
    bool alive = co_await send_output();
    if (alive) alive = co_await channel_->recv_all(answer);
    const auto flags = load<uint32_t>(answer.data());
    pad_with_zeros_ = (flags & kNoZeroes) == 0;
    co_return alive && (flags & ~uint32_t{kFlags}) == 0;
  }

  Task<bool> start_tls() {
    agreement_ = {};
    const Status started = co_await channel_->start_tls(*offer_->tls);
    if (!started) log_info("refused an NBD client: {}", started.error().message);
    co_return static_cast<bool>(started);
  }

  Task<Next> take_option() {
    std::array<uint8_t, 16> header{};
    bool alive = co_await channel_->recv_all(header);
    if (!alive || load<uint64_t>(header.data()) != kOptionMagic) co_return Next::close;
    option_ = load<Option>(&header[8]);
    const auto size = load<uint32_t>(&header[12]);
    if (size > kMaxOptionSize) {
      if (option_ != Option::export_name) refuse(OptionReply::too_big, "the option is too long");
      co_return Next::close;
    }
    std::vector<uint8_t> data(size);
    alive = co_await channel_->recv_all(data);
    co_return alive ? answer(data) : Next::close;
  }

  Next answer(Bytes data) {
    if (option_ == Option::abort) return acknowledge(Next::close);
    if (option_ == Option::start_tls) return answer_start_tls(data);
    if (offer_->tls_required && !channel_->encrypted()) {
      if (option_ == Option::export_name) return Next::close;
      return refuse(OptionReply::tls_required, "this export needs TLS; use an nbds:// URI");
    }
    switch (option_) {
      case Option::export_name:
        return answer_export_name(data);
      case Option::list:
        if (!data.empty()) return malformed();
        for (const auto& [name, volume] : *offer_->exports) {
          reply(OptionReply::server,
                Message().add(static_cast<uint32_t>(name.size())).add_text(name));
        }
        return acknowledge();
      case Option::info:
      case Option::go:
        return answer_info(Fields(data));
      case Option::structured_reply:
        if (!data.empty()) return malformed();
        agreement_.structured_replies = true;
        return acknowledge();
      case Option::list_meta_context:
      case Option::set_meta_context:
        return answer_meta_context(Fields(data));
      default:
        return refuse(OptionReply::unsupported, "the option is not supported");
    }
  }

  Next answer_start_tls(Bytes data) {
    if (offer_->tls == nullptr) return refuse(OptionReply::unsupported, "TLS is not set up");
    if (!data.empty() || channel_->encrypted()) return malformed();
    return acknowledge(Next::tls);
  }

  Next answer_export_name(Bytes name) {
    const NbdExport* found = find({reinterpret_cast<const char*>(name.data()), name.size()});
    if (found == nullptr) return Next::close;
    output_.add(found->volume->size(), flags_of(*found));
    if (pad_with_zeros_) output_.bytes.resize(output_.bytes.size() + 124);
    return choose(*found);
  }

  Next answer_info(Fields fields) {
    const std::string_view name = fields.next_text();
    bool wants_name = false;
    for (auto count = fields.next<uint16_t>(); count > 0 && !fields.overrun(); --count) {
      wants_name |= fields.next<Info>() == Info::name;
    }
    if (!fields.complete()) return malformed();
    const NbdExport* found = find(name);
    if (found == nullptr) return unknown_export();
    reply(OptionReply::info,
          Message().add(Info::size_and_flags, found->volume->size(), flags_of(*found)));
    reply(OptionReply::info,
          Message().add(Info::block_size, uint32_t{1}, uint32_t{kBlockSize}, kMaxPayload));
    if (wants_name) reply(OptionReply::info, Message().add(Info::name).add_text(found->name));
    return acknowledge(option_ == Option::go ? choose(*found) : Next::option);
  }

  Next answer_meta_context(Fields fields) {
    const bool select = option_ == Option::set_meta_context;
    if (select) agreement_.allocation_context = false;
    const std::string_view name = fields.next_text();
    auto count = fields.next<uint32_t>();
    bool matched = count == 0 && !select;
    for (; count > 0 && !fields.overrun(); --count) {
      const std::string_view query = fields.next_text();
      matched |= query == kAllocationContext || (!select && query == "base:");
    }
    if (!fields.complete()) return malformed();
    if (select && !agreement_.structured_replies) {
      return refuse(OptionReply::invalid, "ask for structured replies first");
    }
    const NbdExport* found = find(name);
    if (found == nullptr) return unknown_export();
    if (matched) {
      const uint32_t id = select ? kAllocationContextId : 0;
      reply(OptionReply::meta_context, Message().add(id).add_text(kAllocationContext));
    }
    if (select) {
      agreement_.allocation_context = matched;
      agreement_.export_name = found->name;
    }
    return acknowledge();
  }

  // A context holds only for the export that it was selected for.
  Next choose(const NbdExport& chosen) {
    if (agreement_.export_name != chosen.name) agreement_.allocation_context = false;
    agreement_.export_name = chosen.name;
    return Next::transmission;
  }

  const NbdExport* find(std::string_view name) const { return find_export(*offer_->exports, name); }
  static uint16_t flags_of(const NbdExport& one) {
    return transmission_flags(one.volume->read_only());
  }

  void reply(OptionReply type, const Message& body) {
    output_.add(kOptionReplyMagic, option_, type, static_cast<uint32_t>(body.bytes.size()));
    output_.bytes.insert(output_.bytes.end(), body.bytes.begin(), body.bytes.end());
  }
  Next acknowledge(Next next = Next::option) {
    reply(OptionReply::ack, {});
    return next;
  }
  Next refuse(OptionReply error, std::string_view reason) {
    reply(error, Message().add_text(reason));
    return Next::option;
  }
  Next malformed() { return refuse(OptionReply::invalid, "the option is malformed"); }
  Next unknown_export() {
    const NbdExports& exports = *offer_->exports;
    return refuse(OptionReply::unknown_export,
                  exports.size() == 1 ? "the only export here is " + exports.front().name
                                      : "there is no such export; 'nbdinfo --list' names them");
  }

  Channel* channel_;
  const Offer* offer_;
  NbdAgreement agreement_;
  Option option_{};
  Message output_;
  bool pad_with_zeros_ = true;
};

}  // namespace

Task<std::optional<NbdAgreement>> negotiate(Channel& channel, const Offer& offer) {
  Handshake handshake(channel, offer);
  co_return co_await handshake.run();
}

}  // namespace nmraid::nbd
