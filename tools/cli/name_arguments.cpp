#include "tools/cli/name_arguments.h"

namespace nmraid {

WholeName name_from(const std::string& word, NameKind kind) {
  const Result<WholeName> name = parse_whole_name(word);
  if (!name) Arguments::refuse(name.error().message);
  if (kind == NameKind::volume && name->is_mark()) {
    Arguments::refuse(word + " is a snapshot, and this takes a volume");
  }
  if (kind == NameKind::snapshot && !name->is_mark()) {
    Arguments::refuse(fmt::format("{0} names no snapshot; write {0}@NAME", word));
  }
  return *name;
}

WholeName second_name_from(const std::string& word, NameKind kind, const WholeName& first) {
  const std::string volume = whole_name(first.array, {first.within.volume});
  WholeName name = name_from(word.starts_with('@') ? volume + word : word, kind);
  if (name.array == first.array) return name;
  const std::string meant = kind == NameKind::snapshot ? volume + "@NAME" : first.array + "/NAME";
  Arguments::refuse(fmt::format("{} is not in the array {}; write {}", word, first.array, meant));
}

}  // namespace nmraid
