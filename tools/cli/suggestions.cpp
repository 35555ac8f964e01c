#include "tools/cli/suggestions.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <numeric>

#include "base/text.h"

namespace nmraid {
namespace {

struct ForeignWords {
  // Separated by spaces, and without their dashes.
  std::string_view words;
  std::string_view ours;
};

constexpr auto kForeignWords = std::to_array<ForeignWords>({
    {"import assemble run A R", "'nmraid scan' finds arrays, and 'nmraid start' starts one"},
    {"export S", "use 'nmraid stop'"},
    {"C", "use 'nmraid create'"},
    {"labelclear zero-superblock", "use 'nmraid wipe'"},
    {"offline set-faulty", "use 'nmraid fail'"},
    {"online re-add add-spare", "use 'nmraid add'"},
    {"incremental I", "use 'nmraid rejoin'"},
    {"detail query D Q", "use 'nmraid status'"},
    {"get holds ls volumes snapshots", "use 'nmraid list', or 'nmraid list --snapshots'"},
    {"zvol lvcreate V", "use 'nmraid volume create'"},
    {"snap checkpoint", "use 'nmraid snapshot'"},
    {"delete rm lvremove",
     "'nmraid destroy' takes volumes and snapshots, and 'nmraid remove' members"},
    {"recv", "use 'nmraid receive'"},
    {"backup replicate", "use 'nmraid sync', or 'nmraid schedule' to have that done regularly"},
    {"revert restore", "use 'nmraid rollback'"},
    {"promote",
     "a clone's origin can be destroyed as it is; 'nmraid flatten' frees the clone of it"},
    {"protect", "a clone needs no such step; 'nmraid hold' keeps a snapshot from being destroyed"},
    {"unprotect unhold", "use 'nmraid release'"},
    {"inherit", "volumes do not nest; use 'nmraid set'"},
    {"mount map", "'nmraid attach' makes a block device, which mount takes"},
    {"unmount umount unmap", "use umount, and then 'nmraid detach'"},
    {"E", "use 'nmraid examine'"},
    {"iostat", "use 'nmraid top'"},
    {"history", "use 'nmraid events NAME --history'"},
    {"monitor follow F", "use 'nmraid events', or the daemon's --hook"},
    {"resilver", "use 'nmraid rebuild'"},
    {"check repair action", "use 'nmraid scrub'"},
    {"wait", "use 'nmraid job NAME wait'"},
    {"grow expand G", "use 'nmraid add', 'nmraid reshape' and 'nmraid resize'"},
    {"trim", "run fstrim on the file system"},
});

// How many letters must be added, dropped or changed.
size_t edit_distance(std::string_view from, std::string_view to) {
  std::vector<size_t> row(to.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char letter : from) {
    size_t diagonal = row[0]++;
    for (size_t i = 0; i < to.size(); ++i) {
      const size_t changed = diagonal + (letter == to[i] ? 0 : 1);
      diagonal = row[i + 1];
      row[i + 1] = std::min({changed, row[i] + 1, diagonal + 1});
    }
  }
  return row.back();
}

}  // namespace

std::string no_such_command(const std::string& word, const std::vector<std::string>& known) {
  std::string cause = fmt::format("there is no command '{}'", word);
  const std::string bare = word.substr(std::min(word.find_first_not_of('-'), word.size()));
  for (const ForeignWords& foreign : kForeignWords) {
    if (std::ranges::count(split(foreign.words, ' '), bare) == 0) continue;
    return fmt::format("{}; {}", cause, foreign.ours);
  }
  const auto distance = [&](const std::string& name) {
    // Swapped letters are the commonest slip.
    return std::ranges::is_permutation(bare, name) ? size_t{0} : edit_distance(bare, name);
  };
  const std::string& nearest = *std::ranges::min_element(known, {}, distance);
  if (distance(nearest) > std::min<size_t>(2, bare.size() / 2)) return cause;
  return fmt::format("{} (did you mean 'nmraid {}'?)", cause, nearest);
}

}  // namespace nmraid
