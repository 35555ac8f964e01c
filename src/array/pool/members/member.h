#pragma once

#include <limits>
#include <memory>
#include <optional>
#include <string>

#include "array/api/status.h"
#include "array/pool/members/drive.h"
#include "format/manifest.h"

namespace nmraid {

// What to expect of a member that is away.
enum class Absence : uint8_t {
  unexplained,
  expected_back,  // Its device may come back by itself, so its path is worth opening again.
  turned_away,    // It has come back in a state that the admin must look at.
};

// Of a member that is away for being slow.
struct Lateness {
  // The local drive that was given up. Its disk is left alone while that owes answers.
  std::weak_ptr<Drive> drive;
  // Until then, no spare and no spare room is spent on it.
  std::optional<Duration> keeps_seat_until;
  Duration sought_until{};
};

// A member as the manifest records it, and as it is right now.
struct Member : MemberRecord {
  // Null when it cannot be read. A member that is not active may have one, and then gets no writes.
  DriveRef drive;
  // The disk that it was last seen on.
  DiskIdentity disk;
  // Where its next manifest goes: the side that does not hold its newest.
  unsigned manifest_side = 0;
  Absence absence = Absence::unexplained;
  std::optional<Lateness> late{};
  // How far the rebuild has come since it joined. Its gaps shrink only once that is flushed.
  struct {
    bool map = false;
    uint64_t next_stripe = 0;
  } rebuilt;
  // Since it joined, it has been compared with the spare that took its seat.
  bool weighed = false;
  // A stripe of which its successor got nothing, because only absent members may have the table.
  std::optional<uint64_t> uncopied_stripe{};
  // Why it was last dropped, since the store was loaded.
  std::string drop_reason;
  // When `discarding` can no longer take effect, if nobody answers.
  Duration discards_lapse_at{};
  // A drive that was given up, and whose device may still have that discard.
  std::optional<std::weak_ptr<Drive>> discarding_drive{};
  // How many commands that are to take it out are under way.
  unsigned dismissals = 0;

  // A log member counts as one, and never steps in.
  bool spare() const { return seat == kNoSeat; }
  bool expected_back() const { return absence == Absence::expected_back; }
  void expect_back(bool expected) {
    absence = expected ? Absence::expected_back : Absence::unexplained;
  }
  // Its drive may still have a discard for which nobody waits any more.
  void prolong_discard_note(Duration now);
  // It was slow, and is expected back. `given_up` may be null.
  void expect_late(Duration now, bool remote, const DriveRef& given_up);
  bool still_silent() const;
  bool keeps_seat() const;
  // Returns whether it had kept it.
  bool yield_seat() { return late && std::exchange(late->keeps_seat_until, {}); }
  // Ends the waits that are over. Returns whether it has just yielded its seat.
  bool review_lateness(Duration now);
  bool online() const { return drive && presence == Presence::active && !spare(); }
  // It is a log member that takes writes.
  bool logs() const { return drive && presence == Presence::active && for_log; }
  bool complete() const { return online() && gaps.empty(); }
  // While the array runs, only the admin takes it back.
  bool kept_out() const;
  // "member 3 (/dev/sdd, serial WD-1234)".
  std::string title() const;

  // Whether it missed, or may have missed, a write to the stripe that `entry` describes.
  bool missed(uint64_t stripe, const MapEntry& entry) const;
  bool surely_missed(uint64_t stripe, const MapEntry& entry) const;
  bool holds_nothing_of(uint64_t stripe) const;
  // The admin has let go of what only it holds.
  bool given_up() const { return gaps == Gap::given_up(); }
  // It is away, and might bring blocks back. So may one that was never complete, since it got every
  // write while it was here.
  bool awaited() const { return !online() && !given_up(); }
  void add_gap(const Gap& gap);
  void close_gaps_before(uint64_t stripe);
  void restart_rebuild();
};

using MemberRef = std::shared_ptr<Member>;

// `catching_up` says whether a member with gaps is being rebuilt.
MemberState state_of(const MemberRecord& member, bool present, bool catching_up);

}  // namespace nmraid
