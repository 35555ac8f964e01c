// The rules that advice keeps:
//   - A command works when it is run, unless its sentence names a condition.
//   - A member that is away goes by its id. Another disk may have its path by now.
//   - A member whose place another has taken is not mentioned.
//   - Following it, with blank disks at hand, ends with a healthy array and no command to run.

#include "control/advice.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <utility>

#include "array/api/volumes.h"
#include "control/names.h"
#include "format/label.h"
#include "host/places.h"

namespace nmraid {
namespace {

std::string shape_options(const Shape& shape) {
  const std::string slack =
      shape.kind == CodeKind::rw ? fmt::format(" --slack {}", shape.slack) : "";
  return fmt::format("--code {} --data {} --parity {}{}", to_string(shape.kind), shape.data,
                     shape.parity, slack);
}

class Adviser {
 public:
  explicit Adviser(const ArrayStatus& array) : array_(array) {}

  std::vector<Advice> advise() {
    if (!array_.write_problem.empty()) add("Writes fail: " + array_.write_problem + ".");
    if (!array_.read_only && !array_.halted) on_full_members();
    if (array_.read_only) {
      on_read_only_array();
    } else if (array_.halted) {
      on_halted_array();
    } else {
      on_absent_members();
      on_held_writes();
      on_redundancy();
      on_lost_data();
      on_sick_members();
      on_damage();
      on_pause();
      on_reshape();
    }
    return std::move(advice_);
  }

 private:
  void add(std::string problem, std::string_view command = "", std::string_view arguments = "") {
    Advice item{std::move(problem), ""};
    if (!command.empty()) item.command = fmt::format("nmraid {} {}", command, array_.name);
    if (!arguments.empty()) item.command += fmt::format(" {}", arguments);
    advice_.push_back(std::move(item));
  }

  bool paused() const { return array_.job && array_.job->paused; }
  static std::string id_of(const MemberStatus& member) { return std::to_string(member.id); }

  static std::string role_of(const MemberStatus& member) {
    return member.for_log ? "log member" : "spare";
  }

  // "3 (MODEL, serial SERIAL, /dev/disk/by-id/...)", for sentences that send the admin to a disk.
  static std::string id_and_disk(const MemberStatus& member) {
    const std::string disk = to_string(member.disk);
    return disk.empty() ? id_of(member) : fmt::format("{} ({})", member.id, disk);
  }

  bool is_needed_back(const MemberStatus& member) const {
    if (member.for_log) return is_away(member.state) && array_.intent_log_incomplete;
    return is_away(member.state) && !member.reserve && !member.succeeded;
  }

  void ask_for_absent_members() {
    for (const MemberStatus& member : array_.members) {
      if (!is_needed_back(member)) continue;
      add(fmt::format("Reconnect member {}, then:", id_and_disk(member)), "add", id_of(member));
    }
  }

  void offer_force() {
    add("If what is away is gone for good, go on without it, and give up any newer data on it:",
        "stop");
    add("And then:", "start", "--force");
  }

  void offer_extract(std::string_view condition) {
    std::string members;
    for (const MemberStatus& member : array_.members) {
      if (!is_away(member.state) && member.state != MemberState::spare)
        members += " " + shell_word(member.path);
    }
    advice_.push_back(
        {fmt::format("If {}, stop the array, and copy what is left to a place with room for {}:",
                     condition, format_size(array_.volume.used)),
         fmt::format("nmraid extract{} --output {}.img", members.empty() ? " MEMBER..." : members,
                     array_.name)});
  }

  // --force is offered only where all the data is here. Anywhere else it makes a loss final.
  void on_halted_array() {
    const bool too_few = array_.halted_for_members || array_.lacks_only_majority;
    if (too_few && std::ranges::any_of(array_.members, is_away, &MemberStatus::state)) {
      add("Too many members are away. Do not overwrite them: the array goes on when they return.");
      ask_for_absent_members();
      return array_.lacks_only_majority ? offer_force() : offer_extract("they are gone for good");
    }
    ask_for_absent_members();
    add("If it does not go on by itself once the cause is mended, stop the array:", "stop");
    add("And start it again:", "start");
    offer_extract("that does not help");
  }

  void on_read_only_array() {
    const bool failed = array_.state == ArrayState::failed;
    if (array_.read_only_by_choice) {
      if (array_.state == ArrayState::healthy) return;
      add("A read-only array cannot be repaired. Stop it:", "stop");
      add("And start it writable, with every member that works connected:", "start");
    } else {
      ask_for_absent_members();
      if (!array_.members_lacking && !failed) offer_force();
    }
    if (failed) offer_extract("they are gone for good");
  }

  void on_full_members() {
    for (const MemberStatus& member : array_.members) {
      if (!member.full) continue;
      add(fmt::format(
              "The storage under member {} is full. Free some room there, or trim the volume. "
              "Or move the member to other storage:",
              id_and_disk(member)),
          "replace", id_of(member) + " NEW_MEMBER");
    }
  }

  void on_absent_members() {
    for (const MemberStatus& member : array_.members) {
      if (!is_away(member.state)) continue;

      if (member.succeeded || (member.leaving && array_.moving)) continue;
      const std::string cause = member.reason.empty() ? "" : ": " + member.reason;
      add(fmt::format("Member {} is {}{}. {}", id_and_disk(member), name_of(member.state), cause,
                      member.kept_out ? "If you have mended the cause, take it back:"
                                      : "If it works again, it catches up with:"),
          "add", id_of(member));
      if (member.reserve)
        add("Or do without this " + role_of(member) + ":", "remove", id_of(member));
    }
  }

  void on_held_writes() {
    for (const MemberStatus& member : array_.members) {
      std::vector<HeldWrites> waiting = array_.held_writes;
      std::erase_if(waiting, [&](const HeldWrites& held) {
        return std::ranges::count(held.members, member.id) == 0;
      });
      if (waiting.empty()) continue;
      const auto in_main = [](const HeldWrites& held) { return held.volume == kMainVolume; };
      const HeldWrites& first = waiting.front();
      add(fmt::format(
              "Writes near volume offset {}{}{} wait for member {}. They would destroy data that "
              "cannot be read without it. If it works again:",
              first.range.offset,
              in_main(first) || first.volume.empty() ? ""
                                                     : " of " + array_.name + "/" + first.volume,
              waiting.size() == 1 ? "" : fmt::format(" and {} more", waiting.size() - 1),
              id_and_disk(member)),
          "add", id_of(member));
      const std::string at_stake = std::ranges::all_of(waiting, in_main)
                                       ? "Up to " + format_size(lost_bytes(array_))
                                       : "Whatever data";
      add(fmt::format("If it is gone for good, give it up. {} that cannot be read now is then lost "
                      "for good:",
                      at_stake),
          member.succeeded ? "remove" : "fail", id_of(member) + " --force");
    }
  }

  void on_redundancy() {
    const Vacancies& vacant = array_.vacancies;
    const bool rebuilding = array_.job && array_.job->kind == JobKind::rebuild;
    // A move that has failed would only fail again.
    const bool others_help = !rebuilding && !array_.move_failed;
    const auto spares = std::ranges::count_if(array_.members, [&](const MemberStatus& member) {
      return member.state == MemberState::spare && member.size >= vacant.needed_size;
    });
    if (vacant.count > 0 && std::cmp_greater_equal(spares, vacant.count)) {
      if (std::ranges::any_of(array_.members, &MemberStatus::keeps_place)) {
        return add("A slow member has five minutes to answer. To use a spare now:", "rebuild");
      }
      return add("A spare is about to step in. To follow its rebuild:", "job", "wait");
    }
    if (vacant.count > 0 && others_help && vacant.others_hold == Vacancies::Room::volume) {
      add("Restore redundancy on the members that are here:", "rebuild");
    } else if (vacant.count > 0) {
      on_small_spares();
      add(fmt::format("Restore redundancy on a blank disk of at least {} bytes ({}):",
                      vacant.needed_size, format_size(vacant.needed_size)),
          "add", "NEW_MEMBER");
      if (others_help && vacant.others_hold == Vacancies::Room::written_data) {
        add("Until you have one, the other members have room to protect what is written:",
            "rebuild");
      }
    } else if (array_.rebuild_stopped) {
      add("A member is behind, and its rebuild has stopped. To go on with it:", "rebuild");
    }
    if (rebuilding && !array_.job->paused) {
      add("A rebuild is under way. To follow it:", "job", "wait");
    }
  }

  void on_small_spares() {
    for (const MemberStatus& member : array_.members) {
      if (member.state != MemberState::spare || member.size >= array_.vacancies.needed_size) {
        continue;
      }
      add(fmt::format("The spare, member {}, is too small to step in: it has {} bytes.", member.id,
                      member.size));
    }
  }

  void on_lost_data() {
    if (array_.volume.lost.empty()) return;
    for (const MemberStatus& member : array_.replaced) {
      add(fmt::format("Member {} is away, and may still hold lost data. If it works again:",
                      id_and_disk(member)),
          "add", id_of(member));
    }
    add(fmt::format("{} cannot be read, and the blocks coded with it have no redundancy. Overwrite "
                    "the lost ranges from a backup. Or bring back absent members, and then:",
                    format_size(lost_bytes(array_))),
        "scrub");
  }

  void on_sick_members() {
    for (const MemberStatus& member : array_.members) {
      if (is_away(member.state) || member.leaving) continue;
      if (member.damage == MemberDamage::unrepairable) {
        advise_replacing(
            member, fmt::format("Repairs to member {} do not read back.", id_and_disk(member)));
        add("Or, if you have mended the cause, repair it again:", "scrub");
      } else if (member.failing) {
        advise_replacing(member,
                         fmt::format("The errors of member {} keep growing.", id_and_disk(member)));
        add("Or, if you have mended the cause, reset its counts:", "clear", id_of(member));
      } else if (member.slow) {
        add(fmt::format("Member {} is slow, so reads go around it.", id_and_disk(member)));
      } else if (member.slow_discards) {
        add(
            fmt::format("Member {} took too long over a discard, so it gets no more until the next "
                        "start. The setting --discard=false turns discards off for good.",
                        id_and_disk(member)));
      }
    }
  }

  void advise_replacing(const MemberStatus& member, const std::string& problem) {
    const std::string path = shell_word(member.path);
    if (member.reserve)
      return add(problem + " It is no use as a " + role_of(member) + ":", "remove", path);
    if (array_.at_member_limit) {
      return add(problem + " The array can list no more members, so fail it, and add a new one:",
                 "fail", path);
    }
    add(problem + " Replace it while it still works:", "replace", path + " NEW_MEMBER");
  }

  void on_damage() {
    std::vector<MemberId> damaged;
    for (const MemberStatus& member : array_.members) {
      if (member.damage == MemberDamage::found && !is_away(member.state) && !member.leaving) {
        damaged.push_back(member.id);
      }
    }
    if (damaged.empty()) return;
    const std::string problem =
        fmt::format("A scrub has left damage on member{} {}.", damaged.size() == 1 ? "" : "s",
                    fmt::join(damaged, ", "));
    if (!array_.scrubbing) return add(problem + " To repair it:", "scrub");
    if (paused()) return add(problem + " It has not ended yet.");
    add(problem + " It has not ended yet. To follow it:", "job", "wait");
  }

  void on_pause() {
    if (!paused()) return;
    add(fmt::format("The {} is paused.", name_of(array_.job->kind)), "job", "resume");
  }

  void on_reshape() {
    if (array_.old_shapes.empty() || (array_.moving && !paused())) return;
    const OldShape& old = array_.old_shapes.front();
    if (!array_.moving) {
      if (array_.move_failed && array_.move_failed->code == Errc::no_space) {
        add("The reshape has run out of room. Give it more:", "add", "NEW_MEMBER");
      }
      add(fmt::format("The reshape to {} is unfinished: {} is still stored as {}. To finish it:",
                      to_string(array_.shape), format_size(old.bytes), to_string(old.shape)),
          "reshape", shape_options(array_.shape));
    }
    if (old.can_go_back) {
      add(fmt::format("Or go back to {}:", to_string(old.shape)), "reshape",
          shape_options(old.shape));
    }
  }

  const ArrayStatus& array_;
  std::vector<Advice> advice_;
};

}  // namespace

std::vector<Advice> advise(const ArrayStatus& array) {
  return Adviser(array).advise();
}

uint64_t total_length(const std::vector<ByteRange>& ranges) {
  uint64_t total = 0;
  for (const ByteRange& range : ranges) total += range.length;
  return total;
}

uint64_t lost_bytes(const ArrayStatus& array) {
  return total_length(array.volume.lost);
}

std::string what_an_upgrade_brings(const ArrayStatus& array) {
  if (array.format >= kNewestFormat) return {};
  if (array.format != kFirstFormat)
    return "more volumes, snapshots and clones, and faster bursts of small writes";
  return fmt::format(
      "more volumes, snapshots and clones, {}, and disks that other tools see as taken",
      array.shape.kind == CodeKind::rw ? "cheaper small writes on a large volume"
                                       : "much faster flushes and small writes");
}

}  // namespace nmraid
