#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include "base/result.h"
#include "nmraid/shape.h"

// The commands of the control socket. Each is one struct, listed in `Request`, and has one handler:
// an overload of Commands::run, or of Daemon::answer if it needs more than the array.

namespace nmraid {

struct CommandTraits {
  enum class Effect : uint8_t { looks, changes };

  std::string_view name;
  Effect effect;
  // A field of another command is ignored, but for these, separated by spaces: their sender expects
  // something else than would happen. A command that changes anything also refuses `dry_run`
  // and `volume`.
  std::string_view misleading = {};
};

struct RequestField {
  std::string_view key;
  std::variant<std::string*, std::optional<uint64_t>*, bool*, std::optional<bool>*,
               std::optional<std::string>*, std::vector<std::string>*>
      place;
};

using RequestFields = std::vector<RequestField>;

// A member, by path or by id. With both, whichever fits.
struct MemberName {
  std::string path;
  std::optional<uint64_t> id;

  bool given() const { return !path.empty() || id; }
};

// The parts of a shape that are to differ.
struct ShapeWish {
  std::string code;
  std::optional<uint64_t> data, parity, slack;

  bool empty() const { return code.empty() && !data && !parity && !slack; }
  Result<Shape> applied_to(Shape shape) const;
};

// The settings of a volume that are to differ.
struct SettingsWish {
  std::optional<bool> thin, read_only, shared, hide_contents;
  std::optional<uint64_t> sector_size;
  std::optional<std::string> group;

  RequestFields fields_after(RequestFields others);
  bool operator==(const SettingsWish&) const = default;
};

inline constexpr auto kLooks = CommandTraits::Effect::looks;
inline constexpr auto kChanges = CommandTraits::Effect::changes;

struct StatusRequest {
  static constexpr CommandTraits kCommand{"status", kLooks};
  RequestFields fields() { return {}; }
};

struct EventsRequest {
  static constexpr CommandTraits kCommand{"events", kLooks};
  RequestFields fields() { return {}; }
};

struct HistoryRequest {
  static constexpr CommandTraits kCommand{"history", kLooks};
  RequestFields fields() { return {}; }
};

struct StopRequest {
  static constexpr CommandTraits kCommand{"stop", kChanges, "member id path action"};
  bool force = false;
  RequestFields fields() { return {{"force", &force}}; }
};

struct RestartRequest {
  static constexpr CommandTraits kCommand{"restart", kChanges};
  RequestFields fields() { return {}; }
};

struct AttachRequest {
  static constexpr CommandTraits kCommand{"attach", kChanges};
  std::string driver;
  std::optional<uint64_t> sector_size;
  std::string volume;
  bool hide_contents = false;
  RequestFields fields() {
    return {{"driver", &driver},
            {"sector_size", &sector_size},
            {"volume", &volume},
            {"hide_contents", &hide_contents}};
  }
};

struct DetachRequest {
  static constexpr CommandTraits kCommand{"detach", kChanges, "member id path"};
  bool force = false;
  std::string volume;
  RequestFields fields() { return {{"force", &force}, {"volume", &volume}}; }
};

struct AddRequest {
  static constexpr CommandTraits kCommand{"add", kChanges, "size offset"};
  // The device; or else a member that is away, which the daemon looks for.
  std::string path;
  MemberName member;
  bool spare = false, log = false, force = false, wait = false;
  RequestFields fields() {
    return {{"path", &path}, {"member", &member.path}, {"id", &member.id}, {"spare", &spare},
            {"log", &log},   {"force", &force},        {"wait", &wait}};
  }
};

struct RejoinRequest {
  static constexpr CommandTraits kCommand{"rejoin", kChanges};
  std::string path;
  MemberName member;
  RequestFields fields() { return {{"path", &path}, {"member", &member.path}, {"id", &member.id}}; }
};

struct ReplaceRequest {
  static constexpr CommandTraits kCommand{"replace", kChanges, "spare log size offset action rate"};
  MemberName member;
  std::string path;
  bool force = false, wait = false;
  RequestFields fields() {
    return {{"member", &member.path},
            {"id", &member.id},
            {"path", &path},
            {"force", &force},
            {"wait", &wait}};
  }
};

struct FailRequest {
  static constexpr CommandTraits kCommand{"fail", kChanges};
  MemberName member;
  bool force = false;
  RequestFields fields() {
    return {{"member", &member.path}, {"id", &member.id}, {"force", &force}};
  }
};

struct RemoveRequest {
  static constexpr CommandTraits kCommand{"remove", kChanges, "action rate"};
  MemberName member;
  bool force = false, wait = false;
  RequestFields fields() {
    return {{"member", &member.path}, {"id", &member.id}, {"force", &force}, {"wait", &wait}};
  }
};

struct ClearRequest {
  static constexpr CommandTraits kCommand{"clear", kChanges, "path"};
  MemberName member;
  RequestFields fields() { return {{"member", &member.path}, {"id", &member.id}}; }
};

struct UpgradeRequest {
  static constexpr CommandTraits kCommand{"upgrade", kChanges};
  std::optional<uint64_t> format;
  RequestFields fields() { return {{"format", &format}}; }
};

struct RebuildRequest {
  static constexpr CommandTraits kCommand{"rebuild", kChanges, "action rate"};
  bool wait = false;
  RequestFields fields() { return {{"wait", &wait}}; }
};

struct ScrubRequest {
  static constexpr CommandTraits kCommand{"scrub", kChanges, "action rate"};
  bool dry_run = false, wait = false;
  RequestFields fields() { return {{"dry_run", &dry_run}, {"wait", &wait}}; }
};

struct ReshapeRequest {
  static constexpr CommandTraits kCommand{"reshape", kChanges, "action rate"};
  ShapeWish shape;
  std::optional<uint64_t> log_parity;
  bool dry_run = false, wait = false;
  RequestFields fields() {
    return {{"data", &shape.data},   {"parity", &shape.parity},   {"code", &shape.code},
            {"slack", &shape.slack}, {"log_parity", &log_parity}, {"dry_run", &dry_run},
            {"wait", &wait}};
  }
};

struct ResizeRequest {
  static constexpr CommandTraits kCommand{
      "resize", kChanges, "member id path offset data parity code slack action rate"};
  std::string volume;
  std::optional<uint64_t> size, grow_by;
  bool max = false, force = false, wait = false;
  RequestFields fields() {
    return {{"volume", &volume}, {"size", &size},   {"grow_by", &grow_by},
            {"max", &max},       {"force", &force}, {"wait", &wait}};
  }
};

struct JobRequest {
  static constexpr CommandTraits kCommand{"job", kChanges};
  std::string action;
  std::optional<uint64_t> rate;
  RequestFields fields() { return {{"action", &action}, {"rate", &rate}}; }
};

struct LocateRequest {
  static constexpr CommandTraits kCommand{"locate", kLooks};
  std::optional<uint64_t> offset;
  MemberName member;
  std::string volume;
  RequestFields fields() {
    return {{"offset", &offset}, {"member", &member.path}, {"id", &member.id}, {"volume", &volume}};
  }
};

// `volume`, `to` and `names` are names within the array: "web", or "web@monday" for a snapshot.

struct ListRequest {
  static constexpr CommandTraits kCommand{"list", kLooks};
  std::string volume;
  bool snapshots = false;
  RequestFields fields() { return {{"volume", &volume}, {"snapshots", &snapshots}}; }
};

struct CreateVolumeRequest {
  static constexpr CommandTraits kCommand{"create_volume", kChanges};
  std::string volume;
  std::optional<uint64_t> size;
  SettingsWish settings;
  RequestFields fields() { return settings.fields_after({{"volume", &volume}, {"size", &size}}); }
};

struct SetRequest {
  static constexpr CommandTraits kCommand{"set", kChanges, "size to"};
  std::string volume;
  SettingsWish settings;
  RequestFields fields() { return settings.fields_after({{"volume", &volume}}); }
};

struct RenameRequest {
  static constexpr CommandTraits kCommand{"rename", kChanges};
  std::string volume, to;
  RequestFields fields() { return {{"volume", &volume}, {"to", &to}}; }
};

struct DestroyRequest {
  static constexpr CommandTraits kCommand{"destroy", kChanges, "names snapshots bookmark until"};
  std::string volume;
  bool recursive = false, dry_run = false;
  RequestFields fields() {
    return {{"volume", &volume}, {"recursive", &recursive}, {"dry_run", &dry_run}};
  }
};

struct SnapshotRequest {
  static constexpr CommandTraits kCommand{"snapshot", kChanges};
  // "@monday" stands for every volume.
  std::vector<std::string> names;
  bool bookmark = false;
  RequestFields fields() { return {{"names", &names}, {"bookmark", &bookmark}}; }
};

struct HoldRequest {
  static constexpr CommandTraits kCommand{"hold", kChanges, "names"};
  std::string volume;
  RequestFields fields() { return {{"volume", &volume}}; }
};

struct ReleaseRequest : HoldRequest {
  static constexpr CommandTraits kCommand{"release", kChanges, "names"};
};

struct RollbackRequest {
  static constexpr CommandTraits kCommand{"rollback", kChanges, "to"};
  std::string volume;
  bool no_undo = false;
  RequestFields fields() { return {{"volume", &volume}, {"no_undo", &no_undo}}; }
};

struct CloneRequest {
  static constexpr CommandTraits kCommand{"clone", kChanges, "size"};
  std::string volume, to;
  SettingsWish settings;
  RequestFields fields() { return settings.fields_after({{"volume", &volume}, {"to", &to}}); }
};

struct FlattenRequest {
  static constexpr CommandTraits kCommand{"flatten", kChanges, "wait"};
  std::string volume;
  RequestFields fields() { return {{"volume", &volume}}; }
};

struct DiffRequest {
  static constexpr CommandTraits kCommand{"diff", kLooks, "to"};
  // `until` is a later snapshot's own name, such as "tuesday".
  std::string volume, until;
  std::optional<uint64_t> offset;
  RequestFields fields() { return {{"volume", &volume}, {"until", &until}, {"offset", &offset}}; }
};

// After the reply, the connection carries the frames of backup/protocol/messages.h.
struct BackupRequest {
  static constexpr CommandTraits kCommand{"backup", kLooks, "dry_run"};
  std::string volume;
  bool remote = false, append_only = false;
  RequestFields fields() {
    return {{"volume", &volume}, {"remote", &remote}, {"append_only", &append_only}};
  }
};

using Request =
    std::variant<StatusRequest, EventsRequest, HistoryRequest, StopRequest, RestartRequest,
                 AttachRequest, DetachRequest, AddRequest, RejoinRequest, ReplaceRequest,
                 FailRequest, RemoveRequest, ClearRequest, UpgradeRequest, RebuildRequest,
                 ScrubRequest, ReshapeRequest, ResizeRequest, JobRequest, LocateRequest,
                 ListRequest, CreateVolumeRequest, SetRequest, RenameRequest, DestroyRequest,
                 SnapshotRequest, HoldRequest, ReleaseRequest, RollbackRequest, CloneRequest,
                 FlattenRequest, DiffRequest, BackupRequest>;

// One of each, with no field set.
std::vector<Request> all_requests();
CommandTraits traits_of(const Request& request);
// They point into `request`.
RequestFields fields_of(Request& request);

// A field that no command has is an error: a misspelt "dry_run" must not start the real thing.
Result<Request> parse_request(std::string_view line);
std::string to_line(Request request);

// Whether the reply comes only when the job has ended.
bool waits(Request request);
// Whether it is an admin's change to the array, and so belongs in its history.
bool is_admins_change(Request request);
// For people: "resize size=4096 force".
std::string to_words(Request request);

}  // namespace nmraid
