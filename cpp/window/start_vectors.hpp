// The fixed, pseudo-random vectors from which every back end estimates a condition number.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <random>

#include "support/types.hpp"

namespace rdmcore {

// Three steps of the power method from four random vectors miss a norm by a factor f with a
// probability of about (√p / f³)⁴ (Dixon, 1983). For both norms together and 5,000 unknowns, a miss
// by this margin has a chance below 1e-9 even if both ends of the spectrum are isolated.
inline constexpr double kEstimateMargin = 100;

inline double largest_ratio(const Quad& after, const Quad& before) {
  double largest = 0;
  for (int c = 0; c < kColumns; ++c) {
    const double ratio = after.column[c] / before.column[c];
    if (!std::isfinite(ratio)) return std::numeric_limits<double>::infinity();
    largest = std::max(largest, ratio);
  }
  return largest;
}

// Uniform in (−1, 1). This generator's sequence is the same in every standard library.
inline double uniform(std::minstd_rand& generator) {
  return 2.0 * static_cast<double>(generator()) / std::minstd_rand::max() - 1;
}

inline void fill_start_vectors(Quad* vectors, Index size) {
  std::minstd_rand generator;
  for (Index i = 0; i < size; ++i) {
    for (double& entry : vectors[i].column) entry = uniform(generator);
  }
}

}  // namespace rdmcore
