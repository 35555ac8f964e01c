#include "backup/stream/reader.h"

#include "backup/stream/rbd_diff.h"

namespace nmraid::backup {
namespace {

class NativeReader final : public StreamReader {
 public:
  NativeReader(Input& input, Header header) : input_(&input), header_(std::move(header)) {}

  Format format() const override { return Format::native; }
  const Header& header() const override { return header_; }

  Result<std::optional<Batch>> next() override {
    const Result<Frame> frame = input_->read_frame();
    if (!frame) return frame.error();
    if (frame->type == FrameType::end) {
      const Result<End> end = decode<End>(*frame);
      if (!end || end->data_bytes != data_bytes_) return unexpected_frame(*frame);
      if (Status ended = input_->check_ended(); !ended) return ended.error();
      return std::optional<Batch>();
    }
    Result<Batch> batch = decode_batch(*frame, header_.size);
    if (!batch) return batch.error();
    if (batch->extents.front().offset < position_) return unexpected_frame(*frame);
    position_ = batch->extents.back().end();
    data_bytes_ += batch->data.size();
    return std::optional(std::move(*batch));
  }

 private:
  Input* input_;
  Header header_;
  uint64_t position_ = 0;
  uint64_t data_bytes_ = 0;
};

Result<std::unique_ptr<StreamReader>> open_native(Input& input) {
  const Result<Frame> frame = input.read_frame();
  if (!frame) return frame.error();
  const Result<Header> header = decode<Header>(*frame);
  if (!header) return header.error();
  if (Status sound = check_header(*header); !sound) return sound.error();
  return std::unique_ptr<StreamReader>(std::make_unique<NativeReader>(input, *header));
}

}  // namespace

Result<std::unique_ptr<StreamReader>> open_stream(Input& input) {
  const Result<std::string> start = input.read_text(kRbdMagic.size());
  if (!start && start.error().code == Errc::gone && input.position() == 0) {
    return fail(Errc::corrupt, "the stream is empty; did the command that makes it fail?");
  }
  if (!start) return start.error();
  if (*start == kRbdMagic) return open_rbd_diff(input);
  if (start->starts_with("rbd ")) {
    return fail(Errc::unsupported,
                "this is not version 1 of rbd diff; make the stream with 'rbd export-diff'");
  }
  if (!kStreamMagic.starts_with(*start)) {
    return fail(Errc::corrupt,
                "this is no stream from 'nmraid send' or 'rbd export-diff'; if it is compressed or "
                "encrypted, undo that first");
  }
  const Result<std::string> rest = input.read_text(kStreamMagic.size() - start->size());
  if (!rest) return rest.error();
  if (*start + *rest == kStreamMagic) return open_native(input);
  return fail(Errc::unsupported,
              "the stream is damaged, or of a later version; try a newer release of nmraid");
}

Result<uint64_t> check_stream(StreamReader& reader) {
  for (uint64_t bytes = 0;;) {
    const Result<std::optional<Batch>> batch = reader.next();
    if (!batch) return batch.error();
    if (!*batch) return bytes;
    bytes += (*batch)->data.size();
  }
}

}  // namespace nmraid::backup
