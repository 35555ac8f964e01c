#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/pool/assembly/store.h"

// The admin's changes to the members. The store is writable, and no job takes a step meanwhile.

namespace nmraid {

Result<MemberRef> member_for(const Store& store, const MemberKey& key);
// Names the member that a command is to take out, from before it has its turn. If the member is
// full and in the way, the store drops it.
class Dismissal {
 public:
  Dismissal(Store& store, const MemberKey& key);
  Dismissal(const Dismissal&) = delete;
  Dismissal& operator=(const Dismissal&) = delete;
  ~Dismissal();

  // The member, if it was here at first and no longer is.
  MemberRef dropped() const { return member_ && !member_->drive ? member_ : nullptr; }

 private:
  MemberRef member_;
};

// Refuses a drive that is not the member which the admin has named. `found` is null for a stranger.
Status check_expected(const Drive& drive, const MemberRef& found, const AddOptions& options);

// These leave it to the caller to close a drive that the array has not taken.
Task<Result<AddReport>> add_member(Store& store, DriveRef drive, AddOptions options);
Task<Status> replace_member(Store& store, MemberKey key, DriveRef drive, bool force);

Task<Status> fail_member(Store& store, MemberKey key, bool give_up);
Task<Status> remove_member(Store& store, MemberKey key, bool give_up);
Task<Status> clear_member_errors(Store& store, std::optional<MemberKey> key);
// Returns whether any seat has gained regions.
Task<bool> use_grown_members(Store& store);
// Finds a way to make up for every lost member, or says what is needed.
Task<Status> restore_redundancy(Store& store);

}  // namespace nmraid
