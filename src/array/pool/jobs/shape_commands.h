#pragma once

#include <optional>

#include "array/api/engine.h"
#include "array/pool/api/reservations.h"
#include "array/pool/journal/journal.h"
#include "array/pool/journal/manifest_keeper.h"
#include "array/pool/journal/margins.h"
#include "array/pool/members/context.h"
#include "array/pool/members/roster.h"
#include "array/pool/placement/allocator.h"
#include "array/pool/placement/space.h"

namespace nmraid {

// The admin's changes to shape and room. The store is writable, and no job takes a step meanwhile.
class ShapeCommands {
 public:
  struct Parts {
    const Context& context;
    const Roster& roster;
    const Reservations& reservations;
    const ManifestKeeper& keeper;
    const Manifest& manifest;
    const Space& space;
    const Allocator& allocator;
    Journal& journal;
    Margins& margins;
  };

  explicit ShapeCommands(Parts parts) : parts_(parts) {}

  // What a reshape would do, or why it would be refused. No I/O.
  Result<ReshapeReport> plan_reshape(const Shape& shape) const;
  Task<Result<ReshapeReport>> reshape_array(Shape shape, bool dry_run) const;
  // The length for the reservation at 0, if that fits. No length means the most that does.
  Result<uint64_t> plan_resize(std::optional<uint64_t> length) const;
  // Whether stripes must move before it can have that length.
  bool needs_move(uint64_t length) const;

 private:
  Parts parts_;
};

}  // namespace nmraid
