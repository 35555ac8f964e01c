#include "control/metrics.h"

#include <array>

#include "base/text.h"
#include "control/advice.h"
#include "control/names.h"
#include "control/room_warnings.h"
#include "host/json.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

constexpr size_t kMaxHttpHead = 8 * kKiB;
constexpr Duration kHttpTimeout = std::chrono::seconds(5);

std::string label(std::string_view name, std::string_view value) {
  std::string escaped;
  for (const char character : valid_utf8(value)) {
    if (character == '\\' || character == '"' || character == '\n') escaped += '\\';
    escaped += character == '\n' ? 'n' : character;
  }
  return fmt::format(",{}=\"{}\"", name, escaped);
}

class Page {
 public:
  explicit Page(const std::string& array_name) : common_(label("array", array_name).substr(1)) {}

  void family(std::string_view name, std::string_view type, std::string_view help) {
    name_ = fmt::format("nmraid_{}", name);
    text_ += fmt::format("# HELP {0} {1}\n# TYPE {0} {2}\n", name_, help, type);
  }

  // `+value` prints a bool as a number.
  template <typename Number>
  void sample(std::string_view labels, Number value, std::string_view suffix = "") {
    text_ += fmt::format("{}{}{{{}{}}} {}\n", name_, suffix, common_, labels, +value);
  }

  void gauge(std::string_view name, std::string_view help, uint64_t value) {
    family(name, "gauge", help);
    sample("", value);
  }

  void histogram(const std::string& labels, const Traffic& traffic) {
    uint64_t count = 0;
    for (size_t i = 0; i < kLatencyBounds.size(); ++i) {
      count += traffic.by_latency.at(i);
      sample(labels + label("le", fmt::format("{}", kLatencyBounds.at(i))), count, "_bucket");
    }
    sample(labels + label("le", "+Inf"), traffic.requests, "_bucket");
    sample(labels, traffic.seconds, "_sum");
    sample(labels, traffic.requests, "_count");
  }

  std::string take() { return std::move(text_); }

 private:
  std::string common_, name_, text_;
};

void add_array(Page& page, const ArrayStatus& array) {
  page.family("state", "gauge", "1 for the state that the array is in.");
  for (const std::string_view state : kArrayStateNames) {
    page.sample(label("state", state), state == name_of(array.state));
  }
  page.gauge("can_lose", "How many more members can go with no loss.", array.can_lose);
  page.gauge("writable", "1 while writes work.", !array.read_only && array.write_problem.empty());
  page.gauge("size_bytes", "Size of the volume.", array.volume.size);
  page.gauge("used_bytes", "Volume bytes in written stripes.", array.volume.used);
  page.gauge("pending_bytes", "Data and map changes that are not in their final place yet.",
             array.pending);
  page.gauge("lost_bytes", "Volume bytes that cannot be read.", lost_bytes(array));
  page.gauge("last_scrub_timestamp_seconds", "When the last scrub ended; 0 if none has.",
             array.last_scrub.unix_seconds);
  page.gauge("last_scrub_damaged_blocks", "What the last scrub found.",
             array.last_scrub.damaged_blocks);
  page.gauge("last_scrub_repaired_blocks", "What the last scrub repaired.",
             array.last_scrub.repaired_blocks);
  page.gauge("job_paused", "1 while a job is paused.", array.job && array.job->paused);
  page.gauge("job_eta_seconds", "Time left for the job.", array.job ? array.job->eta_seconds : 0);
  const auto by_kind = [&](uint64_t JobStatus::* field) {
    for (const std::string_view kind : kJobKindNames) {
      const bool running = array.job && name_of(array.job->kind) == kind;
      page.sample(label("kind", kind), running ? *array.job.*field : 0);
    }
  };
  page.family("job_done_bytes", "gauge", "Progress of the running job.");
  by_kind(&JobStatus::done);
  page.family("job_total_bytes", "gauge", "Size of the running job; 0 if none runs.");
  by_kind(&JobStatus::total);
}

void add_alarms(Page& page, const RaisedAlarms& alarms) {
  page.family("alarm", "gauge", "1 from such an event until 'nmraid clear'.");
  for (const EventKind kind : kAlarmKinds) {
    page.sample(label("kind", name_of(kind)), alarms.contains(kind));
  }
}

std::string labels_of(const MemberStatus& member) {
  return label("member", std::to_string(member.id)) + label("path", member.path);
}

void add_member_health(Page& page, const std::vector<MemberStatus>& members) {
  page.family("member_info", "gauge", "1, with the disk that the member is or was last on.");
  for (const MemberStatus& member : members) {
    const DiskIdentity& disk = member.disk;
    page.sample(labels_of(member) + label("model", disk.model) + label("serial", disk.serial) +
                    label("by_id", disk.by_id),
                1);
  }
  page.family("member_state", "gauge", "1 for the state that the member is in.");
  for (const MemberStatus& member : members) {
    for (const std::string_view state : kMemberStateNames) {
      page.sample(labels_of(member) + label("state", state), state == name_of(member.state));
    }
  }
  page.family("member_failing", "gauge", "1 if the member's errors keep growing.");
  for (const MemberStatus& member : members) page.sample(labels_of(member), member.failing);
  page.family("member_slow", "gauge", "1 if reads go around the member.");
  for (const MemberStatus& member : members) page.sample(labels_of(member), member.slow);
  page.family("member_size_bytes", "gauge", "Size of the member.");
  for (const MemberStatus& member : members) page.sample(labels_of(member), member.size);
  page.family("member_used_bytes", "gauge", "The part of the member that holds stripes.");
  for (const MemberStatus& member : members) page.sample(labels_of(member), member.used);
  page.family("member_errors_total", "counter", "Errors of the member.");
  for (const MemberStatus& member : members) {
    page.sample(labels_of(member) + label("kind", "read"), member.errors.read);
    page.sample(labels_of(member) + label("kind", "write"), member.errors.write);
    page.sample(labels_of(member) + label("kind", "checksum"), member.errors.checksum);
  }
}

void add_member_traffic(Page& page, const std::vector<MemberStatus>& members) {
  page.family("member_request_seconds", "histogram", "Latency of the member's requests.");
  for (const MemberStatus& member : members) {
    for (const auto& [operation, traffic] :
         {std::pair{"read", member.reads}, {"write", member.writes}, {"flush", member.flushes}}) {
      page.histogram(labels_of(member) + label("operation", operation), traffic);
    }
  }
  page.family("member_bytes_total", "counter", "Bytes read from and written to the member.");
  for (const MemberStatus& member : members) {
    page.sample(labels_of(member) + label("operation", "read"), member.reads.bytes);
    page.sample(labels_of(member) + label("operation", "write"), member.writes.bytes);
  }
}

void add_volume(Page& page, const ArrayStatus& array) {
  page.gauge("cache_size_bytes", "Size of the write cache.", array.cache_size);
  page.gauge("cache_used_bytes", "Writes that the cache holds.", array.cache_used);
  page.family("volume_request_seconds", "histogram", "Latency of the volume's requests.");
  page.histogram(label("operation", "read"), array.volume.traffic.reads);
  page.histogram(label("operation", "write"), array.volume.traffic.writes);
  page.histogram(label("operation", "flush"), array.volume.traffic.flushes);
}

void add_space(Page& page, const SpaceInfo& space) {
  page.gauge("space_size_bytes", "Room for all volumes and snapshots.", space.size);
  page.gauge("space_used_bytes", "Room that is written.", space.used);
  page.gauge("space_reserved_bytes", "Room that is set aside, and not written.", space.reserved);
  page.gauge("space_free_bytes", "Room that any volume can take.", space.free);
  page.gauge("space_freeing_bytes", "Room that deletes have yet to return.", space.freeing);
}

std::string labels_of(const std::string& array_name, const VolumeInfo& volume) {
  return label("volume", whole_name(array_name, {volume.name}));
}

void add_volumes(Page& page, const std::string& array_name,
                 const std::vector<VolumeInfo>& volumes) {
  const auto gauge = [&](std::string_view name, std::string_view help, auto figure) {
    page.family(name, "gauge", help);
    for (const VolumeInfo& volume : volumes) {
      page.sample(labels_of(array_name, volume), std::invoke(figure, volume));
    }
  };
  gauge("volume_size_bytes", "Size of the volume.", &VolumeInfo::size);
  gauge("volume_used_bytes", "Volume bytes in written stripes.", &VolumeInfo::used);
  gauge("volume_kept_bytes", "Room that the volume's snapshots take.", &VolumeInfo::kept);
  gauge("volume_available_bytes", "Room that it could take yet.", &VolumeInfo::available);
  gauge("volume_room_taken_ratio",
        "Share taken of the room that the volume could use; 0 if it cannot run out.", room_taken);
  gauge("volume_snapshots", "The volume's snapshots.", &VolumeInfo::snapshot_count);
  gauge("volume_lost_bytes", "Volume bytes that cannot be read.",
        [](const VolumeInfo& volume) { return total_length(volume.lost); });
  gauge("volume_damaged_snapshots", "The volume's snapshots that have lost blocks.",
        [](const VolumeInfo& volume) { return volume.damaged_snapshots.size(); });
}

// A histogram for each of thousands of volumes would swamp the server.
void add_volume_traffic(Page& page, const std::string& array_name,
                        const std::vector<VolumeInfo>& volumes) {
  const auto counter = [&](std::string_view name, std::string_view help, auto Traffic::* field) {
    page.family(name, "counter", help);
    for (const VolumeInfo& volume : volumes) {
      const std::string labels = labels_of(array_name, volume);
      page.sample(labels + label("operation", "read"), volume.traffic.reads.*field);
      page.sample(labels + label("operation", "write"), volume.traffic.writes.*field);
      page.sample(labels + label("operation", "flush"), volume.traffic.flushes.*field);
    }
  };
  counter("volume_requests_total", "Requests of the volume's clients.", &Traffic::requests);
  counter("volume_bytes_total", "Bytes that they have read and written.", &Traffic::bytes);
  counter("volume_wait_seconds_total", "The sum of their latencies.", &Traffic::seconds);
  page.family("volume_errors_total", "counter", "Requests of the volume's clients that failed.");
  for (const VolumeInfo& volume : volumes) {
    page.sample(labels_of(array_name, volume), volume.traffic.errors);
  }
}

void add_schedules(Page& page, const std::string& array_name,
                   const std::map<std::string, backup::ScheduleState>& schedules) {
  page.family("last_snapshot_timestamp_seconds", "gauge",
              "When the schedule last took or received a snapshot, or found no change.");
  for (const auto& [volume, state] : schedules) {
    page.sample(label("volume", whole_name(array_name, {volume})), state.last_snapshot);
  }
  page.family("last_sync_timestamp_seconds", "gauge",
              "When the schedule's target last had all snapshots.");
  for (const auto& [volume, state] : schedules) {
    if (state.schedule.target.empty()) continue;
    page.sample(label("volume", whole_name(array_name, {volume})), state.last_sync);
  }
}

void add_clients(Page& page, const ClientStats& clients) {
  page.gauge("client_connections", "Open NBD connections.", clients.connections);
  page.family("client_requests_total", "counter", "NBD requests.");
  page.sample(label("operation", "read"), clients.reads);
  page.sample(label("operation", "write"), clients.writes);
  page.sample(label("operation", "flush"), clients.flushes);
  page.family("client_bytes_total", "counter", "Bytes that NBD clients read and wrote.");
  page.sample(label("operation", "read"), clients.bytes_read);
  page.sample(label("operation", "write"), clients.bytes_written);
  page.family("client_errors_total", "counter", "NBD requests that failed.");
  page.sample("", clients.errors);
}

std::string http_response(std::string_view status, std::string_view body) {
  return fmt::format(
      "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
      "Content-Length: {}\r\nConnection: close\r\n\r\n{}",
      status, body.size(), body);
}

}  // namespace

std::string format_metrics(const ArrayStatus& array, const std::vector<VolumeInfo>& volumes,
                           const SpaceInfo& space, const ClientStats& clients,
                           const RaisedAlarms& alarms,
                           const std::map<std::string, backup::ScheduleState>& schedules) {
  Page page(array.name);
  add_array(page, array);
  add_alarms(page, alarms);
  add_member_health(page, array.members);
  add_member_traffic(page, array.members);
  add_volume(page, array);
  add_space(page, space);
  add_volumes(page, array.name, volumes);
  add_volume_traffic(page, array.name, volumes);
  add_schedules(page, array.name, schedules);
  add_clients(page, clients);
  return page.take();
}

Task<> serve_metrics(EventLoop& loop, int socket, std::function<std::string()> metrics) {
  const Duration deadline = loop.now() + kHttpTimeout;
  std::string head;
  std::array<uint8_t, 2048> piece{};
  while (head.find("\r\n\r\n") == std::string::npos && head.find("\n\n") == std::string::npos) {
    if (head.size() > kMaxHttpHead || loop.now() >= deadline) co_return;
    const int size = co_await loop.recv(socket, piece, deadline - loop.now());
    if (size <= 0) co_return;
    head.append(piece.begin(), piece.begin() + size);
  }
  const bool found = head.starts_with("GET /metrics ") || head.starts_with("GET /metrics?");
  const std::string response = found ? http_response("200 OK", metrics())
                                     : http_response("404 Not Found", "Try GET /metrics\n");
  const Bytes bytes = bytes_of(response);
  co_await loop.send_all(socket, bytes, kHttpTimeout);
}

}  // namespace nmraid
