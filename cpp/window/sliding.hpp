// The delay scheme over blocks that differ from step to step.
#pragma once

#include <span>

#include "kernels/kernels.hpp"
#include "support/team.hpp"
#include "window/segment.hpp"

namespace rdmcore {

// Block t maps the unknowns to the observables at time t. Its entries are at most of order one.
class BlockSource {
 public:
  virtual ~BlockSource() = default;

  // Writes the blocks of the times from `first` on, as rows of padded(unknowns) entries, with the
  // team's help. It is called for consecutive ranges of times from 0.
  virtual void build(Index first, std::span<double* const> blocks) = 0;
};

void run_sliding(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team);

// The bytes that `run_sliding` needs at most, apart from the segment's own arrays.
double sliding_workspace(Layout layout, double unknowns, double observables, int threads);

}  // namespace rdmcore
