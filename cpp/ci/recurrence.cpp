#include "ci/recurrence.hpp"

#include <cmath>

#include "ci/mirror.hpp"

namespace rdmcore::ci {
namespace {

constexpr Index kStretch = 1 << 13;  // The numbers of a task, in a vector without a parity.

// Returns the sum of update(offset, length) over stretches that make up `count` numbers.
template <class Update>
double over_stretches(Index count, Team& team, Update update) {
  return sum_of_tasks(team, ceil_div(count, kStretch), [&](Index task, int) {
    return update(task * kStretch, std::min(kStretch, count - task * kStretch));
  });
}

// As `Mirror::run`, for a vector with or without a parity.
template <class Update>
double rewrite(const StringOperator& terms, double* vector, Index parts, bool folds,
               const Loops& loops, Team& team, Update update) {
  if (terms.parity == 0) return over_stretches(terms.entries() * parts, team, update);
  return Mirror(vector, terms.left.size, parts, terms.parity, loops).run(folds, team, update);
}

}  // namespace

Tridiagonal recur(const StringOperator& terms, const double* start, std::span<double* const> basis,
                  Index parts, const StoppingRule& rule, const Loops& loops, Team& team) {
  Tridiagonal matrix;
  matrix.norms.push_back(
      std::sqrt(over_stretches(terms.entries() * parts, team, [&](Index offset, Index length) {
        return loops.dot(start + offset, start + offset, length);
      })));
  const double* current = start;
  const double* previous = start;
  double previous_weight = 0;
  for (double* next : basis) {
    const double norm = matrix.norms.back();
    const double mean = unmirrored_product(terms, current, parts, next, loops, team) / norm / norm;
    const double weights[] = {1 / norm, -mean / norm, previous_weight};
    const double next_norm =
        std::sqrt(rewrite(terms, next, parts, true, loops, team, [&](Index offset, Index length) {
          return loops.three_terms(weights, current + offset, previous + offset, length,
                                   next + offset);
        }));
    matrix.diagonal.push_back(mean);
    matrix.norms.push_back(next_norm);
    const bool is_due = std::ssize(matrix.diagonal) >= rule.first_checked;
    if ((is_due || !(next_norm > rule.least_norm)) && rule.is_enough(matrix)) break;
    previous = current;
    previous_weight = -next_norm / norm;
    current = next;
  }
  return matrix;
}

void combine(const StringOperator& terms, const double* weights,
             std::span<const double* const> vectors, double* result, const Loops& loops,
             Team& team) {
  rewrite(terms, result, 2, false, loops, team, [&](Index offset, Index length) {
    loops.combine(weights, vectors.data(), std::ssize(vectors), offset, length, result + offset);
    return 0.0;
  });
}

}  // namespace rdmcore::ci
