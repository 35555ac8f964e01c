#pragma once

#include <cstddef>
#include <cstdint>

// Multiplication with the GFNI and AVX-512 instructions, which ISA-L 2.30 does not combine.
namespace nmraid::gfni {

// Unless this holds, only bit_matrix() may be called.
bool usable();

// Multiplication by `factor` as the 8 x 8 bit matrix that GF2P8AFFINEQB takes.
uint64_t bit_matrix(uint8_t factor);

// A matrix of bit matrices, column after column.
struct Factors {
  const uint64_t* cells;
  unsigned rows;
  unsigned columns;
};

// outputs = factors * inputs.
void apply(Factors factors, const uint8_t* const* inputs, uint8_t* const* outputs, size_t length);

// outputs += one column of bit matrices * input.
using AddColumn = void (*)(const uint64_t* column, const uint8_t* input, uint8_t* const* outputs,
                           size_t length, unsigned rows);

// The routine for columns of that many rows. A patch is so short that choosing one each time shows.
AddColumn column_adder(unsigned rows);

}  // namespace nmraid::gfni
