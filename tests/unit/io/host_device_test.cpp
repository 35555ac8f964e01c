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

TEST(HostDevice, AnArrayFindsTheRecordsOfItsVolumesAndNoOthers) {
  const Scratch run;
  run.write("tank.attached", "nmraid:tank:1\nnbd 4096\n");
  run.write("tank+7.attached", "nmraid:tank+7:1\nublk 512\n1 web\n");
  run.write("tank2+7.attached", "nmraid:tank2+7:2\nnbd 512\n0 mail\n");

  std::vector<DeviceName> names = HostDevice::recorded("tank", run / "");
  ASSERT_EQ(names.size(), 2U);
  EXPECT_EQ(names[0].link(), "/dev/nmvol/tank/web");
  EXPECT_EQ(names[1].link(), "/dev/nmraid/tank");
  names[0].uuid = "1";
  EXPECT_EQ(HostDevice(names[0], run / "").inherit(false, false)->wanted,
            (DeviceChoice{"ublk", 512, true}));
}

}  // namespace
}  // namespace nmraid::test
