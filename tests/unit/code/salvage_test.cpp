#include "nmraid/salvage.h"

#include <gtest/gtest.h>

#include <algorithm>

#include "unit/code/reference.h"

namespace nmraid {
namespace {

using enum CodeKind;
using reference::Buffers;
using reference::Random;

constexpr size_t kBlock = 4096;
constexpr size_t kSector = kBlock / kSalvageSectors;

class DamagedRow {
 public:
  DamagedRow(const Shape& shape, Random& random)
      : random_(random),
        code_(Code::get(shape)),
        truth_(random.word(reference::generator(shape), kBlock)),
        bytes_(truth_) {
    for (unsigned e = 0; e < code_->stored_elements(); ++e) {
      remnants_.push_back({bytes_[e].data(), 0xFF, true});
    }
  }

  unsigned depth() const { return code_->depth(); }
  unsigned checks() const { return checks_; }

  void rot(unsigned element, size_t offset) {
    bytes_[element][offset] ^= random_.nonzero();
    remnants_[element].verified = false;
  }

  void garble(unsigned element, unsigned sector) {
    for (size_t i = 0; i < kSector; ++i) rot(element, sector * kSector + i);
  }

  void fail_read(unsigned element, unsigned sector) {
    garble(element, sector);
    remnants_[element].sectors_read &= static_cast<uint8_t>(~(1U << sector));
  }

  void lose(unsigned element) {
    for (unsigned sector = 0; sector < kSalvageSectors; ++sector) fail_read(element, sector);
  }

  // Returns the elements that stay lost, having checked the bytes of all.
  std::vector<unsigned> salvage() {
    const Buffers before = bytes_;
    salvage_row(*code_, remnants_, kBlock, [&](unsigned element, const uint8_t* bytes) {
      ++checks_;
      return std::equal(bytes, bytes + kBlock, truth_[element].begin());
    });
    std::vector<unsigned> lost;
    for (unsigned e = 0; e < remnants_.size(); ++e) {
      EXPECT_TRUE(bytes_[e] == (remnants_[e].verified ? truth_[e] : before[e])) << "element " << e;
      if (!remnants_[e].verified) lost.push_back(e);
    }
    return lost;
  }

 private:
  Random& random_;
  std::shared_ptr<const Code> code_;
  Buffers truth_;
  Buffers bytes_;
  std::vector<Remnant> remnants_;
  unsigned checks_ = 0;
};

const std::vector<unsigned> kNone;

// Codes of six or seven strips that survive two losses.
class Salvage : public testing::TestWithParam<Shape> {
 protected:
  // Damage hits whole strips, or the xor code would decode it element by element.
  template <typename... Arguments>
  void hit(void (DamagedRow::*damage)(unsigned, Arguments...), unsigned strip,
           std::type_identity_t<Arguments>... arguments) {
    for (unsigned i = 0; i < row.depth(); ++i) (row.*damage)(strip * row.depth() + i, arguments...);
  }

  void rot_strip(unsigned strip, size_t offset) {
    for (unsigned i = 0; i < row.depth(); ++i) row.rot(strip * row.depth() + i, offset + i);
  }

  Random random;
  DamagedRow row{GetParam(), random};
};

INSTANTIATE_TEST_SUITE_P(AllCodes, Salvage,
                         testing::Values(Shape{rs, 4, 2}, Shape{cauchy, 4, 2},
                                         Shape{xor_array, 4, 2}, Shape{rw, 3, 3, 1}));

TEST_P(Salvage, JoinsSectorsThoughEveryStripIsHit) {
  for (unsigned strip = 0; strip < 6; ++strip) {
    hit(&DamagedRow::fail_read, strip, strip);
    hit(&DamagedRow::fail_read, strip, strip + 1);
  }
  EXPECT_EQ(row.salvage(), kNone);
}

TEST_P(Salvage, LocatesRotInThreeStrips) {
  for (unsigned strip : {0, 2, 5}) rot_strip(strip, 100 + 10 * strip);
  EXPECT_EQ(row.salvage(), kNone);
}

TEST_P(Salvage, LocatesRotInEveryStrip) {
  for (unsigned strip = 0; strip < 6; ++strip) {
    for (size_t offset = 10 * strip; offset < 4000; offset += 100) rot_strip(strip, offset);
  }
  EXPECT_EQ(row.salvage(), kNone);
}

TEST_P(Salvage, CombinesAMissingStripWithAPartialAndARottenOne) {
  hit(&DamagedRow::lose, 1);
  hit(&DamagedRow::fail_read, 2, 3);
  rot_strip(2, 17);
  rot_strip(4, 40);
  EXPECT_EQ(row.salvage(), kNone);
}

TEST_P(Salvage, KeepsWhatWasReadOfAHopelessRowAndBoundsItsGuesses) {
  for (unsigned strip = 0; strip < 4; ++strip) {
    for (unsigned sector = 0; sector < kSalvageSectors; ++sector) {
      hit(&DamagedRow::garble, strip, sector);
    }
  }
  EXPECT_EQ(row.salvage().size(), 4 * row.depth());
  EXPECT_LT(row.checks(), 600U);
}

TEST(SalvageRow, DoesWithoutAnElementThatIsGarbageThroughout) {
  Random random;
  DamagedRow row({rs, 2, 2}, random);
  for (unsigned sector = 0; sector < kSalvageSectors; ++sector) row.garble(3, sector);
  // Nothing can give this sector of element 0.
  row.fail_read(0, 1);
  row.fail_read(2, 1);
  // In this sector, two errors in a column hide which elements have them.
  for (size_t i = 0; i < kSector; ++i) row.rot(1, 5 * kSector + i);
  EXPECT_EQ(row.salvage(), (std::vector<unsigned>{0, 2, 3}));
}

TEST(SalvageRow, LocatesUpToHalfTheUnusedParityInEachColumn) {
  Random random;
  for (const Shape& shape : std::vector<Shape>{
           {rs, 10, 5}, {rs, 30, 21}, {cauchy, 30, 21}, {cauchy, 247, 9}, {rw, 20, 16, 3}}) {
    DamagedRow row(shape, random);
    row.lose(shape.width() - 1);
    const unsigned errors = (shape.tolerance() - 1) / 2;
    for (size_t offset = 0; offset < kBlock; offset += 13) {
      for (unsigned strip : random.choose(errors, shape.width() - 1)) row.rot(strip, offset);
    }
    EXPECT_EQ(row.salvage(), kNone) << to_string(shape);
  }
}

TEST(SalvageRow, LetsChecksumsPlaceWhatOneParityOnlyDetects) {
  Random random;
  DamagedRow row({rs, 4, 1}, random);
  for (unsigned strip : {0, 1, 3}) row.rot(strip, 7 + strip);
  EXPECT_EQ(row.salvage(), kNone);
}

TEST(SalvageRow, TreatsAGarbledBlockAsAnErasure) {
  Random random;
  DamagedRow row({rs, 4, 2}, random);
  for (unsigned sector = 0; sector < kSalvageSectors; ++sector) row.garble(0, sector);
  row.rot(1, 5);
  row.rot(2, 900);
  EXPECT_EQ(row.salvage(), kNone);
}

TEST(SalvageRow, UsesProvenElementsForTheRest) {
  Random random;
  DamagedRow row({rs, 4, 2}, random);
  // Two errors in one column cannot be located, but once the third block is whole they need not be.
  row.rot(0, 5);
  row.rot(1, 5);
  row.rot(2, 6);
  EXPECT_EQ(row.salvage(), kNone);
}

TEST(SalvageRow, LosesOnlyTheBlocksOfASectorBeyondTheParity) {
  Random random;
  DamagedRow row({rs, 4, 2}, random);
  for (unsigned strip : {0, 1, 4}) row.fail_read(strip, 2);
  row.fail_read(3, 5);
  EXPECT_EQ(row.salvage(), (std::vector<unsigned>{0, 1, 4}));
}

TEST(SalvageRow, RecoversPartOfAnXorRowBeyondItsTolerance) {
  Random random;
  DamagedRow row({xor_array, 3, 2}, random);
  for (unsigned element = 0; element < 5; ++element) row.lose(element);
  EXPECT_EQ(row.salvage(), (std::vector<unsigned>{1, 2, 3, 4}));
}

TEST(SalvageRow, LocatesPairsOfErrorsInTheXorCode) {
  Random random;
  DamagedRow row({xor_array, 7, 3}, random);
  for (size_t offset = 0; offset < kBlock; offset += 16) {
    for (unsigned element : random.choose(2, 7 * 6)) row.rot(element, offset);
  }
  EXPECT_EQ(row.salvage(), kNone);
}

TEST(SalvageRow, RefusesARowOfTheWrongSize) {
  std::vector<Remnant> remnants(5);
  EXPECT_THROW(salvage_row(*Code::get({rs, 4, 2}), remnants, kBlock, {}), std::invalid_argument);
  EXPECT_THROW(salvage_row(*Code::get({rs, 4, 1}), remnants, 12, {}), std::invalid_argument);
}

}  // namespace
}  // namespace nmraid
