#pragma once

#include <algorithm>
#include <memory>
#include <optional>
#include <string>
#include <vector>

#include "sim/clients.h"

namespace nmraid::sim {

// What a mark has frozen. It is shared, since a reader may outlast the mark.
struct Picture {
  Model model;
  // From when it was first listed.
  std::optional<Uuid> uuid{};
};

struct MarkFacts {
  std::string name;
  bool bookmark = false;
  uint64_t size = 0;
  std::shared_ptr<Picture> picture{};

  bool operator==(const MarkFacts& other) const {
    return name == other.name && bookmark == other.bookmark && size == other.size;
  }
};

// What the engine must list for a volume. One that does not exist has no name.
struct VolumeFacts {
  std::string name{};
  uint64_t size = 0;
  bool thin = false;
  std::vector<MarkFacts> marks{};

  bool exists() const { return !name.empty(); }
  bool has_snapshots() const { return !std::ranges::all_of(marks, &MarkFacts::bookmark); }
  bool operator==(const VolumeFacts&) const = default;
};

// One volume, from the command that creates it to the end of the run.
struct Tenant {
  // Whether a command that began since `commands` had this value may have changed it.
  bool changed_since(uint64_t count) const { return busy || commands != count; }

  VolumeFacts facts{};
  std::optional<uint32_t> id{};
  // Both are null for ballast, which only reserves room.
  Model* model = nullptr;
  Clients* clients = nullptr;
  // The volume that it was cloned from.
  const Tenant* origin = nullptr;

  // A command is under way, or nobody knows yet whether it has taken effect.
  bool busy = false;
  bool in_doubt = false;
  // That command replaces or removes the contents.
  bool upset = false;
  // How many commands have begun, and how many have gone unanswered.
  uint64_t commands = 0;
  uint64_t doubts = 0;
  // Its snapshots were open until then.
  unsigned readers = 0;
  Duration read_until{};
};

}  // namespace nmraid::sim
