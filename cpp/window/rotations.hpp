// Unknowns that rotate at fixed rates, as coherences do under a constant Hamiltonian.
#pragma once

#include <cmath>
#include <complex>
#include <cstdint>
#include <vector>

#include "support/types.hpp"

namespace rdmcore {

// exp(−i angle steps). The product's rounding is put back, or it would grow with the steps.
inline std::complex<double> phase_after(double angle, Index steps) {
  const double count = static_cast<double>(steps), product = angle * count;
  return std::polar(1.0, -product) * std::complex<double>(1, -std::fma(angle, count, -product));
}

// A step multiplies x[2i] + i x[2i+1] by exp(−i (angles[a] − angles[b])), for pair i = (a, b).
struct Rotations {
  const double* angles;
  Index states;
  const std::int64_t* pairs;
  Index pair_count;

  // Writes a cosine and a sine for each pair.
  void phases_after(Index steps, double* phases) const {
    std::vector<std::complex<double>> state(states);
    for (Index a = 0; a < states; ++a) state[a] = phase_after(angles[a], steps);
    for (Index i = 0; i < pair_count; ++i) {
      const std::complex<double> a = state[pairs[2 * i]], b = state[pairs[2 * i + 1]];
      phases[2 * i] = a.real() * b.real() + a.imag() * b.imag();
      phases[2 * i + 1] = a.imag() * b.real() - a.real() * b.imag();
    }
  }

  // Writes the block `steps` after `block` (rows, unknowns), with `pitch` entries a row.
  void rotate_block(const double* block, Index rows, Index unknowns, Index steps, double* rotated,
                    Index pitch) const {
    std::vector<double> phases(2 * pair_count);
    phases_after(steps, phases.data());
    for (Index row = 0; row < rows; ++row, block += unknowns, rotated += pitch) {
      for (Index i = 0; i < 2 * pair_count; i += 2) {
        rotated[i] = block[i] * phases[i] + block[i + 1] * phases[i + 1];
        rotated[i + 1] = block[i + 1] * phases[i] - block[i] * phases[i + 1];
      }
      for (Index i = 2 * pair_count; i < unknowns; ++i) rotated[i] = block[i];
    }
  }
};

}  // namespace rdmcore
