#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

// Multiplication with AVX2, by looking up each half of a byte. The method is ISA-L's too; this one
// takes more bytes for each load of a table, and adds without multiplying where a factor is 1.
namespace nmraid::shuffle {

// Unless this holds, only table() may be called.
bool usable();
// Whether the processor has AVX-512 or GFNI, which ISA-L may use and this does not.
bool outclassed();

// The products of a factor with each value of the low half of a byte, and of the high half.
struct Table {
  std::array<uint8_t, 16> low;
  std::array<uint8_t, 16> high;
};

Table table(uint8_t factor);

// A matrix of tables, column after column.
struct Factors {
  const Table* cells;
  unsigned rows;
  unsigned columns;
};

// outputs = factors * inputs, leaving out the rows before `first_row`.
void apply(Factors factors, unsigned first_row, const uint8_t* const* inputs,
           uint8_t* const* outputs, size_t length);

// outputs += factors * input, for factors of one column.
void add(Factors factors, const uint8_t* input, uint8_t* const* outputs, size_t length);

}  // namespace nmraid::shuffle
