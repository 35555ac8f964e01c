#include "format/label.h"

#include "format/wire.h"

namespace nmraid {

Buffer encode_label(const Label& label, uint64_t place) {
  return seal_pages({PageKind::label, label.array, label.version == kFirstFormat ? 0 : place},
                    to_wire(label.version, label.features, label.member, label.name,
                            label.created_unix_seconds, label.geometry, label.revision));
}

Result<Label> decode_label(const Buffer& block) {
  const auto header = open_page(block);
  if (!header || header->kind != PageKind::label) return fail(Errc::not_found, "no nmraid label");
  WireReader wire(page_payload(block));
  Label label{.array = header->array};
  wire(label.version, label.features);
  const uint64_t known = label.version < 3 ? 0 : kKnownFeatures;
  if (label.version < kFirstFormat || label.version > kNewestFormat ||
      (label.features & ~known) != 0) {
    return fail(Errc::unsupported,
                "format version {} with feature flags {:#x} is unknown to this release; "
                "upgrade nmraid",
                label.version, label.features);
  }
  // Release 1.0 wrote no revision, and the page's filling reads as 0.
  wire(label.member, label.name, label.created_unix_seconds, label.geometry, label.revision);
  if (!wire.ok() || label.name.size() > kMaxNameLength || !label.geometry.plausible()) {
    return fail(Errc::not_found, "the label's fields make no sense");
  }
  return label;
}

std::optional<uint64_t> recorded_place(const Buffer& block) {
  const auto header = open_page(block);
  uint32_t version = 0;
  if (!header || !from_wire(page_payload(block), version) || version == kFirstFormat) return {};
  return header->number;
}

Buffer encode_epoch_claim(const Uuid& array, const EpochClaim& epoch_claim) {
  return seal_pages({PageKind::epoch_claim, array, epoch_claim.epoch},
                    to_wire(epoch_claim.epoch_ids));
}

std::optional<EpochClaim> decode_epoch_claim(const Uuid& array, const Buffer& block) {
  const auto header = open_page(block);
  if (!header || header->kind != PageKind::epoch_claim || header->array != array) return {};
  EpochClaim epoch_claim{.epoch = header->number};
  if (!from_wire(page_payload(block), epoch_claim.epoch_ids)) return {};
  return epoch_claim;
}

}  // namespace nmraid
