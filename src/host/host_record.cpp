#include "host/host_record.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "host/json.h"
#include "host/places.h"
#include "os/fd.h"
#include "os/files.h"

namespace nmraid {
namespace {

std::string record_file(const std::string& array_uuid) {
  return fmt::format("{}/{}.array", state_directory(), array_uuid);
}

std::string mark_file(const std::string& array_uuid) {
  return run_file(array_uuid, "unrecorded");
}

HostRecord read_record(const std::string& array_uuid) {
  const Result<std::string> text = read_file(record_file(array_uuid));
  if (!text) return {};
  const Result<Json> object = parse_object(*text);
  if (!object) return {};
  HostRecord record;
  const Json epoch = object->value("epoch", Json());
  if (epoch.is_number_unsigned()) record.run.epoch = epoch;
  const Json from = object->value("vouches_from", Json());
  if (from.is_number_unsigned()) record.run.vouches_from = from.get<uint64_t>();
  for (const Json& uuid : object->value("written_members", Json())) {
    if (uuid.is_string()) record.run.member_uuids.push_back(uuid);
  }
  for (const Json& disk : object->value("disks", Json())) {
    const auto field = [&](const char* key) { return get_path(disk, key).value_or(""); };
    record.disks[field("member")] = {field("model"), field("serial"), field("by_id")};
  }
  return record;
}

void withdraw_if_untrue(const std::string& array_uuid, const RunRecord& run) {
  const RunRecord stored = read_record(array_uuid).run;
  const auto written = [&](const std::string& uuid) {
    return std::ranges::count(run.member_uuids, uuid) != 0;
  };
  if (stored.vouches_from && !std::ranges::all_of(stored.member_uuids, written))
    remove_host_record(array_uuid);
}

}  // namespace

HostRecord load_host_record(const std::string& array_uuid) {
  HostRecord record = read_record(array_uuid);
  if (access(mark_file(array_uuid).c_str(), F_OK) == 0) record.run.vouches_from.reset();
  return record;
}

Status store_host_record(const std::string& array_uuid, const HostRecord& record) {
  Json disks = Json::array();
  for (const auto& [member, disk] : record.disks) {
    Json& entry = disks.emplace_back();
    put_path(entry, "member", member);
    put_path(entry, "model", disk.model);
    put_path(entry, "serial", disk.serial);
    put_path(entry, "by_id", disk.by_id);
  }
  Json object = {
      {"epoch", record.run.epoch}, {"written_members", record.run.member_uuids}, {"disks", disks}};
  if (record.run.vouches_from) object["vouches_from"] = *record.run.vouches_from;
  Status stored = make_directory(state_directory());
  if (stored) stored = replace_file(record_file(array_uuid), to_indented(object) + '\n');
  if (!stored) withdraw_if_untrue(array_uuid, record.run);
  return stored;
}

void remove_host_record(const std::string& array_uuid) {
  if (unlink(record_file(array_uuid).c_str()) != 0) return;
  const Fd folder(open(state_directory().c_str(), O_RDONLY | O_CLOEXEC));
  if (folder) fsync(folder.get());
}

void mark_host_record(const std::string& array_uuid, bool outdated) {
  if (!outdated) return static_cast<void>(unlink(mark_file(array_uuid).c_str()));
  const Status marked = replace_file(mark_file(array_uuid), "");
  if (!marked) log_warning("{}", marked.error().message);
}

}  // namespace nmraid
