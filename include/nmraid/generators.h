#pragma once

#include "nmraid/matrix.h"

// The matrices that define the codes. A dispersal matrix is given by its check rows alone, `parity`
// rows of `data` factors; above them stands the identity. Each function throws
// std::invalid_argument outside its range.
namespace nmraid {

// Mann's algorithm 3.8: column elimination in a Vandermonde matrix. data + parity <= 256.
Matrix dispersal_by_elimination(unsigned data, unsigned parity);
// Mann's algorithm 3.11: the same matrix, from Lagrange's formula.
Matrix dispersal_by_interpolation(unsigned data, unsigned parity);
// Mann's algorithm 3.17, the rs code: the first row is all ones, and no factor depends on the
// shape. data <= 127, parity <= 129.
Matrix dispersal_with_parity_row(unsigned data, unsigned parity);

// The cauchy code: 1 / (i XOR (data + j)), scaled to ones in its first row and its first column.
// data + parity <= 256.
Matrix normalised_cauchy(unsigned data, unsigned parity);

// The rw code: row i holds the powers 1 to `columns` of i + 1. columns <= rows <= 255.
Matrix read_write_vandermonde(unsigned rows, unsigned columns);

}  // namespace nmraid
