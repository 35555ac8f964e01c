#include "format/label.h"

#include "format/wire.h"

namespace nmraid {
namespace {

constexpr uint64_t kKnownFeatures = 0;

}  // namespace

Buffer encode_label(const Label& label) {
  return seal_pages({PageKind::label, label.array},
                    to_wire(kFormatVersion, kKnownFeatures, label.member, label.name,
                            label.created_unix_seconds, label.geometry));
}

Result<Label> decode_label(const Buffer& block) {
  const auto header = open_page(block);
  if (!header || header->kind != PageKind::label) return fail(Errc::not_found, "no nmraid label");
  WireReader wire(page_payload(block));
  uint32_t version = 0;
  uint64_t features = 0;
  wire(version, features);
  if (version != kFormatVersion || (features & ~kKnownFeatures) != 0) {
    return fail(Errc::unsupported,
                "format version {} with feature flags {:#x} is unknown to this release; "
                "upgrade nmraid",
                version, features);
  }
  Label label{.array = header->array};
  wire(label.member, label.name, label.created_unix_seconds, label.geometry);
  if (!wire.ok() || label.name.size() > kMaxNameLength || !label.geometry.plausible()) {
    return fail(Errc::not_found, "the label's fields make no sense");
  }
  return label;
}

Buffer encode_promise(const Uuid& array, const Promise& promise) {
  return seal_pages({PageKind::promise, array, promise.epoch}, to_wire(promise.epoch_ids));
}

std::optional<Promise> decode_promise(const Uuid& array, const Buffer& block) {
  const auto header = open_page(block);
  if (!header || header->kind != PageKind::promise || header->array != array) return {};
  Promise promise{.epoch = header->number};
  if (!from_wire(page_payload(block), promise.epoch_ids)) return {};
  return promise;
}

}  // namespace nmraid
