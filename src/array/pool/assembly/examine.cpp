#include "array/api/examine.h"

#include <algorithm>

#include "array/pool/members/member.h"
#include "array/pool/members/survey.h"

namespace nmraid {

Task<Result<MemberReport>> examine_member(Runtime& runtime, Candidate candidate, Duration timeout) {
  const auto drive = std::make_shared<Drive>(runtime, std::move(candidate), timeout);
  const auto survey = co_await survey_drive(runtime, drive);
  if (drive->failure() && drive->failure()->code == Errc::timeout)
    co_return fail(Errc::timeout, "{}: {}", drive->path(), drive->failure()->message);
  if (!survey) co_return fail(survey.error().code, "{}: {}", drive->path(), survey.error().message);
  const Label& label = survey->label;
  MemberReport report{.array_name = label.name,
                      .array_uuid = to_string(label.array),
                      .member_uuid = to_string(label.member),
                      .format_version = label.version,
                      .revision = label.revision,
                      .created_unix_seconds = label.created_unix_seconds,
                      .good_labels = survey->good_labels,
                      .stripe_size = label.geometry.stripe_size()};
  if (!survey->manifest) co_return report;
  const Manifest& manifest = *survey->manifest;
  MemberReport::View view{.epoch = manifest.epoch,
                          .generation = manifest.generation,
                          .size = manifest.size,
                          .shape = manifest.shape,
                          .members = static_cast<unsigned>(manifest.members.size())};
  view.fewest_to_read = manifest.shape.data;
  for (const GroupRecord& group : manifest.groups) {
    view.fewest_to_read = std::min(view.fewest_to_read, group.shape.data);
  }
  for (const MemberRecord& member : manifest.members) {
    if (member.seat != kNoSeat) view.seated_members.insert(to_string(member.uuid));
    if (member.presence == Presence::active && member.seat != kNoSeat) ++view.active_members;
    if (member.uuid != label.member) continue;
    view.id = member.id;
    view.state = state_of(member, true, true);
  }
  const IntentLogRecord& log = manifest.intents;
  for (const Uuid& uuid : std::span(log.holders).last(log.log_members))
    view.log_members_in_use.insert(to_string(uuid));
  report.view = view;
  co_return report;
}

}  // namespace nmraid
