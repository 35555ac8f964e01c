#pragma once

#include <deque>
#include <set>
#include <vector>

#include "array/api/extract.h"
#include "sim/mark_readers.h"
#include "sim/tenant.h"

namespace nmraid::sim {

// The model of all volumes and marks, with their clients.
class Tenants {
 public:
  Tenants(World& world, Clients& main_clients);

  // When the array has been created.
  void begin();
  // For a volume that is about to be created.
  Tenant& add(bool ballast);
  Tenant& main() { return tenants_.front(); }
  // Those that exist, and that no command is about.
  std::vector<Tenant*> idle();

  // Starts clients of a few volumes, and readers of marks.
  void launch_users();
  void let_finish();
  // Lets the clients in, if the engine takes calls.
  void attach(Tenant& tenant);
  // Tells the clients who may get ENOSPC.
  void review_room();

  // What the engine lists. A volume that has no id yet is looked for under `name`.
  VolumeFacts observe(const Tenant& tenant, const std::string& name);
  // Demands that the engine lists the tenant's facts.
  void audit(Tenant& tenant);
  // The same for all, and that it lists nothing else.
  void audit();
  // Reads all volumes and snapshots. `lenient` is for an engine that does not write.
  void verify(bool lenient = false);
  // Extracts a volume or a snapshot of a stopped array, and checks it.
  Result<ExtractReport> extract_any();

  // All that was acknowledged is durable.
  void note_flush();
  void restart(bool cache_survives);

 private:
  std::optional<VolumeInfo> find(const Tenant& tenant, const std::string& name);
  bool is_origin(const Tenant& tenant) const;
  void verify(const VolumeName& name, Model& model, bool lenient);

  World* world_;
  Machine* machine_;
  Random random_;
  MarkReaders readers_;
  std::deque<Tenant> tenants_;
  std::deque<Model> models_;
  std::deque<Clients> clients_;
  std::set<uint32_t> ids_{0};
};

std::string to_text(const VolumeFacts& facts);

}  // namespace nmraid::sim
