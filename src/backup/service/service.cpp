#include "backup/service/service.h"

#include <algorithm>

#include "backup/service/anchors.h"
#include "backup/service/receiver.h"
#include "backup/service/sender.h"
#include "backup/service/target.h"
#include "base/log.h"

namespace nmraid::backup {
namespace {

constexpr size_t kMaxSessions = 16;
// A host that has vanished must not pin a snapshot for ever. The other side may take this long to
// check a large volume, though.
constexpr Duration kRemotePatience = std::chrono::hours(12);
// A receive that has had no byte for so long gives way to a new one.
constexpr Duration kSilenceOfTheDead = std::chrono::seconds(10);

Result<Frame> ok_if(const Status& status) {
  if (!status) return status.error();
  return encode(Ok());
}

template <typename Message, typename Value>
Result<Frame> answer_with(const Result<Value>& value) {
  if (!value) return value.error();
  return encode(Message{*value});
}

Error other_stream(const std::string& volume) {
  return fail(Errc::busy, "another stream is going into {}; wait until that has ended", volume);
}

Error not_for_remotes() {
  return fail(Errc::refused, "only a command on the array's own host may ask for that");
}

}  // namespace

Service::Service(Site site, EventSink on_event)
    : site_(std::move(site)), scheduler_(site_, std::move(on_event)), tasks_(*site_.loop) {}

Status Service::check_room() const {
  if (sessions_.size() < kMaxSessions) return {};
  return fail(Errc::busy, "{} serves {} backups already; try again when one has ended", site_.array,
              kMaxSessions);
}

void Service::serve(Fd socket, Permission permission) {
  if (stopping_) return;
  const Duration patience = permission.remote ? kRemotePatience : EventLoop::kForever;
  sessions_.push_back({Channel(*site_.loop, std::move(socket), patience), std::move(permission)});
  tasks_.start(run(std::prev(sessions_.end())));
}

Task<> Service::stop() {
  stopping_ = true;
  for (Session& session : sessions_) session.channel.shut();
  co_await scheduler_.stop();
  co_await tasks_.join();
}

Task<> Service::run(std::list<Session>::iterator session) {
  Status outcome;
  while (outcome) {
    const Result<Frame> request = co_await session->channel.read();
    if (request) {
      outcome = co_await answer(*session, *request);
    } else {
      outcome = request.error();
    }
  }
  const Refusal refusal{outcome.error()};
  static_cast<void>(co_await session->channel.say(refusal));
  sessions_.erase(session);
}

Task<Status> Service::answer(Session& session, Frame request) {
  const std::string& name = session.permission.volume;
  const FrameType type = request.type;
  if (session.permission.remote && type >= FrameType::list_schedules) co_return not_for_remotes();
  const Result<VolumeInfo> volume = site_.volumes->find(name);
  Result<Frame> reply = Frame();
  if (type == FrameType::describe) {
    reply = encode(describe_volume(site_, name));
  } else if (type == FrameType::receive || type == FrameType::abort) {
    reply = co_await answer_as_target(session, request);
  } else if (!volume) {
    reply = volume.error();
  } else if (const Result<Send> send = decode<Send>(request)) {
    co_return co_await send_stream(site_, session.channel, *volume, *send);
  } else if (type >= FrameType::list_schedules) {
    reply = co_await answer_about_schedule(*volume, request);
  } else {
    reply = co_await answer_about(session, *volume, request);
  }
  if (!reply) co_return reply.error();
  co_return co_await session.channel.write(*reply);
}

Service::Answer Service::answer_as_target(Session& session, Frame request) {
  const Permission& permission = session.permission;
  const Result<Receive> receive = decode<Receive>(request);
  if (!receive && !decode<Abort>(request)) co_return receive.error();
  if (receive && permission.remote && (receive->force || receive->by_name)) {
    co_return not_for_remotes();
  }
  const Status turn = co_await take_turn_to_receive(session);
  if (!turn) co_return turn.error();
  Result<Frame> reply = Frame();
  if (receive) {
    const Result<std::string> snapshot =
        co_await receive_stream(site_, session.channel, permission.volume, *receive);
    reply = answer_with<Named>(snapshot);
    if (snapshot) {
      log_info("received {}", site_.whole(permission.volume, *snapshot));
      co_await drop_helpers(*site_.volumes, permission.volume, receive->header.uuid,
                            !permission.append_only);
    }
  } else {
    const Status undone = co_await abort_receive(site_, permission.volume);
    reply = ok_if(undone);
  }
  session.receiving = false;
  if (!stopping_) co_await site_.follow(permission.volume);
  co_return reply;
}

Service::Answer Service::answer_about(Session& session, VolumeInfo volume, Frame request) {
  const Permission& permission = session.permission;
  if (const Result<Take> take = decode<Take>(request)) {
    if (take->scheduled && permission.remote) co_return not_for_remotes();
    const Result<std::string> snapshot = co_await take_snapshot(site_, volume, *take);
    co_return answer_with<Named>(snapshot);
  }
  if (const Result<Sent> sent = decode<Sent>(request)) {
    if (sent->scheduled && permission.remote) co_return not_for_remotes();
    co_await record_sent(site_, volume, *sent, permission.append_only);
    co_return encode(Ok());
  }
  Status outcome = unexpected_frame(request);
  if (const Result<Compare> compare = decode<Compare>(request)) {
    outcome = co_await compare_snapshot(site_, session.channel, volume, compare->uuid);
  } else if (const Result<CheckUnchanged> check = decode<CheckUnchanged>(request)) {
    if (Receiving::of(volume)) co_return other_stream(site_.whole(volume.name));
    outcome = co_await check_unchanged(site_, volume, check->uuid);
  }
  co_return ok_if(outcome);
}

Service::Answer Service::answer_about_schedule(VolumeInfo volume, Frame request) {
  if (decode<ListSchedules>(request)) {
    Names list;
    for (const auto& entry : scheduler_.states()) list.names.push_back(entry.first);
    co_return encode(list);
  }
  if (decode<ShowSchedule>(request)) co_return encode(scheduler_.state_of(volume));
  if (const Result<SetSchedule> set = decode<SetSchedule>(request)) {
    const Status stored = co_await scheduler_.set(volume, set->schedule);
    co_return ok_if(stored);
  }
  if (const Result<CheckDue> check = decode<CheckDue>(request)) {
    const Result<bool> due = co_await scheduler_.wants_snapshot(volume, check->now);
    co_return answer_with<Verdict>(due);
  }
  const Result<Prune> prune = decode<Prune>(request);
  if (!prune) co_return prune.error();
  const Result<std::vector<std::string>> gone = co_await scheduler_.prune(volume, *prune);
  co_return answer_with<Names>(gone);
}

Task<Status> Service::take_turn_to_receive(Session& session) {
  constexpr Duration kPause = std::chrono::milliseconds(100);
  const std::string& name = session.permission.volume;
  const Duration deadline = site_.loop->now() + kSilenceOfTheDead + std::chrono::seconds(2);
  for (;;) {
    const Result<VolumeInfo> volume = site_.volumes->find(name);
    session.volume_id = volume ? std::optional(volume->id) : std::nullopt;
    // One that has made its volume knows no id, so its note must tell.
    const bool being_made = volume && Receiving::of(*volume).value_or(Receiving()).made;
    const auto rival = std::ranges::find_if(sessions_, [&](const Session& other) {
      return other.receiving &&
             (other.permission.volume == name || (volume && other.volume_id == session.volume_id) ||
              (being_made && !site_.volumes->find(other.permission.volume)));
    });
    if (rival == sessions_.end()) break;
    if (rival->channel.silence() > kSilenceOfTheDead) rival->channel.shut();
    if (site_.loop->now() > deadline || stopping_) {
      co_return fail(Errc::busy, "another stream is going into {}; wait until that has ended",
                     site_.whole(name));
    }
    co_await sleep_for(*site_.loop, kPause);
  }
  session.receiving = true;
  co_return Status();
}

}  // namespace nmraid::backup
