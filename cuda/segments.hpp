// The CUDA back end's entry points. They take and return what the CPU's do.
#pragma once

#include "blocks.hpp"
#include "window/rotations.hpp"

namespace rdmcore::cuda {

void run_sliding(const Segment& segment, const BlockSource& source, const Kernels& kernels,
                 Team& team);

void run_steady(const Segment& segment, const double* block, const Rotations& rotations,
                Team& team);

// Calls allocate(size) with `wanted`, and with half as much until the device has the memory.
template <class Allocate>
void allocate_up_to(Index wanted, Allocate&& allocate) {
  for (Index size = wanted;; size = (size + 1) / 2) {
    try {
      return allocate(size);
    } catch (const OutOfMemory&) {
      if (size == 1) throw;
    }
  }
}

}  // namespace rdmcore::cuda
