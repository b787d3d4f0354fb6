// Lanczos's three-term recurrence on CI vectors, with its vector passes fused with the product.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "ci/string_operator.hpp"

namespace rdmcore::ci {

// H v[j] = norms[j] v[j − 1] + diagonal[j] v[j] + norms[j + 1] v[j + 1], for unit vectors v. The
// basis holds norms[j] v[j], which saves a pass over each vector.
struct Tridiagonal {
  std::vector<double> diagonal, norms;
};

struct StoppingRule {
  // `is_enough` is asked from this many products on, and whenever a norm is at most `least_norm`.
  Index first_checked;
  double least_norm;
  std::function<bool(const Tridiagonal&)> is_enough;
};

// Fills the rows of `basis` with the vectors that follow `start`, until the rule stops it or they
// are used up.
Tridiagonal recur(const StringOperator& terms, const double* start, std::span<double* const> basis,
                  Index parts, const StoppingRule& rule, const Loops& loops, Team& team);

// result ← Σ weights[i] vectors[i], all complex and of the operator's shape and parity.
void combine(const StringOperator& terms, const double* weights,
             std::span<const double* const> vectors, double* result, const Loops& loops,
             Team& team);

}  // namespace rdmcore::ci
