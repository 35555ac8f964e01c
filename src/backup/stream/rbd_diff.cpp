#include "backup/stream/rbd_diff.h"

#include <algorithm>
#include <set>

#include "base/text.h"

namespace nmraid::backup {
namespace {

constexpr uint32_t kLongestRbdName = 4096;
// Ceph zeroes a record in one request, whose length has 31 bits.
constexpr uint64_t kLongestRbdZeros = kGiB;

class RbdReader final : public StreamReader {
 public:
  explicit RbdReader(Input& input) : input_(&input) {}

  Format format() const override { return Format::rbd; }
  const Header& header() const override { return header_; }

  // Ends with the first tag that is not part of the header in `tag_`.
  Status read_header() {
    std::set<char> seen;
    for (;;) {
      Status got = read_number(tag_);
      if (!got) return got;
      if (tag_ != 'f' && tag_ != 't' && tag_ != 's') break;
      if (!seen.insert(tag_).second) return misplaced_tag();
      got = tag_ == 's' ? read_number(header_.size)
                        : read_name(tag_ == 'f' ? header_.since_name : header_.name);
      if (!got) return got;
    }
    if (!seen.contains('s')) return fail(Errc::corrupt, "the rbd stream does not give its size");
    if (Status sound = check_header(header_); !sound) return sound;
    return read_record();
  }

  // Records may overlap and come in any order. One that goes back begins a new batch.
  Result<std::optional<Batch>> next() override {
    Batch batch{{}, Buffer::allocate(kMaxBatchData)};
    uint64_t filled = 0;
    while (tag_ != 'e' && filled < kMaxBatchData && batch.extents.size() < kMaxBatchExtents) {
      if (left_.length == 0) {
        if (Status got = read_number(tag_); !got) return got.error();
        if (Status got = read_record(); !got) return got.error();
        continue;
      }
      if (!batch.extents.empty() && left_.offset < batch.extents.back().end()) break;
      Extent piece = left_;
      if (!piece.zeros) {
        piece.length = std::min(piece.length, kMaxBatchData - filled);
        const Status got = input_->read(batch.data.span().subspan(filled, piece.length));
        if (!got) return got.error();
        filled += piece.length;
      }
      add_extent(batch.extents, piece);
      left_ = {piece.end(), left_.length - piece.length, left_.zeros};
    }
    if (batch.extents.empty()) return std::optional<Batch>();
    batch.data = batch.data.slice(0, filled);
    return std::optional(std::move(batch));
  }

 private:
  template <typename Number>
  Status read_number(Number& number) {
    return input_->read({reinterpret_cast<uint8_t*>(&number), sizeof number});
  }

  Status read_name(std::string& name) {
    uint32_t length = 0;
    if (Status got = read_number(length); !got) return got;
    if (length == 0 || length > kLongestRbdName) {
      return fail(Errc::corrupt, "the rbd stream has a name of {} bytes", length);
    }
    const Result<std::string> text = input_->read_text(length);
    if (!text) return text.error();
    name = *text;
    return {};
  }

  // What follows `tag_`, but for its data.
  Status read_record() {
    if (tag_ == 'e') return input_->check_ended();
    if (tag_ != 'w' && tag_ != 'z') return misplaced_tag();
    left_.zeros = tag_ == 'z';
    if (Status got = read_number(left_.offset); !got) return got;
    if (Status got = read_number(left_.length); !got) return got;
    if (left_.offset <= header_.size && left_.length <= header_.size - left_.offset) return {};
    return fail(Errc::corrupt, "the rbd stream has a change at {} that lies past its size of {}",
                left_.offset, header_.size);
  }

  Error misplaced_tag() const {
    return fail(Errc::corrupt, "the rbd stream has an unknown or misplaced record at byte {}",
                input_->position() - 1);
  }

  Input* input_;
  Header header_;
  char tag_ = 0;
  // Of the present record.
  Extent left_;
};

}  // namespace

Result<std::unique_ptr<StreamReader>> open_rbd_diff(Input& input) {
  auto reader = std::make_unique<RbdReader>(input);
  if (Status got = reader->read_header(); !got) return got.error();
  return std::unique_ptr<StreamReader>(std::move(reader));
}

Status write_rbd_header(Output& output, const Header& header) {
  WireWriter records;
  if (header.incremental()) records('f', header.since_name);
  records('t', header.name, 's', header.size);
  if (Status written = output.write(bytes_of(kRbdMagic)); !written) return written;
  return output.write(records.take());
}

Status write_rbd_batch(Output& output, const Header& header, const Batch& batch) {
  std::vector<uint8_t> records;
  const auto add = [&](Bytes bytes) { records.insert(records.end(), bytes.begin(), bytes.end()); };
  Bytes data = batch.data.span();
  for (const Extent& extent : batch.extents) {
    if (!extent.zeros) {
      add(to_wire('w', extent.offset, extent.length));
      add(data.first(extent.length));
      data = data.subspan(extent.length);
    } else if (header.incremental()) {
      for (uint64_t offset = extent.offset; offset < extent.end(); offset += kLongestRbdZeros) {
        add(to_wire('z', offset, std::min(kLongestRbdZeros, extent.end() - offset)));
      }
    }
  }
  return output.write(records);
}

Status write_rbd_end(Output& output) {
  return output.write(bytes_of("e"));
}

}  // namespace nmraid::backup
