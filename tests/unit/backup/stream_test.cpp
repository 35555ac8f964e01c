#include <gtest/gtest.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <random>

#include "backup/stream/rbd_diff.h"
#include "base/text.h"
#include "os/fd.h"
#include "os/files.h"
#include "unit/seed.h"

namespace nmraid::backup {
namespace {

constexpr uint64_t kSize = 16 * kBlockSize;

// A stream in memory, and what it makes of a volume of zeros.
class Sample {
 public:
  explicit Sample(std::mt19937_64& random) : image(kSize, '\0') {
    for (uint64_t offset = 0; offset < kSize; offset += 4 * kBlockSize) {
      Batch batch{{{offset, kBlockSize, false}, {offset + 2 * kBlockSize, kBlockSize, true}},
                  Buffer::zeroed(kBlockSize)};
      std::generate_n(batch.data.data(), 40, [&] { return static_cast<uint8_t>(random()); });
      std::ranges::copy(batch.data.span(), image.begin() + static_cast<ptrdiff_t>(offset));
      batches.push_back(batch);
    }
  }

  std::vector<Frame> frames(bool compress) const {
    std::vector<Frame> all = {encode(header)};
    for (const Batch& batch : batches) all.push_back(encode_batch(batch, compress));
    all.push_back(encode(End{batches.size() * kBlockSize}));
    return all;
  }

  Header header{.uuid = {2}, .since_uuid = {1}, .size = kSize, .name = "b", .since_name = "a"};
  std::vector<Batch> batches;
  std::string image;
};

std::string written_by(const std::function<void(Output&)>& write) {
  const Fd file(memfd_create("stream", 0));
  Output output(file.get(), "the stream");
  write(output);
  return *read_file(fmt::format("/proc/self/fd/{}", file.get()), kGiB);
}

std::string as_native(const std::vector<Frame>& frames) {
  return written_by([&](Output& output) {
    EXPECT_TRUE(output.write(bytes_of(kStreamMagic)));
    for (const Frame& frame : frames) EXPECT_TRUE(output.write_frame(frame));
  });
}

std::string as_rbd(const Sample& sample) {
  return written_by([&](Output& output) {
    EXPECT_TRUE(write_rbd_header(output, sample.header));
    for (const Batch& batch : sample.batches) {
      EXPECT_TRUE(write_rbd_batch(output, sample.header, batch));
    }
    EXPECT_TRUE(write_rbd_end(output));
  });
}

// The first kSize bytes of the result. Whatever the stream is, its batches must be safe to apply.
Result<std::string> applied(const std::string& stream) {
  const Fd file(memfd_create("stream", 0));
  EXPECT_TRUE(write_all(file.get(), stream, "the stream"));
  lseek(file.get(), 0, SEEK_SET);
  Input input(file.get());
  const auto reader = open_stream(input);
  if (!reader) return reader.error();
  std::string image(kSize, '\0');
  for (;;) {
    const Result<std::optional<Batch>> batch = (*reader)->next();
    if (!batch) return batch.error();
    if (!*batch) return image;
    EXPECT_TRUE(check_extents((*batch)->extents, (*reader)->header().size));
    EXPECT_EQ(data_in((*batch)->extents), (*batch)->data.size());
    const Batch sparse = without_zero_blocks(**batch);
    const uint8_t* data = sparse.data.data();
    for (const Extent& extent : sparse.extents) {
      for (uint64_t at = extent.offset; at < std::min(extent.end(), kSize); ++at) {
        image[at] = static_cast<char>(extent.zeros ? 0 : data[at - extent.offset]);
      }
      if (!extent.zeros) data += extent.length;
    }
  }
}

// Mostly near the start, where the numbers are.
std::string damaged(std::string bytes, std::mt19937_64& random) {
  for (uint64_t edits = 1 + random() % 3; edits > 0 && !bytes.empty(); --edits) {
    const size_t place =
        random() % (random() % 2 == 0 ? bytes.size() : std::min<size_t>(bytes.size(), 80));
    const size_t length = 1 + random() % 8;
    const uint64_t how = random() % 5;
    if (how == 0) bytes[place] = static_cast<char>(bytes[place] ^ (1 << random() % 8));
    if (how == 1) bytes.erase(place, length);
    if (how == 2) bytes.insert(place, bytes.substr(random() % bytes.size(), length));
    if (how == 3) bytes.replace(place, length, length, random() % 2 == 0 ? '\0' : '\xff');
    if (how == 4) bytes.resize(place);
  }
  return bytes;
}

TEST(Stream, EachFormatGivesTheImageBack) {
  std::mt19937_64 random(test_seed());
  const Sample sample(random);
  const std::string plain = as_native(sample.frames(false)),
                    packed = as_native(sample.frames(true));
  EXPECT_LT(packed.size(), plain.size() / 4);
  for (const std::string& stream : {plain, packed, as_rbd(sample)}) {
    EXPECT_EQ(*applied(stream), sample.image);
    EXPECT_FALSE(applied(stream + stream));
  }
}

TEST(Stream, LaterRbdRecordsWin) {
  const auto write = [](uint64_t offset, const std::string& data) {
    const std::vector<uint8_t> head = to_wire('w', offset, uint64_t{data.size()});
    return std::string(head.begin(), head.end()) + data;
  };
  const std::vector<uint8_t> size = to_wire('s', kSize);
  const std::string stream = std::string(kRbdMagic) + std::string(size.begin(), size.end()) +
                             write(2, "cccc") + write(9, "") + write(0, "aab") + "e";
  EXPECT_STREQ(applied(stream)->c_str(), "aabccc");
}

TEST(Stream, FramesKeepTheirPlaces) {
  std::mt19937_64 random(test_seed());
  std::vector<Frame> frames = Sample(random).frames(false);
  std::swap(frames[1], frames[2]);
  EXPECT_FALSE(applied(as_native(frames)));
  frames.erase(frames.begin() + 1);
  EXPECT_FALSE(applied(as_native(frames)));
}

TEST(StreamFuzz, AnyDamageIsNoticed) {
  std::mt19937_64 random(test_seed());
  const std::string good = as_native(Sample(random).frames(true));
  for (uint64_t round = fuzz_rounds(3000); round > 0; --round) {
    const std::string bad = damaged(good, random);
    ASSERT_EQ(bool(applied(bad)), bad == good);
  }
}

TEST(StreamFuzz, ForgeriesWithRightChecksumsStayInBounds) {
  std::mt19937_64 random(test_seed());
  const Sample sample(random);
  for (uint64_t round = fuzz_rounds(1000); round > 0; --round) {
    std::vector<Frame> frames = sample.frames(round % 2 == 0);
    Frame& frame = frames[random() % frames.size()];
    const std::string payload(frame.payload.span().begin(), frame.payload.span().end());
    frame = make_frame(frame.type, Buffer::copy_of(bytes_of(damaged(payload, random))));
    static_cast<void>(applied(as_native(frames)));
  }
}

TEST(StreamFuzz, RbdStaysInBounds) {
  std::mt19937_64 random(test_seed());
  const std::string good = as_rbd(Sample(random));
  for (uint64_t round = fuzz_rounds(1000); round > 0; --round) {
    static_cast<void>(applied(damaged(good, random)));
  }
}

}  // namespace
}  // namespace nmraid::backup
