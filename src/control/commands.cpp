#include "control/commands.h"

#include <algorithm>
#include <array>
#include <nlohmann/json.hpp>

#include "control/names.h"
#include "control/results.h"
#include "control/status_json.h"
#include "host/discovery.h"
#include "host/member_checks.h"
#include "host/volume_names.h"
#include "os/bounded_call.h"

namespace nmraid {
namespace {

constexpr std::array kRoleNames = {"returned", "replacement", "room", "spare", "log"};

Json member_reply(MemberId id, const std::string& path) {
  Json reply = {{"id", id}};
  put_path(reply, "path", path);
  return reply;
}

Json reshape_reply(const ReshapeReport& plan, bool dry_run) {
  return {{"dry_run", dry_run},        {"code", shape_json(plan.shape)},
          {"size", plan.size},         {"max_size", plan.max_size},
          {"can_lose", plan.can_lose}, {"bytes_to_move", plan.bytes_to_move}};
}

MemberKey key_of(const MemberStatus& member) {
  return {member.id, member.uuid};
}

// A device that has just been added, and may have dropped out again already.
MemberStatus newcomer_at(const ArrayStatus& array, const std::string& path) {
  MemberStatus found;
  for (const MemberStatus& member : array.members) {
    if (member.path == path && (found.uuid.empty() || !is_away(member.state))) found = member;
  }
  return found;
}

Error explained(const Error& error) {
  if (error.code != Errc::stopping) return error;
  return fail(Errc::stopping, "the array is stopping; the job goes on at the next start");
}

Json row_json(const std::vector<RowBlock>& row) {
  Json blocks = Json::array();
  for (const RowBlock& block : row) {
    Json& entry = blocks.emplace_back();
    put_path(entry, "member", block.path);
    entry["id"] = block.member;
    entry["offset"] = block.offset;
    entry["role"] = block.parity ? "parity" : "data";
    entry["volume_offset"] = block.volume_offset ? Json(*block.volume_offset) : Json();
    entry["stored"] = block.stored;
  }
  return {{"row", blocks}};
}

}  // namespace

// While it lasts, a later command that names this device waits for it to become a member.
class Commands::Arrival {
 public:
  Arrival(Commands& commands, const std::string& path)
      : commands_(&commands), entry_(commands.arriving_.insert(path)) {}
  Arrival(const Arrival&) = delete;
  Arrival& operator=(const Arrival&) = delete;
  ~Arrival() { end(); }

  void end() {
    if (commands_ == nullptr) return;
    commands_->arriving_.erase(entry_);
    std::exchange(commands_, nullptr)->arrived_.notify();
  }

 private:
  Commands* commands_;
  std::multiset<std::string>::iterator entry_;
};

Result<MemberStatus> find_member(const ArrayStatus& array, const MemberName& name,
                                 const SamePath& same) {
  const MemberStatus* by_path = nullptr;
  const MemberStatus* by_id = nullptr;
  for (const MemberStatus& member : array.members) {
    if (name.id == member.id) by_id = &member;
    if (name.path.empty() || !same(name.path, member.path)) continue;
    // A new disk often has the path of the one that it stands in for.
    if (by_path == nullptr || !is_away(member.state)) by_path = &member;
  }
  if (by_path != nullptr && by_id != nullptr && by_path != by_id) {
    return fail(Errc::invalid, "'{}' is the id of {} and the name of {}; give the whole path",
                *name.id, by_id->path, by_path->path);
  }
  if (by_path != nullptr) return *by_path;
  if (by_id != nullptr) return *by_id;
  for (const MemberStatus& member : array.replaced) {
    if (name.id == member.id || name.path == member.path) return member;
  }
  return fail(Errc::not_found, "{0} has no member '{1}'; 'nmraid status {0}' lists them",
              array.name, name.id ? std::to_string(*name.id) : name.path);
}

// Any member may be on a file system that hangs. Then only the spelling of paths counts.
Task<Result<MemberStatus>> Commands::named_member(MemberName name, std::string offered) {
  while (name.path != offered && arriving_.contains(name.path)) {
    co_await arrived_.wait();
  }
  const ArrayStatus array = engine_->status();
  const std::function<Result<MemberStatus>()> find = [array, name] {
    return find_member(array, name);
  };
  const auto found = co_await bounded_call(*loop_, std::chrono::seconds(2), find);
  co_return found ? *found : find_member(array, name, std::equal_to<>());
}

Json Commands::with_state(Json reply) const {
  const ArrayStatus array = engine_->status();
  Json status = status_json(array, ServiceStatus());
  for (const char* key : {"state", "size", "can_lose", "job", "job_rate", "lost", "advice"}) {
    reply[key] = std::move(status[key]);
  }
  put_volume_state(reply, array.name, engine_->volumes().list(false), engine_->volumes().space());
  return reply;
}

Task<Status> Commands::await_result(Awaited jobs, Check check) {
  const Status ended = co_await engine_->wait_for_jobs(jobs);
  if (!ended && ended.error().code == Errc::stopping) co_return explained(ended.error());
  const ArrayStatus array = engine_->status();
  const Status result = check(array);
  // What a halted array shows may not have reached its members.
  if (result) co_return array.halted ? ended : result;
  if (ended) {
    co_return fail(result.error().code, "{}; see 'nmraid status {}'", result.error().message,
                   array.name);
  }
  co_return fail(ended.error().code, "{}; {}", ended.error().message, result.error().message);
}

Json Commands::departure(const MemberStatus& member, bool waited) const {
  Json reply = member_reply(member.id, member.path);
  reply["at_path"] = waited ? may_be_taken_out(engine_->status(), member) : !is_away(member.state);
  return with_state(std::move(reply));
}

Task<Result<Newcomer>> Commands::open_newcomer(std::string path, bool force) {
  if (path.empty()) co_return fail(Errc::invalid, "the request has no 'path'");
  const ArrayStatus array = engine_->status();
  for (const MemberStatus& member : array.members) {
    if (member.path == path && !is_away(member.state)) {
      co_return fail(Errc::busy, "{} is member {} of {} already, and is {}", path, member.id,
                     array.name, name_of(member.state));
    }
  }
  co_return co_await nmraid::open_newcomer(*loop_, *opener_, *engine_, path, force);
}

Task<Result<std::string>> Commands::path_of_absent(MemberStatus member) {
  // The engine sees to it that the export is this member still.
  if (!is_away(member.state) || is_nbd_uri(member.path)) co_return member.path;
  const auto path = co_await find_member_path(*loop_, *options_, member.uuid, member.path);
  if (path) co_return *path;
  co_return fail(Errc::not_found,
                 "member {} is on none of this host's disks, nor where it was last seen; connect "
                 "it, or give the path of the disk to add",
                 member.id);
}

Commands::Reply Commands::run(AddRequest request) {
  if (request.spare && request.log)
    co_return fail(Errc::invalid, "a member is a spare or a log member, and not both");
  AddOptions options{.spare = request.spare, .force = request.force, .log = request.log};
  if (request.path.empty()) {
    const Result<MemberStatus> member = co_await named_member(request.member);
    if (!member) co_return member.error();
    const Result<std::string> path = co_await path_of_absent(*member);
    if (!path) co_return path.error();
    request.path = *path;
    options.expected_uuid = member->uuid;
  }
  Arrival arrival(*this, request.path);
  const Result<Newcomer> newcomer = co_await open_newcomer(request.path, request.force);
  if (!newcomer) co_return newcomer.error();
  options.overwritten = newcomer->overwritten;
  const Result<AddReport> added = co_await engine_->add(newcomer->candidate, options);
  arrival.end();
  if (!added) {
    newcomer->candidate.device->close();
    co_return added.error();
  }
  const MemberStatus member = newcomer_at(engine_->status(), request.path);
  if (request.force)
    co_await erase_signatures(*loop_, newcomer->candidate, engine_->status().format);
  if (request.wait) {
    const Check check = [member](const ArrayStatus& now) { return check_caught_up(now, member); };
    const Status result = co_await await_result(Awaited::redundancy, check);
    if (!result) co_return result.error();
  }
  Json reply = member_reply(added->id, request.path);
  reply["role"] = kRoleNames.at(static_cast<size_t>(added->role));
  reply["suits_log"] = added->suits_log;
  if (member.reserve && !member.for_log) put_spare_coverage(reply, member);
  if (member.for_log) {
    const ArrayStatus array = engine_->status();
    reply["log_members"] =
        std::ranges::count(array.members, MemberState::log, &MemberStatus::state);
    reply["log_parity"] = array.log_parity;
  }
  put_capacity(reply, engine_->capacity());
  co_return with_state(std::move(reply));
}

Commands::Reply Commands::run(RejoinRequest request) {
  // Closing a device that was open for writing makes udev call again, so look before opening.
  Result<MemberStatus> member = co_await named_member(request.member, request.path);
  if (member && !is_away(member->state)) {
    // An idle array has not noticed that the disk was gone.
    const MemberKey key = key_of(*member);
    co_await engine_->probe_member(key);
    member = co_await named_member(request.member, request.path);
  }
  if (!member) co_return member.error();
  if (!is_away(member->state)) {
    co_return fail(Errc::refused, "member {} is {}", member->id, name_of(member->state));
  }
  if (member->kept_out && !engine_->status().halted) {
    co_return fail(Errc::refused, "member {} stays out: {}; 'nmraid add' takes it back", member->id,
                   member->reason);
  }
  const Result<Newcomer> newcomer = co_await open_newcomer(request.path, false);
  if (!newcomer) co_return newcomer.error();
  const AddOptions options{.returning_only = true};
  const Result<AddReport> added = co_await engine_->add(newcomer->candidate, options);
  if (added) co_return member_reply(added->id, request.path);
  newcomer->candidate.device->close();
  co_return added.error();
}

Commands::Reply Commands::run(ReplaceRequest request) {
  const Result<MemberStatus> old = co_await named_member(request.member, request.path);
  if (!old) co_return old.error();
  Arrival arrival(*this, request.path);
  const Result<Newcomer> newcomer = co_await open_newcomer(request.path, request.force);
  if (!newcomer) co_return newcomer.error();
  const MemberKey key = key_of(*old);
  const Status started = co_await engine_->replace(key, newcomer->candidate, request.force);
  arrival.end();
  if (!started) {
    newcomer->candidate.device->close();
    co_return started.error();
  }
  const MemberStatus successor = newcomer_at(engine_->status(), request.path);
  if (request.force) spawn(erase_signatures(*loop_, newcomer->candidate, engine_->status().format));
  if (request.wait) {
    const Check check = [&](const ArrayStatus& now) {
      return check_replaced(now, *old, successor);
    };
    const Status result = co_await await_result(Awaited::redundancy, check);
    if (!result) co_return result.error();
  }
  co_return departure(*old, request.wait);
}

Commands::Reply Commands::run(FailRequest request) {
  const Result<MemberStatus> member = co_await named_member(request.member);
  if (!member) co_return member.error();
  const MemberKey key = key_of(*member);
  const Status failed = co_await engine_->fail(key, request.force);
  if (!failed) co_return failed.error();
  co_return departure(*member, false);
}

Commands::Reply Commands::run(RemoveRequest request) {
  const Result<MemberStatus> member = co_await named_member(request.member);
  if (!member) co_return member.error();
  const MemberKey key = key_of(*member);
  Status result = co_await engine_->remove(key, request.force);
  const Check check = [&](const ArrayStatus& now) { return check_removed(now, *member); };
  // A spare goes at once, and has no reason to wait for a reshape.
  if (result && request.wait && !check(engine_->status())) {
    result = co_await await_result(Awaited::layout, check);
  }
  if (!result) co_return result.error();
  co_return departure(*member, request.wait);
}

Commands::Reply Commands::run(ClearRequest request) {
  std::optional<MemberKey> key;
  Json reply = {{"id", nullptr}};
  if (request.member.given()) {
    const Result<MemberStatus> member = co_await named_member(request.member);
    if (!member) co_return member.error();
    key = key_of(*member);
    reply["id"] = member->id;
  }
  const Status cleared = co_await engine_->clear_errors(key);
  if (!cleared) co_return cleared.error();
  co_return with_state(std::move(reply));
}

Commands::Reply Commands::run(UpgradeRequest request) {
  const uint64_t format = request.format.value_or(kNewestFormat);
  if (format < kFirstFormat || format > kNewestFormat) {
    co_return fail(Errc::invalid, "there is no format {}; the newest is {}", format, kNewestFormat);
  }
  const uint32_t before = engine_->status().format;
  if (format < before) {
    co_return fail(Errc::refused, "the array is in format {}, and there is no way back", before);
  }
  const Status upgraded = co_await engine_->upgrade(static_cast<uint32_t>(format));
  if (!upgraded) co_return upgraded.error();
  Json reply = {{"previous_format", before}, {"format", engine_->status().format}};
  co_return with_state(std::move(reply));
}

Commands::Reply Commands::run(RebuildRequest request) {
  Status result = co_await engine_->rebuild();
  const Check check = check_rebuilt;
  if (result && request.wait) result = co_await await_result(Awaited::redundancy, check);
  if (!result) co_return result.error();
  co_return with_state(Json());
}

Commands::Reply Commands::run(ScrubRequest request) {
  Status ended = co_await engine_->scrub(request.dry_run);
  if (ended && request.wait) ended = co_await engine_->wait_for_jobs(Awaited::scrub);
  // One that could not repair all has still counted what it found.
  if (!ended && ended.error().code != Errc::corrupt) co_return explained(ended.error());
  Json reply = with_state(Json());
  if (!request.wait) co_return reply;
  const ScrubRecord report = engine_->status().last_scrub;
  reply["checked"] = report.checked;
  reply["damaged_blocks"] = report.damaged_blocks;
  reply["repaired_blocks"] = report.repaired_blocks;
  reply["failure"] = ended ? Json() : Json(ended.error().message);
  co_return reply;
}

Commands::Reply Commands::change_log_parity(ReshapeRequest request) {
  if (!request.shape.empty())
    co_return fail(Errc::invalid, "change the log's parity and the array's shape in two commands");
  const auto parity = static_cast<uint32_t>(std::min<uint64_t>(*request.log_parity, UINT32_MAX));
  const Result<unsigned> can_lose = co_await engine_->set_log_parity(parity, request.dry_run);
  if (!can_lose) co_return can_lose.error();
  const ArrayStatus array = engine_->status();
  Json reply =
      reshape_reply({array.shape, array.volume.size, array.max_size, *can_lose}, request.dry_run);
  reply["log_parity"] = parity;
  co_return request.dry_run ? reply : with_state(std::move(reply));
}

Commands::Reply Commands::run(ReshapeRequest request) {
  if (request.log_parity) co_return co_await change_log_parity(request);
  const ShapeChange change = [&](const Shape& present) {
    return request.shape.applied_to(present);
  };
  const Result<ReshapeReport> plan = co_await engine_->reshape(change, request.dry_run);
  if (!plan) co_return plan.error();
  Json reply = reshape_reply(*plan, request.dry_run);
  if (request.dry_run) co_return reply;
  if (!request.wait) co_return with_state(std::move(reply));
  // A later reshape that left alone what this one names has not undone it.
  const Check check = [&](const ArrayStatus& now) {
    const Result<Shape> asked = change(now.shape);
    return check_reshaped(now, asked ? *asked : plan->shape);
  };
  const Status result = co_await await_result(Awaited::layout, check);
  if (!result) co_return result.error();
  const ArrayStatus array = engine_->status();
  reply["code"] = shape_json(array.shape);
  reply["max_size"] = array.max_size;
  co_return with_state(std::move(reply));
}

Commands::Reply Commands::run(JobRequest request) {
  const std::string& action = request.action;
  const bool steers = action == "pause" || action == "resume";
  if (!steers && !action.empty() && action != "cancel" && action != "wait") {
    co_return fail(Errc::invalid, "'{}' is not pause, resume, cancel or wait", action);
  }
  Status done;
  if (request.rate) done = co_await engine_->limit_jobs(*request.rate);
  if (done && steers) done = co_await engine_->pause_jobs(action == "pause");
  if (done && action == "cancel") done = co_await engine_->cancel_job();
  if (done && action == "wait") done = co_await engine_->wait_for_jobs();
  if (!done) co_return action == "wait" ? explained(done.error()) : done.error();
  co_return with_state(Json());
}

Commands::Reply Commands::run(LocateRequest request) {
  if (!request.offset) co_return fail(Errc::invalid, "the request has no 'offset'");
  if (!request.member.given()) {
    if (request.volume.empty()) request.volume = kMainVolume;
    if (const Status valid = check_name_part(request.volume, "volume"); !valid)
      co_return valid.error();
    const Result<std::vector<RowBlock>> row =
        co_await engine_->locate(request.volume, *request.offset);
    if (!row) co_return row.error();
    co_return row_json(*row);
  }
  const Result<MemberStatus> member = co_await named_member(request.member);
  if (!member) co_return member.error();
  const Result<MemberPlace> place = co_await engine_->locate_on_member(member->id, *request.offset);
  if (!place) co_return place.error();
  Json reply;
  put_path(reply, "member", member->path);
  reply["id"] = member->id;
  reply["offset"] = *request.offset;
  reply["role"] = place->role;
  reply["volume"] = nullptr;
  if (!place->volume.empty()) reply["volume"] = whole_name(engine_->status().name, {place->volume});
  reply["volume_offset"] = place->volume_offset ? Json(*place->volume_offset) : Json();
  co_return reply;
}

}  // namespace nmraid
