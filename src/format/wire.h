#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <cstring>
#include <map>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

#include "base/buffer.h"

// Structs to bytes and back. A struct lists its fields once, in stored order, in a function
// `fields(wire, value)` that serves both directions. Numbers are little-endian and unpadded.
// Strings, vectors and maps begin with a 32-bit count.

namespace nmraid {

static_assert(std::endian::native == std::endian::little, "numbers are copied as they are");

template <typename T>
concept WireNumber = std::is_integral_v<T> || std::is_enum_v<T>;

class WireWriter {
 public:
  template <typename... Values>
  void operator()(const Values&... values) {
    (put(values), ...);
  }

  std::vector<uint8_t> take() {
    bytes_.resize(std::exchange(used_, 0));
    return std::move(bytes_);
  }

 private:
  static constexpr size_t kSpare = 64;

  void raw(const void* data, size_t size) {
    if (size > bytes_.size() - used_) bytes_.resize(std::max(used_ + size + kSpare, 2 * used_));
    if (size != 0) std::memcpy(bytes_.data() + used_, data, size);
    used_ += size;
  }

  template <typename T>
  void put(const T& value) {
    if constexpr (WireNumber<T>) {
      raw(&value, sizeof value);
    } else {
      fields(*this, const_cast<T&>(value));
    }
  }

  template <size_t Size>
  void put(const std::array<uint8_t, Size>& bytes) {
    raw(bytes.data(), Size);
  }

  void put(const std::string& text) {
    put(static_cast<uint32_t>(text.size()));
    raw(text.data(), text.size());
  }

  template <typename T>
  void put(const std::vector<T>& values) {
    put(static_cast<uint32_t>(values.size()));
    if constexpr (WireNumber<T>) {
      raw(values.data(), values.size() * sizeof(T));
    } else {
      for (const T& value : values) put(value);
    }
  }

  template <typename Key, typename Value>
  void put(const std::map<Key, Value>& pairs) {
    put(static_cast<uint32_t>(pairs.size()));
    for (const auto& [key, value] : pairs) (*this)(key, value);
  }

  std::vector<uint8_t> bytes_;
  size_t used_ = 0;
};

// Reads any bytes safely. Once they run out, ok() is false and the values mean nothing.
class WireReader {
 public:
  explicit WireReader(Bytes bytes) : rest_(bytes) {}

  template <typename... Values>
  void operator()(Values&... values) {
    (get(values), ...);
  }

  bool ok() const { return ok_; }
  bool at_end() const { return rest_.empty(); }

 private:
  void raw(void* data, size_t size) {
    ok_ = ok_ && size <= rest_.size();
    if (!ok_ || size == 0) return;
    std::memcpy(data, rest_.data(), size);
    rest_ = rest_.subspan(size);
  }

  size_t count() {
    uint32_t value = 0;
    get(value);
    ok_ = ok_ && value <= rest_.size();
    return ok_ ? value : 0;
  }

  template <typename T>
  void get(T& value) {
    if constexpr (WireNumber<T>) {
      raw(&value, sizeof value);
    } else {
      fields(*this, value);
    }
  }

  void get(bool& flag) {
    uint8_t byte = 0;
    get(byte);
    flag = byte != 0;
  }

  template <size_t Size>
  void get(std::array<uint8_t, Size>& bytes) {
    raw(bytes.data(), Size);
  }

  void get(std::string& text) {
    text.resize(count());
    raw(text.data(), text.size());
  }

  template <typename T>
  void get(std::vector<T>& values) {
    const size_t size = count();
    values.clear();
    if constexpr (WireNumber<T>) {
      values.resize(size);
      raw(values.data(), size * sizeof(T));
    } else {
      while (ok_ && values.size() < size) get(values.emplace_back());
    }
  }

  template <typename Key, typename Value>
  void get(std::map<Key, Value>& pairs) {
    pairs.clear();
    for (size_t left = count(); ok_ && left > 0; --left) {
      Key key{};
      get(key);
      get(pairs[key]);
    }
  }

  Bytes rest_;
  bool ok_ = true;
};

template <typename... Values>
std::vector<uint8_t> to_wire(const Values&... values) {
  WireWriter writer;
  writer(values...);
  return writer.take();
}

template <typename... Values>
bool from_wire(Bytes bytes, Values&... values) {
  WireReader reader(bytes);
  reader(values...);
  return reader.ok();
}

}  // namespace nmraid
