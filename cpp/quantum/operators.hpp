// Hermitian operators, and the real coordinates of a Hermitian matrix.
#pragma once

#include <cstdint>

#include "quantum/complex_matrix.hpp"

namespace rdmcore {

// The real coordinates of a Hermitian matrix X: √2 Re X[a,b] and √2 Im X[a,b] for each pair (a, b)
// with a < b, then the products of its diagonal with each row of `diagonals`.
struct Coordinates {
  const std::int64_t* pairs;
  Index pair_count;
  const double* diagonals;  // (diagonal_count, states)
  Index diagonal_count;

  Index size() const { return 2 * pair_count + diagonal_count; }
};

struct Operators {
  const Complex* matrices;  // (count, states, states)
  Index count;
  Index states;
};

}  // namespace rdmcore
