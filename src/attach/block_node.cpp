#include "attach/block_node.h"

#include <fcntl.h>
#include <linux/blkpg.h>
#include <mntent.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <thread>
#include <vector>

#include "base/log.h"
#include "base/text.h"

namespace nmraid::block_node {
namespace {

namespace fs = std::filesystem;

constexpr const char* kLinkFolder = "/dev/nmraid";
constexpr int kClaimAttempts = 15;
constexpr int kLinkAttempts = 4;
constexpr int kDropAttempts = 100;
constexpr auto kClaimInterval = std::chrono::milliseconds(100);

fs::path sysfs(const std::string& node) {
  return "/sys/block" / fs::path(node).filename();
}

std::string first_line(const fs::path& file) {
  std::string line;
  std::ifstream stream(file);
  std::getline(stream, line);
  return line;
}

// Folders of /proc and /sys vanish while they are read, which is no error.
std::vector<fs::path> entries(const fs::path& folder) {
  std::vector<fs::path> found;
  std::error_code error;
  for (fs::directory_iterator it(folder, error), end; !error && it != end; it.increment(error)) {
    found.push_back(it->path());
  }
  return found;
}

// The folders in /sys of the device and of its partitions.
std::vector<fs::path> with_partitions(const std::string& node) {
  std::vector<fs::path> folders = entries(sysfs(node));
  std::erase_if(folders,
                [](const fs::path& entry) { return first_line(entry / "partition").empty(); });
  folders.insert(folders.begin(), sysfs(node));
  return folders;
}

void make_link_folder(const fs::path& folder = kLinkFolder) {
  if (folder.parent_path() != "/dev") make_link_folder(folder.parent_path());
  if (mkdir(folder.c_str(), 0755) == 0) chmod(folder.c_str(), 0755);
}

// udev reads the old text or the new, never a part.
Status put_for_udev(const std::string& path, const std::string& text) {
  make_link_folder();
  const std::string draft = path + ":new";
  if ((std::ofstream(draft) << text << std::flush) && rename(draft.c_str(), path.c_str()) == 0) {
    return {};
  }
  return errno_error(errno, "cannot write " + path);
}

std::string properties_file(const std::string& device) {
  return fmt::format("{}/.about-{}", kLinkFolder, device);
}

fs::path link_target(const fs::path& link) {
  std::error_code ignored;
  return fs::read_symlink(link, ignored);
}

bool is_node_or_partition(const std::string& path, const std::string& node) {
  return path == node || path.starts_with(node + "p");
}

std::optional<std::string> mount_point(const std::string& node) {
  FILE* table = setmntent("/proc/self/mounts", "re");
  if (table == nullptr) return std::nullopt;
  std::optional<std::string> found;
  mntent entry{};
  std::array<char, 8192> text{};
  while (!found && getmntent_r(table, &entry, text.data(), text.size()) != nullptr) {
    if (is_node_or_partition(entry.mnt_fsname, node)) found = entry.mnt_dir;
  }
  endmntent(table);
  return found;
}

Error held_exclusively(const std::string& node) {
  if (const auto where = mount_point(node)) {
    return fail(Errc::busy, "{} is mounted on {}; unmount it first", node, printable(*where));
  }
  for (const fs::path& folder : with_partitions(node)) {
    const std::vector<fs::path> holders = entries(folder / "holders");
    if (holders.empty()) continue;
    return fail(Errc::busy, "{} is in use by {}; close that first (see 'lsblk {}')", node,
                holders.front().filename().string(), node);
  }
  return fail(Errc::busy, "{} is mounted or in use; release it first (see 'lsblk {}')", node, node);
}

// The kernel does not tell who has a device open without O_EXCL, as a virtual machine does.
// Reading links, unlike stat(), cannot hang on somebody's dead file system.
Status check_no_sharer(const std::string& node) {
  for (const fs::path& disk : entries("/sys/block")) {
    if (is_node_or_partition(first_line(disk / "loop/backing_file"), node)) {
      return fail(Errc::busy, "{} is in use by /dev/{}; remove that with 'losetup -d' first", node,
                  disk.filename().string());
    }
  }
  const std::string self = std::to_string(getpid());
  for (const fs::path& process : entries("/proc")) {
    const std::string pid = process.filename();
    if (pid == self || pid.find_first_not_of("0123456789") != std::string::npos) continue;
    for (const fs::path& descriptor : entries(process / "fd")) {
      if (!is_node_or_partition(link_target(descriptor), node)) continue;
      return fail(Errc::busy, "{} is in use by process {} ({}); end that first", node, pid,
                  printable(first_line(process / "comm")));
    }
  }
  return {};
}

Result<Fd> try_claim(const std::string& node) {
  Fd device(open(node.c_str(), O_RDONLY | O_EXCL | O_CLOEXEC));
  if (!device) return errno == EBUSY ? held_exclusively(node) : errno_error(errno, node);
  if (Status alone = check_no_sharer(node); !alone) return alone.error();
  return device;
}

}  // namespace

std::vector<Labelled> labelled() {
  std::vector<Labelled> devices;
  for (const fs::path& disk : entries("/sys/block")) {
    const std::string node = "/dev" / disk.filename();
    std::string label = first_line(is_ublk(node) ? fs::path(label_file(node)) : disk / "backend");
    if (is_loop(node)) label = fs::path(first_line(disk / "loop/backing_file")).filename();
    if (label.starts_with("nmraid:")) devices.push_back({node, label});
  }
  return devices;
}

std::optional<std::string> find(const std::string& label) {
  for (const Labelled& device : labelled()) {
    if (device.label.starts_with(label)) return device.node;
  }
  return std::nullopt;
}

bool is_loop(const std::string& node) {
  return node.starts_with("/dev/loop");
}

bool is_ublk(const std::string& node) {
  return node.starts_with("/dev/ublkb");
}

std::string label_file(const std::string& node) {
  return fmt::format("{}/.disk-{}", kLinkFolder, first_line(sysfs(node) / "diskseq"));
}

Status put_label(const std::string& node, const std::string& label) {
  return put_for_udev(label_file(node), label + '\n');
}

Status put_properties(const std::string& device, const std::string& lines) {
  return put_for_udev(properties_file(device), lines);
}

void remove_properties(const std::string& device) {
  unlink(properties_file(device).c_str());
}

void set_unscanned(const std::string& node, bool unscanned) {
  const std::string path =
      fmt::format("{}/.unscanned-{}", kLinkFolder, fs::path(node).filename().string());
  if (!unscanned) {
    unlink(path.c_str());
  } else if (const Status put = put_for_udev(path, ""); !put) {
    log_warning("{}", put.error().message);
  }
}

uint64_t size(const std::string& node) {
  return parse_number<uint64_t>(first_line(sysfs(node) / "size")).value_or(0) * 512;
}

bool is_idle(const std::string& node) {
  return first_line(sysfs(node) / "inflight").find_first_of("123456789") == std::string::npos;
}

Status flush(const std::string& node) {
  const Fd device(open(node.c_str(), O_RDONLY | O_CLOEXEC));
  if (device && fsync(device.get()) == 0) return {};
  return errno_error(errno, "flush " + node);
}

void set_queue(const std::string& node, const char* setting, uint64_t value) {
  if (std::ofstream(sysfs(node) / "queue" / setting) << value << std::flush) return;
  log_info("{}", errno_error(errno, fmt::format("cannot set {} of {}", setting, node)).message);
}

// The nbd driver leaves that to the first open().
void find_partitions(const std::string& node) {
  const Fd device(open(node.c_str(), O_RDONLY | O_CLOEXEC));
}

void drop_partitions(const std::string& node) {
  // If the kernel has yet to read the table, it does so in this open().
  const Fd device(open(node.c_str(), O_RDONLY | O_CLOEXEC));
  for (const fs::path& folder : with_partitions(node)) {
    blkpg_partition partition{.pno =
                                  parse_number<int>(first_line(folder / "partition")).value_or(0)};
    blkpg_ioctl_arg request{
        .op = BLKPG_DEL_PARTITION, .datalen = sizeof partition, .data = &partition};
    for (int attempt = 1; partition.pno != 0; ++attempt) {
      if (ioctl(device.get(), BLKPG, &request) == 0 || errno == ENXIO) break;
      // udev has each open for a moment.
      if (errno != EBUSY || attempt == kDropAttempts) {
        log_warning("{}", errno_error(errno, "cannot hide " + folder.filename().string()).message);
        break;
      }
      std::this_thread::sleep_for(kClaimInterval);
    }
  }
}

bool is_read_only(const std::string& node) {
  return first_line(sysfs(node) / "ro") == "1";
}

Result<Fd> claim(const std::string& node) {
  for (int attempt = 1;; ++attempt) {
    Result<Fd> device = try_claim(node);
    if (device || device.error().code != Errc::busy || attempt == kClaimAttempts) return device;
    std::this_thread::sleep_for(kClaimInterval);
  }
}

Status publish(const std::string& node, const std::string& link) {
  const fs::path folder_of_link = fs::path(link).parent_path();
  const fs::path target = fs::path(node).lexically_relative(folder_of_link);
  // udev makes the same link, and may get there first. A folder goes with its last link.
  for (int attempt = 1; link_target(link) != target; ++attempt) {
    make_link_folder(folder_of_link);
    unlink(link.c_str());
    if (symlink(target.c_str(), link.c_str()) != 0 && attempt >= kLinkAttempts) {
      return errno_error(errno, "cannot make " + link);
    }
  }
  // The kernel announces a device before its label is there for udev to read.
  for (const fs::path& folder : with_partitions(node)) std::ofstream(folder / "uevent") << "change";
  return {};
}

void unpublish(const std::string& node, const std::string& link) {
  if (link_target(link).filename() == fs::path(node).filename()) unlink(link.c_str());
  if (const fs::path folder = fs::path(link).parent_path(); folder != kLinkFolder)
    rmdir(folder.c_str());
}

}  // namespace nmraid::block_node
