#pragma once

#include "sim/tenant.h"

namespace nmraid::sim {

// Does what backup tools do, beside all else: reads snapshots, and lists changed blocks.
class MarkReaders {
 public:
  explicit MarkReaders(World& world);

  // Starts a reader of one of the tenant's marks, if it has any.
  void launch(Tenant& tenant);

 private:
  Task<> read_snapshot(Tenant* tenant, MarkFacts mark);
  Task<Status> read_part(Volume* snapshot, Model* model, ByteRange range);
  // No `until` means up to now.
  Task<> list_changes(Tenant* tenant, MarkFacts since, std::optional<MarkFacts> until);
  ByteRange random_range(uint64_t size);

  World* world_;
  Machine* machine_;
  Random random_;
};

}  // namespace nmraid::sim
