// An operator on a state of two kinds of particle, which is a matrix ψ over the states of each.
#pragma once

#include "kernels/kernels.hpp"
#include "support/team.hpp"

namespace rdmcore {

// left·ψ + ψ·rightᵀ + diagonal∘ψ. A parity of ±1 says that ψᵀ = ±ψ and right = left.
struct StringOperator {
  SparseRows left, right;
  const double* diagonal;  // May be null.
  int parity;
};

// Each entry of ψ and of the result has `parts` numbers: 1 if it is real, 2 if it is complex.
void string_product(const StringOperator& terms, const double* psi, Index parts, double* result,
                    const Kernels& kernels, Team& team);

}  // namespace rdmcore
