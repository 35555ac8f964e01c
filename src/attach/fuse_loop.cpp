#include "attach/fuse_loop.h"

#include <fcntl.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <csignal>
#include <cstdlib>
#include <thread>
#include <vector>

#include "base/log.h"
#include "os/fd.h"
#include "os/process.h"

namespace nmraid::fuse_loop {
namespace {

constexpr auto kStartLimit = std::chrono::seconds(20);
constexpr int kLoopAttempts = 16;

std::string last_words(const Fd& output) {
  std::string text(1024, '\0');
  const ssize_t length = pread(output.get(), text.data(), text.size(), 0);
  text.resize(length > 0 ? length : 0);
  while (text.ends_with('\n')) text.pop_back();
  return printable(text);
}

Result<Fd> open_when_served(const std::string& file, bool read_only, pid_t nbdfuse,
                            const Fd& output) {
  const auto deadline = std::chrono::steady_clock::now() + kStartLimit;
  while (std::chrono::steady_clock::now() < deadline) {
    Fd backing(open(file.c_str(), (read_only ? O_RDONLY : O_RDWR) | O_CLOEXEC));
    if (backing) {
      std::thread([nbdfuse] { waitpid(nbdfuse, nullptr, 0); }).detach();
      return backing;
    }
    if (waitpid(nbdfuse, nullptr, WNOHANG) != 0) {
      return fail(Errc::unsupported, "nbdfuse failed: {}", last_words(output));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  kill(nbdfuse, SIGKILL);
  waitpid(nbdfuse, nullptr, 0);
  return fail(Errc::timeout, "nbdfuse did not start in {} seconds", kStartLimit.count());
}

Result<Fd> open_through_nbdfuse(const std::string& file, Fd socket, bool read_only) {
  const Fd output(memfd_create("nbdfuse", MFD_CLOEXEC));
  if (!output) return errno_error(errno, "memfd_create");
  std::vector<std::string> command = {"nbdfuse"};
  if (read_only) command.emplace_back("--readonly");
  command.insert(command.end(), {file, "--fd", "0"});
  const Result<pid_t> nbdfuse = launch({.arguments = command,
                                        .input = socket.get(),
                                        .output = output.get(),
                                        .errors = output.get()});
  socket.reset();
  if (!nbdfuse) return nbdfuse.error();
  return open_when_served(file, read_only, *nbdfuse, output);
}

Result<std::string> make_loop(const Fd& control, const Fd& backing, const DeviceSpec& spec) {
  loop_config config{};
  config.fd = backing.get();
  config.block_size = static_cast<uint32_t>(spec.sector_size);
  config.info.lo_flags =
      (spec.hide_contents ? 0 : LO_FLAGS_PARTSCAN) | (spec.read_only ? LO_FLAGS_READ_ONLY : 0);
  // Another program may take the free device first.
  for (int attempt = 0; attempt < kLoopAttempts; ++attempt) {
    const int index = ioctl(control.get(), LOOP_CTL_GET_FREE);
    if (index < 0) return errno_error(errno, "cannot get a loop device");
    std::string node = fmt::format("/dev/loop{}", index);
    const Fd device(open(node.c_str(), O_RDWR | O_CLOEXEC));
    if (device && ioctl(device.get(), LOOP_CONFIGURE, &config) == 0) return node;
    if (errno != EBUSY) return errno_error(errno, "cannot set up " + node);
  }
  return fail(Errc::busy, "other programs keep taking the free loop devices; try again");
}

}  // namespace

Result<std::string> connect(const std::string& label, Fd socket, const std::string& run_dir,
                            const DeviceSpec& spec) {
  const Fd control(open("/dev/loop-control", O_RDWR | O_CLOEXEC));
  if (!control) return errno_error(errno, "cannot open /dev/loop-control");
  std::string folder = run_dir + "/fuse.XXXXXX";
  if (mkdtemp(folder.data()) == nullptr) return errno_error(errno, "cannot make " + folder);
  const Result<Fd> backing =
      open_through_nbdfuse(folder + "/" + label, std::move(socket), spec.read_only);
  umount2(folder.c_str(), MNT_DETACH);
  rmdir(folder.c_str());
  if (!backing) return backing.error();
  return make_loop(control, *backing, spec);
}

Status disconnect(const std::string& node) {
  const Fd device(open(node.c_str(), O_RDONLY | O_CLOEXEC));
  if (device && ioctl(device.get(), LOOP_CLR_FD, 0) == 0) return {};
  if (errno == ENXIO) return {};
  return errno_error(errno, "cannot remove " + node);
}

}  // namespace nmraid::fuse_loop
