#pragma once

#include <gtest/gtest.h>

#include <string>

namespace nmraid {

inline ::testing::AssertionResult holds(const std::string& text, const std::string& part) {
  if (text.find(part) != std::string::npos) return ::testing::AssertionSuccess();
  return ::testing::AssertionFailure() << "no '" << part << "' in: " << text;
}

template <typename Outcome>
std::string message_of(const Outcome& outcome) {
  return outcome ? "no error" : outcome.error().message;
}

}  // namespace nmraid
