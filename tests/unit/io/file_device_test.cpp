#include <sys/stat.h>

#include <climits>

#include "base/size.h"
#include "devices/member_opener.h"
#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

class Files : public LoopTest {
 protected:
  Result<std::shared_ptr<Device>> open(const std::string& file, MemberOpenerOptions options = {}) {
    MemberOpener opener(*loop, std::move(options));
    return loop->run(opener.open(file));
  }

  std::string path = scratch.sparse_file("member", 16 * kMiB);
};
ON_BOTH_BACKENDS(Files);

TEST_P(Files, TransfersMoreBuffersThanOneCallTakes) {
  const Scratch memory("/dev/shm");
  for (const std::string& file : {path, memory.sparse_file("member", 16 * kMiB)}) {
    const auto device = *open(file);
    const Buffer data = random_bytes((IOV_MAX + 100) * kBlockSize, 1);
    const Buffer back = Buffer::zeroed(data.size());
    EXPECT_EQ(write(*device, kBlockSize, cut(data, kBlockSize)), 0);
    EXPECT_EQ(flush(*device), 0);
    EXPECT_EQ(read(*device, kBlockSize, cut(back, device->sector_size())), 0);
    EXPECT_TRUE(same(data.span(), back.span())) << file;
  }
}

TEST_P(Files, StaysInsideTheFileAndSeesItGrow) {
  const auto device = *open(path);
  const Buffer two = Buffer::zeroed(2 * kBlockSize);
  EXPECT_EQ(read(*device, 16 * kMiB - kBlockSize, {two}), EIO);
  EXPECT_EQ(write(*device, 16 * kMiB - kBlockSize, {two}), EIO);
  EXPECT_EQ(device->size(), 16 * kMiB);
  std::filesystem::resize_file(path, 17 * kMiB + 100);
  EXPECT_EQ(write(*device, 16 * kMiB - kBlockSize, {two}), 0);
  EXPECT_EQ(read(*device, 17 * kMiB - kBlockSize, {two}), EIO);
  EXPECT_EQ(device->size(), 17 * kMiB + 100);
}

TEST_P(Files, TellsADeletedFileFromARenamedOne) {
  const auto device = *open(path);
  std::filesystem::rename(path, scratch / "renamed");
  EXPECT_FALSE(device->deleted());
  std::filesystem::remove(scratch / "renamed");
  EXPECT_TRUE(device->deleted());
}

TEST_P(Files, IsExclusiveUntilClosed) {
  const auto device = *open(path);
  std::filesystem::create_hard_link(path, scratch / "alias");
  EXPECT_EQ(open(scratch / "alias", {.read_only = true}).error().code, Errc::busy);
  const auto onlooker = *open(path, {.exclusive = false});
  EXPECT_EQ(write(*onlooker, 0, {Buffer::zeroed(kBlockSize)}), EROFS);

  const Buffer data = random_bytes(kMiB, 2);
  std::optional<int> written;
  device->submit({IoKind::write, 0, {data}}, [&](int error) { written = error; });
  device->close();
  EXPECT_EQ(flush(*device), ENODEV);
  const auto next = open(path);
  ASSERT_TRUE(next);
  EXPECT_EQ(written, 0);
  const Buffer back = Buffer::zeroed(kMiB);
  EXPECT_EQ(read(**next, 0, {back}), 0);
  EXPECT_TRUE(same(data.span(), back.span()));
}

TEST_P(Files, MayBeReleasedInsideACompletion) {
  auto device = *open(path);
  device->submit({IoKind::read, 0, {Buffer::allocate(kBlockSize)}}, [&](int) { device.reset(); });
  run_until([&] { return device == nullptr; });
  EXPECT_TRUE(open(path));
}

TEST_P(Files, RefusesWhatIsNoMember) {
  EXPECT_EQ(open(scratch / "missing").error().code, Errc::not_found);
  EXPECT_EQ(open(scratch / ".").error().code, Errc::invalid);
  ASSERT_EQ(mkfifo((scratch / "fifo").c_str(), 0600), 0);
  EXPECT_EQ(open(scratch / "fifo").error().code, Errc::invalid);
}

}  // namespace
}  // namespace nmraid::test
