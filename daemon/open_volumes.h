#pragma once

#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "array/api/volumes.h"
#include "nbd/exports.h"

namespace nmraid {

// Opens volumes and snapshots for clients and devices, and gives each volume one writer at a time.
// The engine's handle is held exactly while there is a user. It outlives the holds that it gives.
//
// A key is ARRAY for `main`, ARRAY+ID for another volume, and ARRAY+ID+UUID for a snapshot.
class OpenVolumes final : public NbdExports {
 public:
  struct Found {
    std::string key;
    VolumeName name;
    // Of a snapshot: its volume.
    VolumeInfo volume;
  };

  OpenVolumes(Volumes& volumes, std::string array_name)
      : volumes_(&volumes), array_name_(std::move(array_name)) {}

  std::vector<std::string> names() const override;
  OpenedExport open(std::string_view name, const Peer& client) override;
  OpenedExport open_key(const std::string& key, const Peer& client) override;
  // A device is its volume's writer from the start. `busy` while a client is.
  OpenedExport open_for_device(const Found& found);

  // Neither finds a bookmark.
  Result<Found> find(const VolumeName& name) const;
  Result<Found> find_key(const std::string& key) const;
  std::string key_of(const VolumeInfo& volume) const;
  // The array's own name for `main`.
  std::string export_name(const VolumeName& name) const;

  // Takes note of new names and settings.
  void follow();
  // By key, as of the last follow().
  std::map<std::string, VolumeName> in_use(const VolumeName& name, bool with_snapshots) const;

 private:
  class Hold;

  // All connections of one process, or of one remote host, are one user.
  struct User {
    std::string id;
    std::string title;
  };

  struct Open {
    VolumeName name;
    std::shared_ptr<Volume> handle;
    bool shared = false;
    // The id of each hold's user.
    std::multiset<std::string> users;
    // Nobody while it is shared.
    std::optional<User> writer;

    void follow(const Found& found);
  };

  OpenedExport hold(const Found& found, User user);
  OpenedExport hold_for_client(const Found& found, const Peer& client);
  void release(const std::string& key, const User& user);
  Result<VolumeInfo> find_id(uint32_t id) const;

  Volumes* volumes_;
  std::string array_name_;
  std::map<std::string, Open> open_;
  // Where to look first for an id.
  mutable std::map<uint32_t, std::string> last_names_;
};

}  // namespace nmraid
