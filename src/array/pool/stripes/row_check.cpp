#include "array/pool/stripes/row_check.h"

#include <algorithm>
#include <cstring>
#include <optional>

#include "base/checksum.h"

namespace nmraid {

namespace {

// What the rest of a row says about some of its elements.
class RowCheck {
 public:
  explicit RowCheck(const StripeFetch& fetch)
      : fetch_(fetch),
        layout_(fetch.layout()),
        code_(*layout_.code),
        scratch_(Buffer::allocate(code_.stored_elements() * kBlockSize)),
        pointers_(code_.elements()) {}

  // The wrong blocks, if all strips but `left_out` are right that can be: the first of them give
  // the others. Nothing when they are too few.
  std::optional<std::vector<BlockWrite>> disagreeing(uint32_t row,
                                                     std::optional<uint32_t> left_out) {
    ElementSet basis(code_.elements());
    ElementSet others(code_.elements());
    unsigned missing = layout_.shape.data + layout_.shape.slack;
    for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
      const bool in_basis = missing > 0 && strip != left_out && has_strip(row, strip);
      if (in_basis) --missing;
      for (unsigned element = strip * layout_.depth; element < (strip + 1) * layout_.depth;
           ++element) {
        const uint32_t block = layout_.block_of(row, element);
        (in_basis ? basis : others)[element] = fetch_.has(block);
        pointers_[element] =
            in_basis ? fetch_.bytes(block).data() : scratch_.data() + element * kBlockSize;
      }
    }
    if (missing > 0) return {};
    if (!plan_ || basis != basis_ || others != others_) plan_ = code_.plan(basis, others);
    basis_ = std::move(basis);
    others_ = std::move(others);
    plan_->run(pointers_, kBlockSize);

    std::vector<BlockWrite> wrong;
    for (const unsigned element : plan_->outputs()) {
      const uint32_t block = layout_.block_of(row, element);
      if (std::memcmp(pointers_[element], fetch_.bytes(block).data(), kBlockSize) == 0) continue;
      wrong.push_back({block, Buffer::copy_of({pointers_[element], kBlockSize})});
    }
    return wrong;
  }

  // The one strip that is wrong, when the others show which. One parity cannot, by itself. But a
  // block whose right contents have the stored checksum too has shown itself.
  std::optional<std::vector<BlockWrite>> locate(uint32_t row) {
    std::vector<std::vector<BlockWrite>> suspects;
    for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
      auto wrong = disagreeing(row, strip);
      const auto stored_here = [&](const BlockWrite& write) {
        return layout_.strip_of(write.block) == strip && !fetch_.zero(write.block);
      };
      if (wrong && std::ranges::all_of(*wrong, stored_here)) suspects.push_back(std::move(*wrong));
    }
    const auto fits_table = [&](const BlockWrite& write) {
      return block_checksum(write.bytes.data()) == fetch_.stripe().table->checksums[write.block];
    };
    if (suspects.size() > 1 || layout_.shape.tolerance() < 2) {
      std::erase_if(suspects,
                    [&](const auto& wrong) { return !std::ranges::all_of(wrong, fits_table); });
    }
    if (suspects.size() != 1) return {};
    return std::move(suspects.front());
  }

 private:
  bool has_strip(uint32_t row, uint32_t strip) const {
    for (uint32_t i = 0; i < layout_.depth; ++i) {
      if (!fetch_.has(layout_.block_of(row, strip * layout_.depth + i))) return false;
    }
    return true;
  }

  const StripeFetch& fetch_;
  const StripeLayout& layout_;
  const Code& code_;
  Buffer scratch_;
  std::vector<uint8_t*> pointers_;
  // Row after row mostly asks for the same plan.
  ElementSet basis_;
  ElementSet others_;
  std::shared_ptr<const Plan> plan_;
};

}  // namespace

std::vector<BlockWrite> find_disagreeing_blocks(const StripeFetch& fetch) {
  RowCheck check(fetch);
  std::vector<BlockWrite> writes;
  for (uint32_t row = 0; row < fetch.layout().rows(); ++row) {
    auto wrong = check.disagreeing(row, std::nullopt);
    if (!wrong || wrong->empty()) continue;
    // Where no single strip is to blame the first ones win, since reads have been using them.
    if (auto located = check.locate(row)) wrong = std::move(located);
    std::ranges::move(*wrong, std::back_inserter(writes));
  }
  std::ranges::sort(writes, {}, &BlockWrite::block);
  return writes;
}

}  // namespace nmraid
