#pragma once

#include "array/pool/jobs/stranded_log.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/known_damage.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/members/condition.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/members/survey.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// Makes members active.
class Admission {
 public:
  struct Parts {
    const Context& context;
    Signal& wake;
    Roster& roster;
    const Condition& condition;
    KnownDamage& damage;
    ManifestKeeper& keeper;
    const Space& space;
    Journal& journal;
    const StrandedLog& stranded_log;
  };

  explicit Admission(Parts parts) : parts_(parts) {}

  // Comes before any other metadata is written to the drive: an older label would pass what follows
  // off as being in the older format. A failure drops the drive's member.
  Task<Status> mend_labels(Survey survey) const;
  // For a member that has its drive already. The next manifest records it.
  void make_active(Member& member) const;
  // Makes a member active, on `drive`. Its gaps say what it lacks. The caller has emptied the log,
  // which the member knows nothing of.
  Task<> join_member(const CommitLock& lock, MemberRef member, DriveRef drive) const;

  // Takes back a member that was away, whose drive is that of `survey`. `refused` is for the admin
  // to mend; other errors may pass.
  Task<Status> take_back(MemberRef member, Survey survey, bool even_if_ejected) const;

 private:
  Status may_return(const MemberRef& member, const Survey& survey, bool even_if_ejected) const;

  Parts parts_;
};

}  // namespace nmraid
