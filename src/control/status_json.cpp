#include "control/status_json.h"

#include <nlohmann/json.hpp>

#include "array/api/volumes.h"
#include "control/advice.h"
#include "control/names.h"
#include "control/volume_advice.h"
#include "host/release.h"
#include "host/volume_names.h"

namespace nmraid {
namespace {

Json traffic_json(const Traffic& traffic) {
  return {{"requests", traffic.requests}, {"bytes", traffic.bytes}, {"seconds", traffic.seconds}};
}

Json member_json(const MemberStatus& member) {
  Json object = {{"id", member.id}};
  put_path(object, "path", member.path);
  put_disk(object, member.disk);
  object["size"] = member.size;
  object["used"] = member.used;
  object["state"] = name_of(member.state);
  object["errors"] = {{"read", member.errors.read},
                      {"write", member.errors.write},
                      {"checksum", member.errors.checksum}};
  object["slow"] = member.slow;
  object["failing"] = member.failing;
  object["leaving"] = member.leaving;
  object["uuid"] = member.uuid;
  object["recent_errors"] = member.recent_errors;
  object["damage"] = member.damage == MemberDamage::none ? Json() : Json(name_of(member.damage));
  object["reason"] = text_or_null(member.reason);
  object["kept_out"] = member.kept_out;
  object["log"] = member.for_log;
  if (member.state == MemberState::spare) put_spare_coverage(object, member);
  object["reads"] = traffic_json(member.reads);
  object["writes"] = traffic_json(member.writes);
  object["flushes"] = traffic_json(member.flushes);
  return object;
}

Json job_json(const std::optional<JobStatus>& job) {
  if (!job) return nullptr;
  return {{"kind", name_of(job->kind)},
          {"done", job->done},
          {"total", job->total},
          {"eta_seconds", job->eta_seconds},
          {"bytes_per_second", job->bytes_per_second},
          {"paused", job->paused}};
}

Json old_codes_json(const std::vector<OldShape>& shapes) {
  Json list = Json::array();
  for (const OldShape& old : shapes) {
    list.push_back({{"code", shape_json(old.shape)}, {"bytes", old.bytes}});
  }
  return list;
}

Json scrub_json(const ScrubRecord& scrub) {
  if (scrub.unix_seconds == 0) return nullptr;
  return {{"time", scrub.unix_seconds},
          {"checked", scrub.checked},
          {"damaged_blocks", scrub.damaged_blocks},
          {"repaired_blocks", scrub.repaired_blocks}};
}

void add_advice(Json& object, const std::vector<Advice>& items) {
  for (const Advice& item : items) {
    object["advice"].push_back(
        {{"problem", item.problem}, {"command", text_or_null(item.command)}});
  }
}

}  // namespace

Json text_or_null(const std::string& text) {
  return text.empty() ? Json() : Json(text);
}

Json volume_traffic_json(const VolumeTraffic& volume) {
  return {{"reads", traffic_json(volume.reads)},
          {"writes", traffic_json(volume.writes)},
          {"flushes", traffic_json(volume.flushes)},
          {"errors", volume.errors}};
}

Json status_json(const ArrayStatus& array, const ServiceStatus& service) {
  Json object;
  object["name"] = array.name;
  object["uuid"] = array.uuid;
  object["pid"] = service.pid;
  object["version"] = this_release();
  object["uri"] = service.uri;
  object["listen"] = text_or_null(service.listen);
  object["metrics"] = text_or_null(service.metrics);
  object["device"] = text_or_null(service.device);
  object["clients"] = clients_json(service.clients);
  object["state"] = name_of(array.state);
  object["read_only"] = array.read_only;
  object["write_problem"] = text_or_null(array.write_problem);
  object["size"] = array.volume.size;
  object["used"] = array.volume.used;
  object["pending"] = array.pending;
  object["backlog"] = array.backlog;
  object["format"] = array.format;
  object["upgrade"] = text_or_null(what_an_upgrade_brings(array));
  object["max_size"] = array.max_size;
  object["stripe_size"] = array.stripe_size;
  object["code"] = shape_json(array.shape);
  object["old_codes"] = old_codes_json(array.old_shapes);
  object["can_lose"] = array.can_lose;
  object["log_parity"] = array.log_parity;
  Json& members = object["members"] = Json::array();
  for (const MemberStatus& member : array.members) members.push_back(member_json(member));
  Json& replaced = object["replaced"] = Json::array();
  for (const MemberStatus& member : array.replaced) replaced.push_back(member_json(member));
  object["volume"] = volume_traffic_json(array.volume.traffic);
  object["cache"] = {{"size", array.cache_size}, {"used", array.cache_used}};
  object["job"] = job_json(array.job);
  object["job_failure"] = text_or_null(array.job_failure);
  object["job_rate"] = array.job_rate;
  object["last_scrub"] = scrub_json(array.last_scrub);
  object["lost"] = ranges_json(array.volume.lost);
  Json& held = object["held_writes"] = Json::array();
  for (const auto& [range, awaited, volume] : array.held_writes) {
    held.push_back({{"offset", range.offset}, {"length", range.length}, {"members", awaited}});
    if (volume != kMainVolume) held.back()["volume"] = array.name + "/" + volume;
  }
  object["advice"] = Json::array();
  add_advice(object, advise(array));
  add_advice(object, service.advice);
  return object;
}

void put_volume_state(Json& object, const std::string& array_name,
                      const std::vector<VolumeInfo>& volumes, const SpaceInfo& space) {
  object["space"] = space_json(space);
  object["volume_count"] = volumes.size();
  object["damaged"] = Json::array();
  for (const VolumeName& name : damaged_names(volumes)) {
    object["damaged"].push_back(whole_name(array_name, name));
  }
  add_advice(object, advise_on_volumes(array_name, volumes));
}

Json space_json(const SpaceInfo& space) {
  return {{"size", space.size},
          {"used", space.used},
          {"reserved", space.reserved},
          {"free", space.free},
          {"freeing", space.freeing}};
}

void put_capacity(Json& object, const CapacityReport& capacity) {
  object["max_size"] = capacity.max_size;
  object["at_growth_limit"] = capacity.at_growth_limit;
  object["better_layout"] = layout_json(capacity.better);
}

Json alarms_json(const RaisedAlarms& alarms) {
  Json list = Json::array();
  for (const auto& [kind, alarm] : alarms) {
    list.push_back({{"kind", name_of(kind)},
                    {"time", alarm.unix_seconds},
                    {"message", alarm.message},
                    {"count", alarm.count}});
  }
  return list;
}

Json layout_json(const std::optional<Layout>& layout) {
  if (!layout) return nullptr;
  return {{"code", shape_json(layout->shape)}, {"max_size", layout->max_size}};
}

void put_spare_coverage(Json& object, const MemberStatus& spare) {
  object["stands_in_for"] = spare.stands_in_for;
  object["too_small_for"] = spare.too_small_for;
}

Json shape_json(const Shape& shape) {
  Json object = {{"name", to_string(shape.kind)}, {"data", shape.data}, {"parity", shape.parity}};
  if (shape.kind == CodeKind::rw) object["slack"] = shape.slack;
  return object;
}

Shape shape_in(const Json& code) {
  return {parse_code_kind(code.value("name", "")).value_or(CodeKind::rs), code.value("data", 0U),
          code.value("parity", 0U), code.value("slack", 0U)};
}

void put_disk(Json& object, const DiskIdentity& disk) {
  object["model"] = text_or_null(disk.model);
  object["serial"] = text_or_null(disk.serial);
  object["by_id"] = text_or_null(disk.by_id);
}

DiskIdentity disk_in(const Json& object) {
  const auto field = [&](const char* key) { return get_path(object, key).value_or(""); };
  return {field("model"), field("serial"), field("by_id")};
}

Json clients_json(const std::vector<ConnectedClient>& clients) {
  Json list = Json::array();
  for (const auto& [peer, export_name, tls, connections] : clients) {
    list.push_back({{"address", text_or_null(peer.address)},
                    {"uid", peer.uid ? Json(*peer.uid) : Json()},
                    {"pid", peer.pid != 0 ? Json(peer.pid) : Json()},
                    {"program", text_or_null(peer.program)},
                    {"export", export_name},
                    {"tls", tls},
                    {"connections", connections}});
  }
  return list;
}

Peer peer_in(const Json& client) {
  Peer peer{.address = get_path(client, "address").value_or(""),
            .program = get_path(client, "program").value_or("")};
  if (client.at("uid").is_number()) peer.uid = client.at("uid").get<uid_t>();
  if (client.at("pid").is_number()) peer.pid = client.at("pid");
  return peer;
}

Json ranges_json(const std::vector<ByteRange>& ranges) {
  Json list = Json::array();
  for (const ByteRange& range : ranges) {
    list.push_back({{"offset", range.offset}, {"length", range.length}});
  }
  return list;
}

std::string event_line(const Event& event, const std::string& array_name, uint64_t unix_seconds) {
  Json object = {{"time", unix_seconds},
                 {"array", array_name},
                 {"kind", name_of(event.kind)},
                 {"message", event.message},
                 {"member", event.member ? Json(*event.member) : Json()}};
  put_disk(object, event.disk);
  object["volume"] = event.volume.empty() ? Json() : Json(whole_name(array_name, {event.volume}));
  if (event.scrub) object["scrub"] = scrub_json(*event.scrub);
  return to_line(object);
}

}  // namespace nmraid
