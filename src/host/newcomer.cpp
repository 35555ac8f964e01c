#include "host/newcomer.h"

#include "array/api/examine.h"
#include "host/footprint.h"
#include "host/member_checks.h"
#include "host/tracer.h"
#include "os/bounded_call.h"

namespace nmraid {
namespace {

// Any member may be on a file system that hangs. Then the tracer alone decides.
constexpr Duration kFootprintTimeout = std::chrono::seconds(2);

Task<std::optional<std::string>> overlapped_member(EventLoop& loop, std::string path,
                                                   const std::vector<Candidate>& members) {
  std::vector<std::string> paths;
  paths.reserve(members.size());
  for (const Candidate& member : members) paths.push_back(member.path);
  const std::function<std::optional<std::string>()> find = [path, paths] {
    const Footprint footprint(path);
    for (const std::string& member : paths) {
      // A new disk may have got the name of a member that has just gone.
      if (member != path && footprint.overlaps(Footprint(member))) return std::optional(member);
    }
    return std::optional<std::string>();
  };
  const auto found = co_await bounded_call(loop, kFootprintTimeout, find);
  co_return found.value_or(std::nullopt);
}

Task<Status> check_apart_from_array(EventLoop& loop, Engine& engine, Candidate candidate,
                                    DiskContents contents) {
  const ArrayStatus array = engine.status();
  const bool own_volume = co_await leads_to_volume(loop, engine, candidate.device);
  if (own_volume) {
    co_return fail(Errc::refused, "{} leads to the volume of {} itself; use another disk",
                   candidate.path, array.name);
  }
  std::vector<Candidate> members;
  for (const MemberStatus& member : array.members) {
    if (auto device = engine.device_of(member.id)) members.push_back({member.path, device});
  }
  std::optional<std::string> shared = co_await overlapped_member(loop, candidate.path, members);
  if (!shared) {
    Tracer tracer(loop, members);
    // The engine finds out by itself about a member that has gone.
    static_cast<void>(co_await tracer.plant());
    shared = co_await tracer.seen_through(candidate, contents);
  }
  if (!shared) co_return Status();
  co_return fail(Errc::refused,
                 "{} leads to the same storage as {}, which {} uses; use another disk",
                 candidate.path, *shared, array.name);
}

Task<Status> vet_newcomer(EventLoop& loop, Engine& engine, Newcomer& newcomer, bool force) {
  const Candidate& candidate = newcomer.candidate;
  DiskContents contents = co_await inspect_contents(loop, candidate);
  const Status apart = co_await check_apart_from_array(loop, engine, candidate, contents);
  if (!apart) co_return apart;
  const Result<MemberReport> label = co_await examine_member(loop, candidate);
  if (label && label->array_uuid == engine.status().uuid) {
    // As at a start, an empty partition table, or a bad sector among its own blocks, does not keep
    // a member out.
    contents.signature = contents.new_use;
    contents.read = contents.margins_read;
  } else {
    const Status fit = co_await check_fit_for_new_member(loop, candidate.path);
    if (!fit) co_return fit;
  }
  newcomer.overwritten = !contents.signature.empty() || !contents.read;
  if (force) co_return Status();
  co_return check_no_signature(candidate.path, contents);
}

}  // namespace

Task<Result<Newcomer>> open_newcomer(EventLoop& loop, DeviceOpener& opener, Engine& engine,
                                     std::string path, bool force) {
  const Result<Candidate> candidate = co_await open_unused(loop, opener, path);
  if (!candidate) co_return candidate.error();
  Newcomer newcomer{*candidate};
  const Status vetted = co_await vet_newcomer(loop, engine, newcomer, force);
  if (vetted) co_return newcomer;
  candidate->device->close();
  co_return vetted.error();
}

}  // namespace nmraid
