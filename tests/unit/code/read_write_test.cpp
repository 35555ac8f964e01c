#include "nmraid/read_write.h"

#include <gtest/gtest.h>

#include <algorithm>

#include "unit/code/reference.h"

namespace nmraid {
namespace {

using reference::Random;
using Placed = ReadWriteCode::Placed;
using Symbols = ReadWriteCode::Symbols;

constexpr size_t kLength = 70;

Placed pick(const Placed& word, const std::vector<unsigned>& positions) {
  Placed result;
  for (unsigned position : positions) result[position] = word.at(position);
  return result;
}

void overwrite(Placed& word, const Placed& symbols) {
  for (const auto& [position, symbol] : symbols) word[position] = symbol;
}

// One symbol of one byte for each digit.
Symbols bits(std::string_view digits) {
  Symbols result;
  for (char digit : digits) result.push_back({digit == '1'});
  return result;
}

Placed placed_bits(std::string_view digits) {
  Placed result;
  for (unsigned i = 0; i < digits.size(); ++i) result[i] = {digits[i] == '1'};
  return result;
}

ReadWriteCode table_one_code() {
  return {{2, 3, 3, 4}, Matrix(4, 3, {0, 0, 1, 0, 1, 1, 1, 0, 1, 1, 1, 1})};
}

TEST(ReadWrite, MatchesTableOne) {
  const ReadWriteCode code = table_one_code();
  const char* const lines[][3] = {{"00", "0", "0000"}, {"00", "1", "1111"}, {"01", "0", "0101"},
                                  {"01", "1", "1010"}, {"10", "0", "0011"}, {"10", "1", "1100"},
                                  {"11", "0", "0110"}, {"11", "1", "1001"}};
  for (const auto& [data, slack, word] : lines) {
    EXPECT_EQ(code.encode(bits(data), bits(slack)), placed_bits(word));
    for (unsigned away = 0; away < 4; ++away) {
      Placed rest = placed_bits(word);
      rest.erase(away);
      EXPECT_EQ(code.read(rest), bits(data));
      EXPECT_EQ(code.repair(rest), placed_bits(word));
    }
  }
  const std::vector<unsigned> writable = {0, 2, 3};
  EXPECT_EQ(code.write(placed_bits("011"), bits("01"), writable),
            pick(placed_bits("0101"), writable));
  EXPECT_FALSE(code.repair(placed_bits("0111")));
}

Placed random_word(const ReadWriteCode& code, const Symbols& data, Random& random) {
  return code.encode(data, random.buffers(code.slack(), kLength));
}

TEST(ReadWrite, ReadsFromAnyRAfterWritingToAnyW) {
  Random random;
  for (const auto [k, r, w, n] : std::vector<ReadWriteCode::Parameters>{{1, 1, 1, 1},
                                                                        {1, 2, 2, 3},
                                                                        {4, 4, 6, 6},
                                                                        {3, 7, 3, 7},
                                                                        {4, 7, 7, 10},
                                                                        {99, 150, 204, 255}}) {
    const ReadWriteCode code({k, r, w, n});
    Symbols data = random.buffers(k, kLength);
    Placed word = random_word(code, data, random);
    for (unsigned step = 0; step < (n < 100 ? 50 : 2); ++step) {
      const Symbols delta = random.buffers(k, kLength);
      for (unsigned i = 0; i < k; ++i) {
        xor_bytes(data[i].data(), data[i].data(), delta[i].data(), kLength);
      }
      const std::vector<unsigned> writable = random.choose(w, n);
      const Placed written = code.write(pick(word, random.choose(r, n)), data, writable);
      for (const auto& [at, change] : code.differential_write(delta, writable)) {
        xor_bytes(word[at].data(), word[at].data(), change.data(), kLength);
      }
      ASSERT_EQ(written, pick(word, writable));
      ASSERT_EQ(code.read(pick(word, random.choose(r, n))), data);
    }
  }
}

TEST(ReadWrite, IsTheVolumeCode) {
  Random random;
  const reference::Buffers row =
      random.word(reference::generator({CodeKind::rw, 4, 4, 2}), kLength);
  Placed stored;
  for (unsigned strip = 2; strip < 8; ++strip) stored[strip] = row[strip];
  EXPECT_EQ(ReadWriteCode({4, 6, 6, 8}).read(stored), Symbols(row.begin() + 8, row.end()));
}

TEST(ReadWrite, RepairsWrongAndMissingSymbols) {
  Random random;
  const ReadWriteCode code({4, 6, 12, 14});
  for (unsigned trial = 0; trial < 20; ++trial) {
    const Placed word = random_word(code, random.buffers(4, kLength), random);
    const std::vector<unsigned> present = random.choose(13, 14);
    Placed stored = pick(word, present);
    for (unsigned i = 0; i < 3; ++i) stored[present[i]] = random.bytes(kLength);
    ASSERT_EQ(code.repair(stored), word);
    stored[present[3]] = random.bytes(kLength);
    ASSERT_FALSE(code.repair(stored));
  }
}

TEST(ReadWrite, SwitchesParametersWithSymbolsAway) {
  Random random;
  ReadWriteCode code({8, 9, 9, 10});
  Placed word = random_word(code, random.buffers(8, kLength), random);
  for (const auto [k, r, w, n] : std::vector<ReadWriteCode::Parameters>{
           {4, 7, 7, 10}, {9, 11, 12, 14}, {2, 3, 4, 5}, {5, 5, 6, 6}}) {
    const ReadWriteCode next({k, r, w, n});
    const Symbols data = random.buffers(k, kLength);
    const auto old = code.parameters();
    // The first n - w positions are not written.
    std::vector<unsigned> writable = random.choose(w, w);
    for (unsigned& position : writable) position += n - w;
    overwrite(word, code.switch_to(next, pick(word, random.choose(old.r, old.n)), data, writable));
    word.erase(word.lower_bound(n), word.end());
    for (unsigned i = 0; i < 20; ++i) ASSERT_EQ(next.read(pick(word, random.choose(r, n))), data);
    code = next;
  }
}

TEST(ReadWrite, AnySlackManySymbolsTakeEveryValueWhateverTheData) {
  Random random;
  const ReadWriteCode code({2, 4, 4, 6});
  Symbols data = {reference::Bytes(65536, random.nonzero()), reference::Bytes(65536, 7)};
  Symbols slack(2);
  for (unsigned value = 0; value < 65536; ++value) {
    slack[0].push_back(static_cast<uint8_t>(value));
    slack[1].push_back(static_cast<uint8_t>(value >> 8));
  }
  const Placed word = code.encode(data, slack);
  for (unsigned a = 0; a < 6; ++a) {
    for (unsigned b = 0; b < a; ++b) {
      std::vector<bool> seen(65536);
      for (size_t i = 0; i < seen.size(); ++i) seen[word.at(a)[i] * 256 + word.at(b)[i]] = true;
      EXPECT_EQ(std::ranges::count(seen, true), 65536);
    }
  }
}

TEST(ReadWrite, RefusesMisuse) {
  using List = std::vector<unsigned>;
  EXPECT_THROW(ReadWriteCode({3, 3, 3, 4}), std::invalid_argument);
  EXPECT_THROW(ReadWriteCode({2, 3, 255, 256}), std::invalid_argument);
  const ReadWriteCode code({2, 3, 3, 4});
  EXPECT_THROW(code.read(placed_bits("01")), std::invalid_argument);
  EXPECT_THROW(code.read(placed_bits("01010")), std::invalid_argument);
  EXPECT_THROW(code.encode({{1}, {1, 2}}, bits("0")), std::invalid_argument);
  EXPECT_THROW(code.differential_write(bits("01"), List{0, 1, 1}), std::invalid_argument);
  EXPECT_THROW(code.differential_write(bits("01"), List{0, 1}), std::invalid_argument);
  EXPECT_THROW(code.differential_write({}, List{0, 1, 2}), std::invalid_argument);
  EXPECT_THROW(
      code.switch_to(ReadWriteCode({2, 3, 4, 5}), placed_bits("000"), bits("01"), List{0, 1, 2, 3}),
      std::invalid_argument);
  EXPECT_THROW(ReadWriteCode({2, 3, 3, 4}, Matrix(4, 3)).read(placed_bits("000")),
               std::invalid_argument);
}

}  // namespace
}  // namespace nmraid
