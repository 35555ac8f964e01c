#pragma once

#include <map>

#include "array/pool/api/session.h"
#include "format/catalog.h"

namespace nmraid {

// Changes to the catalog that are committed together.
struct CatalogEdit {
  // A volume's id, and a mark's era or 0.
  using Key = std::pair<uint32_t, Era>;

  // New or changed.
  std::vector<VolumeRecord> volumes;
  std::vector<MarkRecord> marks;
  std::vector<Key> removed;

  bool empty() const { return volumes.empty() && marks.empty() && removed.empty(); }
};

// The catalog as it is stored, and which page has which record. A record stays on its page for as
// long as it fits, so an edit that makes none larger needs no room.
class CatalogPages {
 public:
  using Patch = std::map<uint32_t, CatalogPage>;

  // An array with no catalog gets one that lists `main` as the manifest has it.
  static Task<Result<CatalogPages>> read(Runtime& runtime, Session& session);
  static CatalogPages of_main_alone(const Session& session);

  const std::vector<CatalogPage>& pages() const { return pages_; }
  bool stored() const { return stored_; }
  uint32_t page_of(CatalogEdit::Key key) const { return places_.at(key); }

  // The pages that the edit changes.
  Patch prepare(const CatalogEdit& edit) const;
  void install(const Patch& patch, bool stored);

 private:
  template <typename Record>
  void place(Patch& patch, std::vector<Record> CatalogPage::* list, const Record& record) const;
  CatalogPage& page_in(Patch& patch, uint32_t number) const;

  std::vector<CatalogPage> pages_;
  std::vector<size_t> sizes_;
  std::map<CatalogEdit::Key, uint32_t> places_;
  bool stored_ = false;
};

}  // namespace nmraid
