#include "nbd/handshake.h"

#include <algorithm>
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

// A client that has listed the exports asks this much about each.
constexpr size_t kOptionsPerExport = 4;

// When listing, a query may also be a namespace, and no query means all.
bool is_asked_for(std::string_view context, const std::vector<std::string_view>& queries,
                  bool listing) {
  return (listing && queries.empty()) || std::ranges::any_of(queries, [&](std::string_view query) {
           return query == context ||
                  (listing && query.ends_with(':') && context.starts_with(query));
         });
}

// Never reads ahead, so that nothing sent in plain text can pass for encrypted after STARTTLS.
class Handshake {
 public:
  Handshake(Channel& channel, const Offer& offer) : channel_(&channel), offer_(&offer) {}

  Task<std::optional<Negotiated>> run() {
    bool alive = co_await greet();
    for (size_t count = 0; alive && count < kMaxOptions + listed_ * kOptionsPerExport; ++count) {
      const Next next = co_await take_option();
      alive = co_await send_output();
      if (!alive || next == Next::close) break;
      if (next == Next::transmission) co_return Negotiated{agreement_, chosen_};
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
        return data.empty() ? answer_list() : malformed();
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

  Next answer_list() {
    std::vector<std::string> names;
    if (!offer_->only) {
      names = offer_->exports->names();
    } else if (const OpenedExport only = offer_->only()) {
      names.push_back((*only)->name());
    }
    for (const std::string& name : names) {
      reply(OptionReply::server, Message().add(static_cast<uint32_t>(name.size())).add_text(name));
    }
    listed_ = names.size();
    return acknowledge();
  }

  Next answer_export_name(Bytes name) {
    const OpenedExport found = find({reinterpret_cast<const char*>(name.data()), name.size()});
    if (!found) return Next::close;
    const Volume& volume = (*found)->volume();
    output_.add(volume.size(), transmission_flags(volume.read_only()));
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
    const OpenedExport found = find(name);
    if (!found) return refuse(OptionReply::unknown_export, found.error().message);
    const Volume& volume = (*found)->volume();
    reply(OptionReply::info, Message().add(Info::size_and_flags, volume.size(),
                                           transmission_flags(volume.read_only())));
    reply(OptionReply::info,
          Message().add(Info::block_size, uint32_t{1}, uint32_t{kBlockSize}, kMaxPayload));
    // A list shows these names, so an export that has two keeps both.
    const std::string shown = name.empty() ? (*found)->name() : std::string(name);
    if (wants_name) reply(OptionReply::info, Message().add(Info::name).add_text(shown));
    return acknowledge(option_ == Option::go ? choose(*found) : Next::option);
  }

  Next answer_meta_context(Fields fields) {
    const bool select = option_ == Option::set_meta_context;
    if (select) drop_contexts();
    const std::string_view name = fields.next_text();
    std::vector<std::string_view> queries;
    for (auto count = fields.next<uint32_t>(); count > 0 && !fields.overrun(); --count) {
      queries.push_back(fields.next_text());
    }
    if (!fields.complete()) return malformed();
    if (select && !agreement_.structured_replies) {
      return refuse(OptionReply::invalid, "ask for structured replies first");
    }
    const OpenedExport found = find(name);
    if (!found) return refuse(OptionReply::unknown_export, found.error().message);
    if (select) agreement_.export_key = (*found)->key();
    offer_contexts(**found, queries, select);
    return acknowledge();
  }

  void offer_contexts(const NbdExport& source, const std::vector<std::string_view>& queries,
                      bool select) {
    const auto offered = [&](std::string_view context, size_t id) {
      if (!is_asked_for(context, queries, !select)) return false;
      reply(OptionReply::meta_context,
            Message().add(static_cast<uint32_t>(select ? id : 0)).add_text(context));
      return true;
    };
    if (offered(kAllocationContext, kAllocationContextId) && select) {
      agreement_.allocation_context = true;
    }
    if (offer_->only) return;
    std::vector<std::string>& keys = agreement_.bitmap_keys;
    for (const NbdBitmap& bitmap : source.bitmaps()) {
      if (select && keys.size() == kMaxBitmaps) break;
      const std::string context = std::string(kBitmapPrefix) + bitmap.name;
      if (offered(context, kFirstBitmapId + keys.size()) && select) keys.push_back(bitmap.key);
    }
  }

  void drop_contexts() {
    agreement_.allocation_context = false;
    agreement_.bitmap_keys.clear();
  }

  // A context holds only for the export that it was selected for.
  Next choose(std::shared_ptr<NbdExport> chosen) {
    if (agreement_.export_key != chosen->key()) drop_contexts();
    agreement_.export_key = chosen->key();
    chosen_ = std::move(chosen);
    return Next::transmission;
  }

  OpenedExport find(std::string_view name) const {
    if (!offer_->only) return offer_->exports->open(name, offer_->client);
    OpenedExport only = offer_->only();
    if (!only || name.empty()) return only;
    const OpenedExport named = offer_->exports->open(name, offer_->client);
    if (named && (*named)->key() == (*only)->key()) return only;
    return fail(Errc::not_found, "the only export here is {}", (*only)->name());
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

  Channel* channel_;
  const Offer* offer_;
  NbdAgreement agreement_;
  std::shared_ptr<NbdExport> chosen_;
  size_t listed_ = 0;
  Option option_{};
  Message output_;
  bool pad_with_zeros_ = true;
};

}  // namespace

Task<std::optional<Negotiated>> negotiate(Channel& channel, const Offer& offer) {
  Handshake handshake(channel, offer);
  co_return co_await handshake.run();
}

}  // namespace nmraid::nbd
