// Hermitian operators, laid out so that one matrix product applies them all.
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

  Index pitch() const { return padded(count); }

  // A state, as a row, times this table gives (O_m ψ)[a] at a·pitch() + m.
  ComplexMatrix table() const {
    ComplexMatrix table(states, states * pitch());
    for (Index m = 0; m < count; ++m) {
      for (Index a = 0; a < states; ++a) {
        for (Index b = 0; b < states; ++b) {
          table.set(b, a * pitch() + m, matrices[(m * states + a) * states + b]);
        }
      }
    }
    return table;
  }
};

}  // namespace rdmcore
