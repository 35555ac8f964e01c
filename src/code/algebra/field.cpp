#include "code/algebra/field.h"

#include <array>

#include "nmraid/code.h"

namespace nmraid::field {

void scale(std::span<uint8_t> row, uint8_t factor) {
  if (factor == 1) return;
  for (uint8_t& cell : row) cell = multiply(cell, factor);
}

void add_scaled(std::span<uint8_t> target, std::span<const uint8_t> source, uint8_t factor) {
  if (factor == 0) return;
  uint8_t* output = target.data();
  if (factor == 1) return xor_bytes(output, output, source.data(), target.size());
  std::array<uint8_t, 32> table;
  // For a short row, the table would cost more than it saves.
  if (target.size() < table.size()) {
    for (size_t i = 0; i < target.size(); ++i) target[i] ^= multiply(source[i], factor);
    return;
  }
  ec_init_tables(1, 1, &factor, table.data());
  ec_encode_data_update(static_cast<int>(target.size()), 1, 1, 0, table.data(),
                        const_cast<uint8_t*>(source.data()), &output);
}

unsigned weight(std::span<const uint8_t> row) {
  unsigned count = 0;
  for (uint8_t cell : row) count += cell != 0;
  return count;
}

uint8_t product_of_differences(uint8_t x, std::span<const uint8_t> roots) {
  uint8_t product = 1;
  for (uint8_t root : roots) {
    if (root != x) product = multiply(product, x ^ root);
  }
  return product;
}

}  // namespace nmraid::field
