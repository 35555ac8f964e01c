#pragma once

#include <random>
#include <string>
#include <vector>

#include "unit/seed.h"

namespace nmraid {

// Damages valid texts. NMRAID_SEED and NMRAID_FUZZ_ROUNDS give other and longer runs.
class Mutator {
 public:
  explicit Mutator(std::vector<std::string> samples)
      : samples_(std::move(samples)), random_(test_seed()) {}

  static unsigned long rounds() { return fuzz_rounds(3000); }

  std::string next() {
    static const std::vector<std::string> kTokens = {
        "{",       "}",       "[[[[[[[[[[", "\"",    ",",    ":",
        "\\u0000", "\\ud800", "-1",         "1e999", "null", "true",
        "0x",      "\xff",    "_hex",       "/*",    "#",    "99999999999999999999"};
    std::string text = pick(samples_);
    for (size_t edits = below(4); edits > 0 && !text.empty(); --edits) {
      const size_t place = below(text.size());
      switch (below(4)) {
        case 0:
          text[place] = static_cast<char>(below(256));
          break;
        case 1:
          text.erase(place, below(8));
          break;
        case 2:
          text.insert(place, pick(kTokens));
          break;
        default:
          text.insert(place, pick(samples_).substr(below(8), below(24)));
      }
    }
    return text;
  }

 private:
  size_t below(size_t limit) { return random_() % limit; }
  const std::string& pick(const std::vector<std::string>& list) { return list[below(list.size())]; }

  std::vector<std::string> samples_;
  std::mt19937_64 random_;
};

}  // namespace nmraid
