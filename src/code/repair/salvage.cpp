#include "nmraid/salvage.h"

#include <algorithm>
#include <array>
#include <bit>
#include <map>
#include <memory>
#include <stdexcept>
#include <utility>
#include <vector>

#include "code/algebra/field.h"
#include "code/codes/plans.h"
#include "code/repair/column_repair.h"

namespace nmraid {
namespace {

constexpr unsigned kMaxRounds = 32;
// Every guess is one more chance for a checksum to accept wrong bytes, so there are few.
constexpr unsigned kMaxGuesses = 512;
// Up to this many doubtful bytes of an element are guessed one by one, and more by the sector.
constexpr size_t kMaxSingleBytes = 6;

constexpr uint8_t kAllSectors = 0xFF;

// Works in rounds. Each makes a draft of every unverified element and offers it to the check, so
// the remnants stay as they were read until their element is proven.
class Salvage {
 public:
  Salvage(const Code& code, std::span<Remnant> stored, size_t length, const ElementCheck& check)
      : code_(code),
        stored_(stored),
        length_(length),
        sector_length_(length / kSalvageSectors),
        check_(check),
        garbled_(stored.size()),
        drafted_(stored.size()),
        drafts_(stored.size()) {}

  void run() {
    for (unsigned round = 0; round < kMaxRounds; ++round) {
      decode_whole_elements();
      if (std::ranges::all_of(stored_, &Remnant::verified)) return;
      const std::vector<uint8_t> garbled_before = garbled_;
      draft_by_sector();
      if (accept_drafts() || garbled_ != garbled_before) continue;
      if (!guess() && !drop_garbled_elements()) return;
    }
    decode_whole_elements();
  }

 private:
  struct Sector {
    ElementSet present;
    std::shared_ptr<const ErrorLocator> locator;
    Syndromes doubtful;
  };
  struct Change {
    size_t offset;
    std::vector<uint8_t> errors;
  };

  ElementSet select(bool verified) const {
    ElementSet set(code_.elements());
    for (size_t e = 0; e < stored_.size(); ++e) set[e] = stored_[e].verified == verified;
    return set;
  }

  std::vector<uint8_t*> row_at(size_t offset) {
    std::vector<uint8_t*> row(code_.elements());
    for (size_t e = 0; e < stored_.size(); ++e) {
      if (!stored_[e].verified) drafts_[e].resize(length_);
      row[e] = (stored_[e].verified ? stored_[e].bytes : drafts_[e].data()) + offset;
    }
    return row;
  }

  bool accept(unsigned element) {
    if (!check_(element, drafts_[element].data())) return false;
    std::ranges::copy(drafts_[element], stored_[element].bytes);
    stored_[element].verified = true;
    return true;
  }

  void decode_whole_elements() {
    const auto plan = code_.plan(select(true), select(false));
    plan->run(row_at(0), length_);
    for (unsigned element : plan->outputs()) accept(element);
  }

  void draft_by_sector();
  void draft_sector(unsigned index, std::span<const unsigned> unverified);
  bool accept_drafts();
  std::vector<Change> possible_changes(unsigned element) const;
  bool guess_element(unsigned element);
  bool guess();
  bool drop_garbled_elements();

  const Code& code_;
  std::span<Remnant> stored_;
  size_t length_;
  size_t sector_length_;
  const ElementCheck& check_;
  // By element, the sectors that proved so wrong that they serve better as erasures.
  std::vector<uint8_t> garbled_;
  // By element, the sectors that its draft holds.
  std::vector<uint8_t> drafted_;
  std::vector<std::vector<uint8_t>> drafts_;
  std::array<Sector, kSalvageSectors> sectors_;
  unsigned guesses_ = 0;
};

void Salvage::draft_by_sector() {
  const std::vector<unsigned> unverified = list_elements(select(false));
  for (unsigned e : unverified) drafted_[e] = stored_[e].sectors_read & ~garbled_[e];
  std::map<ElementSet, std::shared_ptr<const ErrorLocator>> locators;
  for (unsigned index = 0; index < kSalvageSectors; ++index) {
    Sector& sector = sectors_[index];
    sector.present = select(true);
    std::vector<unsigned> suspects;
    for (unsigned e : unverified) {
      if ((drafted_[e] >> index & 1) == 0) continue;
      sector.present[e] = true;
      suspects.push_back(e);
    }
    auto& locator = locators[sector.present];
    if (!locator) locator = ErrorLocator::make(code_, list_elements(sector.present), suspects);
    sector.locator = locator;
    draft_sector(index, unverified);
  }
}

void Salvage::draft_sector(unsigned index, std::span<const unsigned> unverified) {
  Sector& sector = sectors_[index];
  const auto bit = static_cast<uint8_t>(1U << index);
  const size_t offset = index * sector_length_;
  const std::vector<uint8_t*> row = row_at(offset);
  for (unsigned e : unverified) {
    if (sector.present[e]) std::copy_n(stored_[e].bytes + offset, sector_length_, row[e]);
  }
  ColumnRepair repair = repair_columns(*sector.locator, row, sector_length_);
  sector.doubtful = std::move(repair.doubtful);
  for (unsigned e : unverified) {
    if (2 * repair.corrections[e] > sector_length_) garbled_[e] |= bit;
  }
  const auto plan = code_.plan(sector.present, select(false));
  plan->run(row, sector_length_);
  for (unsigned e : plan->outputs()) drafted_[e] |= bit;
}

bool Salvage::accept_drafts() {
  bool progress = false;
  for (unsigned e : list_elements(select(false))) {
    if (drafted_[e] == kAllSectors) progress |= accept(e);
  }
  return progress;
}

// The changes that would make the element the culprit in doubtful columns. Each is guessed as one.
std::vector<Salvage::Change> Salvage::possible_changes(unsigned element) const {
  std::vector<Change> by_sector;
  std::vector<Change> by_byte;
  for (unsigned index = 0; index < kSalvageSectors; ++index) {
    const Sector& sector = sectors_[index];
    Change change{index * sector_length_, sole_errors(*sector.locator, sector.doubtful, element)};
    if (field::weight(change.errors) == 0) continue;
    for (size_t at = 0; at < sector_length_ && by_byte.size() <= kMaxSingleBytes; ++at) {
      if (change.errors[at] != 0) by_byte.push_back({change.offset + at, {change.errors[at]}});
    }
    by_sector.push_back(std::move(change));
  }
  return by_byte.size() <= kMaxSingleBytes ? by_byte : by_sector;
}

bool Salvage::guess_element(unsigned element) {
  const std::vector<Change> changes = possible_changes(element);
  // A Gray code: each step toggles one change, and every choice of changes comes up once.
  for (unsigned step = 1; step < 1U << changes.size() && guesses_ < kMaxGuesses; ++step) {
    const Change& change = changes[std::countr_zero(step)];
    uint8_t* bytes = drafts_[element].data() + change.offset;
    xor_bytes(bytes, bytes, change.errors.data(), change.errors.size());
    ++guesses_;
    if (accept(element)) return true;
  }
  return false;
}

// Where the parity shows an error but not its place, the checksums decide.
bool Salvage::guess() {
  for (unsigned e : list_elements(select(false))) {
    if (guesses_ < kMaxGuesses && drafted_[e] == kAllSectors && guess_element(e)) return true;
  }
  return false;
}

// An element that is garbage in one sector is often so in all, also where other errors hide that.
bool Salvage::drop_garbled_elements() {
  bool dropped = false;
  for (unsigned e : list_elements(select(false))) {
    if (garbled_[e] != 0) dropped |= std::exchange(garbled_[e], kAllSectors) != kAllSectors;
  }
  return dropped;
}

}  // namespace

void salvage_row(const Code& code, std::span<Remnant> stored, size_t length,
                 const ElementCheck& check) {
  if (stored.size() != code.stored_elements() || length == 0 || length % kSalvageSectors != 0) {
    throw std::invalid_argument(
        "salvage needs one remnant for each stored element, and a length of 8 equal sectors");
  }
  Salvage(code, stored, length, check).run();
}

}  // namespace nmraid
