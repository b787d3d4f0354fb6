// The kernels that act on Quads, on the whole team where the matrix is large enough to share.
// No bit of a result depends on the threads.
#pragma once

#include "window/triangle.hpp"

namespace rdmcore {

inline bool is_worth_sharing(const Block& block) {
  return block.rows * block.columns >= tuning::kEntriesPerTask;
}

// y ← Ax, and x ← x + Aᵀy.
void multiply(const Kernels& kernels, Team& team, Block a, const Quad* x, Quad* y);
void add_transposed(const Kernels& kernels, Team& team, Block a, const Quad* y, Quad* x);

// In place: x ← R⁻¹x and R⁻ᵀx. A vector `applied` is multiplied by Rᵀ and by R on the way.
void solve(const Kernels& kernels, Team& team, PackedTriangle r, const double* reciprocals, Quad* x,
           Quad* applied = nullptr);
void solve_transposed(const Kernels& kernels, Team& team, PackedTriangle r,
                      const double* reciprocals, Quad* x, Quad* applied = nullptr);

}  // namespace rdmcore
