// Matrix products on one thread or on all. No bit of a result depends on the threads.
#pragma once

#include "kernels/kernels.hpp"
#include "support/buffer.hpp"
#include "support/team.hpp"

namespace rdmcore {

// The part of a matrix from (row, column) on.
inline Planes from(Planes matrix, Index row, Index column) {
  for (double** plane : {&matrix.real, &matrix.imag}) {
    if (*plane != nullptr) *plane += row * matrix.pitch + column;
  }
  return matrix;
}

inline Planes real_part(Planes matrix) { return {matrix.real, nullptr, matrix.pitch}; }

class Multiplier {
 public:
  Multiplier(const Kernels& kernels, Team& team) : kernels(kernels), team(team) {}

  void multiply(const Product& product);
  void multiply_alone(const Product& product, int worker);

  // sum ← Σ weights[t] · (the `length` entries from terms + t·stride). `sum` may be a term.
  void combine(const double* weights, Index count, const double* terms, Index stride, Index length,
               double* sum);

  // The bytes of one worker's storage.
  static constexpr double kWorkspace = 8.0 * kProductDepth * (3 * kProductColumns + kProductRows);

  const Kernels& kernels;
  Team& team;

 private:
  bool multiply_small(const Product& product) const;
  void multiply_large(const Product& product, int worker);
};

}  // namespace rdmcore
