#include "array/pool/members/election.h"

#include <algorithm>
#include <map>

#include "array/pool/members/seat_role.h"
#include "base/log.h"

namespace nmraid {
namespace {

void skip(const Survey& survey, const std::string& why) {
  log_warning("skipping {}: {}", survey.drive->path(), why);
}

Result<Uuid> choose_array(const std::vector<Survey>& surveys, const Wanted& wanted) {
  const std::string& name = wanted.name;
  std::map<Uuid, size_t> votes;
  for (const Survey& survey : surveys) {
    // The uuid outlasts a new name.
    if (wanted.uuid.empty() ? name.empty() || survey.label.name == name
                            : to_string(survey.label.array) == wanted.uuid) {
      ++votes[survey.label.array];
    }
  }
  if (votes.empty()) {
    return fail(Errc::not_found,
                "found no member of {}; name its members, or see what they are with "
                "'nmraid examine'",
                name.empty() ? "any array" : "the array " + name);
  }
  const auto count = &std::pair<const Uuid, size_t>::second;
  const auto best = std::ranges::max_element(votes, {}, count);
  if (std::ranges::count(votes, best->second, count) > 1) {
    return fail(Errc::refused,
                "these members belong to different arrays; see which with 'nmraid examine', and "
                "name the members of one");
  }
  return best->first;
}

Status check_lineage(const std::vector<Survey>& surveys, const Manifest& newest) {
  std::string ours;
  std::string theirs;
  for (const Survey& survey : surveys) {
    const bool diverged = survey.manifest && lineage(*survey.manifest, newest) == Lineage::diverged;
    (diverged ? theirs : ours) += " " + survey.drive->path();
  }
  if (theirs.empty()) return {};
  return fail(Errc::refused,
              "the array has split: two parts were each written alone, and have diverged. They are "
              "never merged. One part is{}; the other is{}. To choose, look at each with 'nmraid "
              "start --read-only' and only its members, start the one to keep with --force, and "
              "give it the others with 'nmraid add --force', which overwrites them",
              ours, theirs);
}

// Whether this host last ran the member on this very disk. Paths prove nothing: disks swap them.
bool known_disk(const Survey& survey, const HostRecord& host) {
  const auto known = host.disks.find(to_string(survey.label.member));
  return known != host.disks.end() && !known->second.serial.empty() &&
         known->second.serial == survey.drive->device().identity().serial;
}

// A copy that is older than this host's last run is only out of date. But if one disk is as that
// run left it, and its twin has run since, then either may be the one with the data that matters.
Status check_twins(const std::vector<Survey>& surveys, const HostRecord& host) {
  if (host.run.member_uuids.empty()) return {};
  const auto overtakes = [&](const Survey& ahead, const Survey& left) {
    return ahead.label.member == left.label.member && ahead.manifest && left.manifest &&
           ahead.manifest->epoch > left.manifest->epoch && left.manifest->epoch >= host.run.epoch &&
           (!known_disk(ahead, host) || known_disk(left, host));
  };
  uint64_t left_epoch = 0;
  for (const Survey& left : surveys) {
    for (const Survey& ahead : surveys) {
      if (overtakes(ahead, left)) left_epoch = std::max(left.manifest->epoch, left_epoch);
    }
  }
  if (left_epoch == 0) return {};
  std::string ours;
  std::string theirs;
  for (const Survey& survey : surveys) {
    const bool ahead = survey.manifest && survey.manifest->epoch > left_epoch;
    (ahead ? theirs : ours) += " " + survey.drive->path();
  }
  return fail(Errc::refused,
              "members are here twice, as originals and as copies. One set is as this host left "
              "it:{}. The other has been used elsewhere since:{}. Unplug one set, or name the "
              "members of the one to start",
              ours, theirs);
}

// Of two drives that claim to be one member.
bool better_copy(const Survey& one, const Survey& other, const MemberRecord& record,
                 const HostRecord& host) {
  if (one.manifest.has_value() != other.manifest.has_value()) return one.manifest.has_value();
  if (one.manifest && one.manifest->newer_than(*other.manifest)) return true;
  if (one.manifest && other.manifest->newer_than(*one.manifest)) return false;
  if (known_disk(one, host) != known_disk(other, host)) return known_disk(one, host);
  return one.drive->path() == record.path;
}

// A member that was replaced while it was away still holds its seat's blocks of that time.
const MemberRecord* recall_former_member(Manifest& manifest, const Survey& survey) {
  if (!survey.manifest || manifest.members.size() >= Manifest::kMaxMembers) return nullptr;
  MemberRecord record = *survey.manifest->find_member(survey.label.member);
  if (std::ranges::count(manifest.seats, record.seat, &SeatRecord::id) == 0) return nullptr;
  for (record.id = 0; std::ranges::count(manifest.members, record.id, &MemberRecord::id) != 0;) {
    ++record.id;
  }
  record.presence = Presence::missing;
  take_step(record, 1, SeatEvent::give_way);
  record.gaps = {Gap{}};
  return &manifest.members.emplace_back(std::move(record));
}

void admit(Election& election, Survey survey, bool only_to_read, const HostRecord& host) {
  const MemberRecord* record = election.manifest.find_member(survey.label.member);
  if (record == nullptr && only_to_read) record = recall_former_member(election.manifest, survey);
  if (record == nullptr) return skip(survey, "it has left the array");
  if (survey.manifest && lineage(*survey.manifest, election.manifest) == Lineage::unknown) {
    if (!only_to_read) {
      return skip(survey,
                  "it has been away too long to catch up; 'nmraid add --force' overwrites it, and "
                  "a read-only start reads from it");
    }
    // Nobody knows what it has missed, so it counts as having missed every write.
    survey.manifest.reset();
  }
  const auto rival = std::ranges::find_if(election.members, [&](const Survey& other) {
    return other.label.member == survey.label.member;
  });
  if (rival == election.members.end()) return election.members.push_back(std::move(survey));
  if (better_copy(survey, *rival, *record, host)) std::swap(survey, *rival);
  skip(survey, fmt::format("it is a copy of {}", rival->drive->path()));
}

void collect_epoch_claims(Election& election, const std::vector<Survey>& surveys) {
  const Manifest& manifest = election.manifest;
  std::vector<uint64_t>& ids = election.epoch_claim.epoch_ids;
  for (const Survey& survey : surveys) {
    election.epoch_claim.epoch = std::max(election.epoch_claim.epoch, survey.epoch_claim.epoch);
    if (survey.epoch_claim.epoch <= manifest.epoch) continue;
    for (const uint64_t id : survey.epoch_claim.epoch_ids) {
      if (id != manifest.epoch_id && std::ranges::count(ids, id) == 0 &&
          std::ranges::count(manifest.ancestors, id, &Ancestor::epoch_id) == 0) {
        ids.push_back(id);
      }
    }
  }
}

// Of equal ones, that beside the newest manifest.
Label newest_label(const std::vector<Survey>& surveys, const Survey& newest) {
  Label label = newest.label;
  for (const Survey& survey : surveys) {
    if (survey.label.geometry == label.geometry && survey.label.newer_than(label)) {
      label = survey.label;
    }
  }
  return label;
}

}  // namespace

Lineage lineage(const Manifest& own, const Manifest& newest) {
  Ancestor known{newest.epoch_id, newest.generation};
  if (own.epoch_id != newest.epoch_id) {
    const auto found = std::ranges::find(newest.ancestors, own.epoch_id, &Ancestor::epoch_id);
    if (found == newest.ancestors.end()) {
      const bool forgotten = newest.ancestors.size() >= Manifest::kMaxAncestors &&
                             own.epoch + Manifest::kMaxAncestors / 2 < newest.epoch;
      return forgotten ? Lineage::unknown : Lineage::diverged;
    }
    known = *found;
  }
  // A power cut can leave a member one manifest ahead of the others, and no more.
  return own.generation > known.generation + 1 ? Lineage::diverged : Lineage::ancestor;
}

Result<Election> elect(std::vector<Survey> surveys, const Wanted& wanted) {
  const Result<Uuid> array = choose_array(surveys, wanted);
  std::erase_if(surveys, [&](const Survey& survey) {
    if (array && survey.label.array == *array) return false;
    skip(survey, fmt::format("it belongs to the array {} ({})", survey.label.name,
                             to_string(survey.label.array)));
    return true;
  });
  if (!array) return array.error();
  const Survey* newest = nullptr;
  for (const Survey& survey : surveys) {
    if (survey.manifest && (newest == nullptr || survey.manifest->newer_than(*newest->manifest))) {
      newest = &survey;
    }
  }
  if (newest == nullptr) {
    return fail(Errc::corrupt, "none of these members holds the array's manifest; name the others");
  }
  Election election{*newest->manifest, {}, {}};
  if (const Status status = check_lineage(surveys, election.manifest); !status) {
    return status.error();
  }
  const HostRecord host = wanted.recall ? wanted.recall(to_string(*array)) : HostRecord();
  if (const Status single = check_twins(surveys, host); !single) return single.error();
  collect_epoch_claims(election, surveys);
  const Label label = newest_label(surveys, *newest);
  if (!wanted.name.empty() && label.name != wanted.name) {
    return fail(Errc::not_found,
                "the array {0} is now named {1}; use 'nmraid start {1}'. If a rename was cut "
                "short, 'nmraid rename {0} {1}' finishes it, and 'nmraid rename {1} {0}' undoes it",
                wanted.name, label.name);
  }
  for (Survey& survey : surveys) {
    if (survey.label.geometry == label.geometry) {
      adopt_label(survey, label);
      admit(election, std::move(survey), wanted.only_to_read, host);
    } else {
      skip(survey, "its label contradicts those of the others");
    }
  }
  if (election.members.empty()) {
    return fail(Errc::not_found, "none of these belongs to the array any more; name its members");
  }
  return election;
}

bool has_quorum(const std::vector<MemberRef>& members) {
  size_t active = 0;
  size_t present = 0;
  bool lowest_present = false;
  for (const MemberRef& member : members) {
    if (member->spare() || member->presence != Presence::active) continue;
    if (++active == 1) lowest_present = member->drive != nullptr;
    if (member->drive) ++present;
  }
  return present * 2 > active || (present * 2 == active && lowest_present);
}

bool vouched_for(const std::vector<MemberRef>& members, uint64_t epoch, const RunRecord& run) {
  if (!run.vouches_from || epoch < *run.vouches_from || epoch > run.epoch) return false;
  int lead = 0;
  for (const MemberRef& member : members) {
    if (member->spare() || member->presence != Presence::active) continue;
    const bool vouched = member->drive && !member->drive->device().remote() &&
                         std::ranges::count(run.member_uuids, to_string(member->uuid)) != 0;
    lead += vouched ? 1 : -1;
  }
  return lead >= 0;
}

bool left_behind(const std::vector<MemberRef>& members, uint64_t epoch, const RunRecord& run) {
  if (run.member_uuids.empty() || run.epoch < epoch) return false;
  const auto went_on = [&](const MemberRef& member) {
    return member->drive && std::ranges::count(run.member_uuids, to_string(member->uuid)) != 0;
  };
  const auto counted_on = [](const MemberRef& member) {
    return !member->drive && !member->spare() && member->presence == Presence::active;
  };
  return std::ranges::none_of(members, went_on) && std::ranges::any_of(members, counted_on);
}

void add_own_gaps(Member& member, const Survey& survey, bool doubtful) {
  if (member.spare()) return;
  const MemberRecord* own = survey.manifest ? survey.manifest->find_member(member.uuid) : nullptr;
  if (own == nullptr || own->seat != member.seat) return member.add_gap(Gap::everything());
  member.add_gap(Gap::after(survey.manifest->checkpoint.commit, doubtful));
  for (Gap gap : own->gaps) {
    gap.doubtful = gap.doubtful || doubtful;
    member.add_gap(gap);
  }
}

}  // namespace nmraid
