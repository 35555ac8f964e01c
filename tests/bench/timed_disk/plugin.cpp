// An nbdkit plugin: a sparse disk in memory that answers as slowly as a real one.

#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <atomic>
#include <cstring>
#include <string>

#include "format/claim_offset.h"
#include "timing.h"

namespace nmraid::bench {
namespace {

// A file that the benchmark maps too; timed_disks.py has the same fields.
struct Panel {
  // While the benchmark sets this, requests take no time.
  std::atomic<uint64_t> instant;
  std::atomic<uint64_t> reads, writes, flushes, bytes_read, bytes_written;
  std::atomic<uint64_t> last_answer_nanoseconds;
};

struct Disk {
  bool spinning = true;
  int64_t size = 0;
  unsigned degrees = 0;
  int drift_millionths = 0;
  std::string panel_path;

  uint8_t* contents = nullptr;
  Panel* panel = nullptr;
  std::unique_ptr<Timing> timing;
};

Disk disk;

int configure(const char* key, const char* value) {
  const std::string name = key;
  const std::string text = value;
  if (name == "size") return (disk.size = nbdkit_parse_size(value)) > 0 ? 0 : -1;
  if (name == "angle") return nbdkit_parse_unsigned(key, value, &disk.degrees);
  if (name == "drift") return nbdkit_parse_int(key, value, &disk.drift_millionths);
  if (name == "panel") {
    disk.panel_path = text;
  } else if (name == "model" && (text == "hdd" || text == "ssd")) {
    disk.spinning = text == "hdd";
  } else {
    nbdkit_error("cannot use %s=%s; --help lists the parameters", key, value);
    return -1;
  }
  return 0;
}

int map_memory() {
  const int file = open(disk.panel_path.c_str(), O_RDWR | O_CLOEXEC);
  void* panel = mmap(nullptr, sizeof(Panel), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
  if (file >= 0) close(file);
  void* contents = mmap(nullptr, disk.size, PROT_READ | PROT_WRITE,
                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (panel == MAP_FAILED || contents == MAP_FAILED) {
    nbdkit_error("cannot map the disk or its panel; check size= and panel=");
    return -1;
  }
  // Otherwise each scattered block would take 2 MiB.
  madvise(contents, disk.size, MADV_NOHUGEPAGE);
  disk.panel = static_cast<Panel*>(panel);
  disk.contents = static_cast<uint8_t*>(contents);
  return 0;
}

int start_timing() {
  // By default a sleep may end 50 microseconds late, which is half of an SSD's read.
  prctl(PR_SET_TIMERSLACK, 1);
  const Platter platter{.angle = disk.degrees / 360.0, .speed = 1 + disk.drift_millionths / 1e6};
  disk.timing = disk.spinning ? make_hard_disk(disk.size, platter) : make_ssd();
  return 0;
}

void count_request(std::atomic<uint64_t>& requests) {
  ++requests;
  disk.panel->last_answer_nanoseconds =
      std::chrono::duration_cast<std::chrono::nanoseconds>(now().time_since_epoch()).count();
}

// A daemon renews its claim on an NBD member every second. That takes the disk's time, but is not
// counted, or an idle array would never be seen to rest.
bool counted(uint64_t offset) {
  return offset != kClaimOffset;
}

int read_disk(void* /*handle*/, void* buffer, uint32_t length, uint64_t offset,
              uint32_t /*flags*/) {
  std::memcpy(buffer, disk.contents + offset, length);
  if (disk.panel->instant == 0) disk.timing->read({offset, length});
  if (!counted(offset)) return 0;
  disk.panel->bytes_read += length;
  count_request(disk.panel->reads);
  return 0;
}

int write_disk(void* /*handle*/, const void* buffer, uint32_t length, uint64_t offset,
               uint32_t flags) {
  const bool fua = (flags & NBDKIT_FLAG_FUA) != 0;
  std::memcpy(disk.contents + offset, buffer, length);
  if (disk.panel->instant == 0) disk.timing->write({offset, length}, fua);
  if (!counted(offset)) return 0;
  disk.panel->bytes_written += length;
  if (fua) ++disk.panel->flushes;
  count_request(disk.panel->writes);
  return 0;
}

int flush_disk(void* /*handle*/, uint32_t /*flags*/) {
  if (disk.panel->instant == 0) disk.timing->flush();
  count_request(disk.panel->flushes);
  return 0;
}

nbdkit_plugin describe_plugin() {
  nbdkit_plugin plugin{};
  plugin.name = "timed-disk";
  plugin.config_help =
      "size=SIZE      Required.\n"
      "panel=FILE     Required: 4 KiB of zeros, in which requests are counted.\n"
      "model=hdd|ssd  The default is hdd.\n"
      "angle=DEGREES  How far this disk turns ahead of others.\n"
      "drift=PPM      How much faster it turns, in millionths. May be negative.";
  plugin.config = configure;
  plugin.get_ready = map_memory;
  plugin.after_fork = start_timing;
  plugin.open = [](int /*read_only*/) -> void* { return &disk; };
  plugin.get_size = [](void*) { return disk.size; };
  plugin.is_rotational = [](void*) { return disk.spinning ? 1 : 0; };
  plugin.can_fua = [](void*) { return NBDKIT_FUA_NATIVE; };
  plugin.can_trim = [](void*) { return disk.spinning ? 0 : 1; };
  // A trim may leave the contents as they are.
  plugin.trim = [](void*, uint32_t, uint64_t, uint32_t) { return 0; };
  plugin.pread = read_disk;
  plugin.pwrite = write_disk;
  plugin.flush = flush_disk;
  return plugin;
}

nbdkit_plugin timed_disk_plugin = describe_plugin();

}  // namespace
}  // namespace nmraid::bench

NBDKIT_REGISTER_PLUGIN(nmraid::bench::timed_disk_plugin)
