#include "array/pool/stripes/stripe_patch.h"

#include <algorithm>
#include <map>

#include "array/pool/stripes/stripe_encoder.h"
#include "base/checksum.h"

namespace nmraid {
namespace {

// Blocks have the numbers of the layout here.
struct RowChange {
  uint32_t row = 0;
  std::vector<BlockWrite> writes;
  // The stored blocks, other than data, that depend on those.
  std::vector<uint32_t> parity;
  // What encoding the row anew needs: the data that stays, and the rw code's kept strips.
  std::vector<uint32_t> rest;
  // Decided before anything is read, since members may drop out meanwhile.
  bool allows_difference = false;

  // What updating the parity by the difference needs.
  std::vector<uint32_t> old_blocks() const {
    std::vector<uint32_t> blocks;
    blocks.reserve(parity.size() + writes.size());
    blocks.assign(parity.begin(), parity.end());
    for (const BlockWrite& write : writes) blocks.push_back(write.block);
    return blocks;
  }
};

class PatchBuilder {
 public:
  explicit PatchBuilder(StripeFetch& fetch)
      : roster_(fetch.parts().roster),
        fetch_(fetch),
        layout_(fetch.layout()),
        code_(*layout_.code),
        pins_(pin_strips(roster_, *fetch.stripe().slot)),
        patch_{*fetch.stripe().table, {}, {}} {
    const Stripe& stripe = fetch.stripe();
    strip_at_hand_.reserve(layout_.width());
    for (uint32_t strip = 0; strip < layout_.width(); ++strip) {
      strip_at_hand_.push_back(
          roster_.best_source(stripe.slot->seat(strip), stripe.number, stripe.entry) != nullptr);
    }
  }

  Task<Patch> build(const std::vector<BlockWrite>& writes) {
    std::map<uint32_t, RowChange> rows;
    for (const BlockWrite& write : writes) {
      const uint32_t block = layout_.first_data_block() + write.block;
      rows[layout_.row_of(block)].writes.push_back({block, write.bytes});
      patch_.table.set_detached(write.block, false);
    }
    std::vector<uint32_t> wanted;
    patch_.writes.reserve(writes.size() + rows.size() * layout_.shape.parity);
    wanted.reserve(patch_.writes.capacity());
    for (auto& [number, row] : rows) {
      describe(number, row);
      row.allows_difference = allows_difference(row);
      const std::vector<uint32_t> old_blocks = row.old_blocks();
      const bool by_difference = row.allows_difference && cost(old_blocks) <= cost(row.rest);
      std::ranges::copy(by_difference ? old_blocks : row.rest, std::back_inserter(wanted));
    }
    co_await get(std::move(wanted));
    for (const auto& [number, row] : rows) {
      const bool have_old_blocks = have(row.parity) && have_old_data(row);
      if (!row.allows_difference || have_old_blocks || have(row.rest)) continue;
      std::vector<uint32_t> everything = row.old_blocks();
      std::ranges::copy(row.rest, std::back_inserter(everything));
      co_await get(std::move(everything));
    }
    std::vector<const RowChange*> to_encode;
    for (const auto& [number, row] : rows) {
      if (row.allows_difference && have_old_data(row) && !have(row.rest)) {
        apply_difference(row);
      } else {
        to_encode.push_back(&row);
      }
    }
    if (!to_encode.empty()) encode(to_encode);
    mend_recovered(fetch_.damaged());
    for (const RowChange* row : to_encode) mend_recovered(needed_on_members_behind(*row));
    std::ranges::sort(patch_.writes, {}, &BlockWrite::block);
    co_return std::move(patch_);
  }

 private:
  Task<> get(std::vector<uint32_t> blocks) {
    std::ranges::sort(blocks);
    return fetch_.get(std::move(blocks));
  }

  // An update by the difference looks at no other data. But if a member that is away misses it, its
  // old block may be what the rest of the row needs. And a block whose member is away lives in the
  // parity alone, which must then not lean on data that nobody has looked at.
  bool allows_difference(const RowChange& row) const {
    const Stripe& stripe = fetch_.stripe();
    const auto awaited = [&](uint32_t block) {
      return std::ranges::any_of(roster_.members_of(stripe.slot->seat_of(block)), &Member::awaited);
    };
    const auto reaches_member = [&](const BlockWrite& write) {
      return roster_.online(stripe.slot->seat_of(write.block)) && !awaited(write.block);
    };
    return code_.systematic() && std::ranges::all_of(row.writes, reaches_member) &&
           std::ranges::none_of(row.parity, awaited);
  }

  bool have(const std::vector<uint32_t>& blocks) const {
    return std::ranges::all_of(blocks, [&](uint32_t block) { return fetch_.has(block); });
  }

  bool have_old_data(const RowChange& row) const {
    return std::ranges::all_of(row.writes,
                               [&](const BlockWrite& write) { return fetch_.has(write.block); });
  }

  // In block reads. Recovering a block takes about a row's worth.
  size_t cost(const std::vector<uint32_t>& blocks) const {
    size_t reads = 0;
    for (const uint32_t block : blocks) {
      if (fetch_.zero(block)) continue;
      const bool at_hand = block < layout_.stored_blocks() &&
                           strip_at_hand_[layout_.strip_of(block)] &&
                           patch_.table.checksums[block] != Table::kUnknown;
      reads += at_hand ? 1 : code_.data_elements() + 1;
    }
    return reads;
  }

  void describe(uint32_t number, RowChange& row) const {
    row.row = number;
    row.rest.reserve(code_.data_elements() + pins_.kept.size());
    row.parity.reserve(code_.stored_elements() - first_parity());
    const unsigned first = code_.first_data_element();
    for (unsigned element = first; element < first + code_.data_elements(); ++element) {
      const uint32_t block = layout_.block_of(number, element);
      if (std::ranges::count(row.writes, block, &BlockWrite::block) == 0) row.rest.push_back(block);
    }
    for (const uint32_t strip : pins_.kept) row.rest.push_back(layout_.block_of(number, strip));
    for (unsigned element = first_parity(); element < code_.stored_elements(); ++element) {
      const auto affects = [&](const BlockWrite& write) {
        return code_.coefficient(element, layout_.element_of(write.block)) != 0;
      };
      if (!code_.systematic() || std::ranges::any_of(row.writes, affects)) {
        row.parity.push_back(layout_.block_of(number, element));
      }
    }
  }

  unsigned first_parity() const { return code_.systematic() ? code_.data_elements() : 0; }

  void set(uint32_t block, const Buffer& bytes, uint32_t checksum) {
    patch_.table.checksums[block] = checksum;
    if (!bytes.empty()) patch_.writes.push_back({block, bytes});
  }

  void set(uint32_t block, const Buffer& bytes) {
    set(block, bytes, bytes.empty() ? Table::kZero : block_checksum(bytes.data()));
  }

  // A parity block that cannot be had is marked unknown, so the others keep covering lost data.
  void apply_difference(const RowChange& row) {
    const Buffer room = Buffer::allocate(row.parity.size() * kBlockSize);
    std::vector<uint8_t*> pointers(code_.elements());
    for (size_t i = 0; i < row.parity.size(); ++i) {
      uint8_t* const parity = pointers[layout_.element_of(row.parity[i])] =
          block_at(room, i).data();
      if (fetch_.has(row.parity[i])) {
        std::copy_n(fetch_.bytes(row.parity[i]).data(), kBlockSize, parity);
      }
    }
    if (delta_.empty()) delta_ = Buffer::allocate(kBlockSize);
    uint8_t* const delta = delta_.data();
    for (const auto& [block, bytes] : row.writes) {
      const Buffer contents = bytes.empty() ? Buffer::shared_zeros(kBlockSize) : bytes;
      xor_bytes(delta, fetch_.bytes(block).data(), contents.data(), kBlockSize);
      code_.patch(layout_.element_of(block), delta, pointers, kBlockSize);
      set(block, bytes);
    }
    for (size_t i = 0; i < row.parity.size(); ++i) {
      if (fetch_.has(row.parity[i])) {
        set(row.parity[i], block_at(room, i));
      } else {
        set(row.parity[i], {}, Table::kUnknown);
        patch_.incomplete = true;
      }
    }
  }

  // With more strips absent or behind than the parity covers, a row can be decoded only while
  // enough of it is zeros. This patch may end that.
  std::vector<uint32_t> needed_on_members_behind(const RowChange& row) const {
    const Stripe& stripe = fetch_.stripe();
    const auto lacks = [&](uint32_t strip) {
      return std::ranges::none_of(
          roster_.members_of(stripe.slot->seat(strip)), [&](const MemberRef& member) {
            return member->drive && !member->missed(stripe.number, stripe.entry);
          });
    };
    const auto to_absent_member = [&](const BlockWrite& write) {
      return !roster_.online(stripe.slot->seat_of(write.block));
    };
    if (!code_.systematic() || std::ranges::none_of(row.writes, to_absent_member) ||
        std::ranges::count_if(block_run(0, layout_.width()), lacks) <= layout_.shape.tolerance())
      return {};
    std::vector<uint32_t> blocks = row.rest;
    std::erase_if(blocks, [&](uint32_t block) {
      return !lacks(layout_.strip_of(block)) || !roster_.online(stripe.slot->seat_of(block));
    });
    return blocks;
  }

  // Writes blocks that were decoded on the way. They cannot wait for a later repair or rebuild: if
  // this patch writes a block of an absent member, the row has one loss more to cover afterwards.
  void mend_recovered(const std::vector<uint32_t>& blocks) {
    const Table& old = *fetch_.stripe().table;
    for (const uint32_t block : blocks) {
      const bool stays = patch_.table.checksums[block] == old.checksums[block] &&
                         std::ranges::count(patch_.writes, block, &BlockWrite::block) == 0;
      const bool known = old.checksums[block] != Table::kUnknown;
      if (stays && known && fetch_.has(block) && !fetch_.zero(block))
        set(block, fetch_.bytes(block));
    }
  }

  // Puts what stays of the row in `blocks`. False when some data is missing, and now detached.
  bool gather_rest(const RowChange& row, Buffers& blocks) {
    bool complete = true;
    for (const uint32_t block : row.rest) {
      if (fetch_.zero(block)) continue;
      const auto data_block = layout_.data_block_of(block);
      if (fetch_.has(block)) {
        // The rw code's table does not say which data is zeros.
        const bool skip =
            !code_.systematic() && data_block && all_zeros(fetch_.bytes(block).span());
        if (!skip) blocks[block] = fetch_.bytes(block);
      } else if (data_block) {
        patch_.table.set_detached(*data_block, true);
        patch_.detached.push_back(*data_block);
        patch_.incomplete = true;
        complete = false;
      }
    }
    return complete;
  }

  void encode(const std::vector<const RowChange*>& rows) {
    Buffers blocks(layout_.all_blocks());
    std::vector<uint32_t> numbers;
    std::vector<uint32_t> changed;
    for (const RowChange* row : rows) {
      numbers.push_back(row->row);
      const bool complete = gather_rest(*row, blocks);
      for (const auto& [block, bytes] : row->writes) {
        blocks[block] = bytes;
        if (code_.systematic()) changed.push_back(block);
      }
      for (unsigned element = first_parity(); element < code_.stored_elements(); ++element) {
        const uint32_t block = layout_.block_of(row->row, element);
        const bool kept = std::ranges::count(pins_.kept, element) != 0 && fetch_.has(block);
        // A block whose member is away may need all of the parity, also what nobody has looked at.
        const bool affected =
            !complete || !row->allows_difference || std::ranges::binary_search(row->parity, block);
        if (affected && !kept) changed.push_back(block);
      }
    }
    numbers = rows_with_contents(layout_, pins_, std::move(numbers), blocks);
    fill_slack(fetch_.parts().context.runtime, layout_, pins_, numbers, blocks);
    std::vector<uint32_t> checksums(layout_.stored_blocks(), Table::kZero);
    encode_rows(layout_, pins_, numbers, blocks, checksums);
    for (const uint32_t block : changed) set(block, blocks[block], checksums[block]);
  }

  const Roster& roster_;
  StripeFetch& fetch_;
  const StripeLayout& layout_;
  const Code& code_;
  PinnedStrips pins_;
  Patch patch_;
  std::vector<bool> strip_at_hand_;
  Buffer delta_;
};

}  // namespace

Task<Patch> prepare_patch(StripeFetch& fetch, const std::vector<BlockWrite>& writes) {
  PatchBuilder builder(fetch);
  co_return co_await builder.build(writes);
}

}  // namespace nmraid
