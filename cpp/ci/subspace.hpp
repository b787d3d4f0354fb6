// Combinations and overlaps of some long real vectors, in one pass over memory.
#pragma once

#include <vector>

#include "ci/loops.hpp"
#include "support/team.hpp"

namespace rdmcore::ci {

// targets[i] ← Σ mixing[i, j] sources[j], if there are sources. Then overlaps[i, k] is the dot
// product of targets[i] and others[k]. A target may be among the sources and among the others.
struct Recombination {
  Index length;
  bool adds;  // Whether the sums are added to the targets, in place of replacing them.
  std::vector<const double*> sources;
  const double* mixing;
  std::vector<double*> targets;
  std::vector<const double*> others;
};

void recombine(const Recombination& work, double* overlaps, const Loops& loops, Team& team);

}  // namespace rdmcore::ci
