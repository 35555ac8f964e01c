#include "attach/host_device.h"

#include "unit/io/scratch.h"

namespace nmraid::test {
namespace {

TEST(HostDevice, TwoDevicesOfOneArrayKeepTheirOwnRecords) {
  const Scratch run;
  const HostDevice mail({.array = "tank", .device = "tank.mail", .uuid = "1"}, run / "");
  const HostDevice web({.array = "tank", .device = "tank.web", .uuid = "1"}, run / "");
  run.write("tank.mail.attached", "nmraid:tank.mail:1\nublk 512\n");

  EXPECT_EQ(mail.inherit(false, false)->wanted, (DeviceChoice{"ublk", 512}));
  EXPECT_FALSE(web.inherit(false, false)->wanted);
  web.forget();
  EXPECT_TRUE(mail.inherit(false, false)->wanted);
  mail.forget();
  EXPECT_FALSE(mail.inherit(false, false)->wanted);
}

}  // namespace
}  // namespace nmraid::test
