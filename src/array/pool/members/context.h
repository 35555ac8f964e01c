#pragma once

#include <array>
#include <bit>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <string>

#include "array/api/options.h"
#include "async/random_id.h"
#include "async/runtime.h"
#include "base/log.h"
#include "format/label.h"

namespace nmraid {

// What every part of a store needs. Only `disks` changes, and the label's version at an upgrade.
struct Context {
  using Disks = std::map<MemberId, DiskIdentity>;

  Runtime& runtime;
  // That of any member; its member uuid means nothing here.
  Label label;
  MemoryPlan memory;
  EventSink on_event;
  uint64_t leaves_of_a_small_map = kLeavesOfASmallMap;
  bool discard = false;
  // Either may be empty.
  std::function<Duration()> longest_wait{};
  RememberRun remember{};
  // By member id, for events. An entry outlasts its member, since the last event is about that.
  std::shared_ptr<Disks> disks = std::make_shared<Disks>();

  const Uuid& array() const { return label.array; }
  const Geometry& geometry() const { return label.geometry; }

  void emit(LogLevel level, EventKind kind, std::string message,
            std::optional<MemberId> member = {}) const {
    log_line(level, message);
    if (on_event)
      on_event({kind, std::move(message), member, member ? (*disks)[*member] : DiskIdentity()});
  }
};

}  // namespace nmraid
