// A real operator on a state of two kinds of fermion, which is a matrix ψ over the strings of each.
#pragma once

#include "ci/loops.hpp"
#include "ci/string_table.hpp"
#include "support/team.hpp"

namespace rdmcore::ci {

// Σ integrals[p,q,r,s] p†q r†s + Σ one_body[p,q] p†q + Σ one_body[r,s] r†s, in which p†q acts on
// the rows of ψ and r†s on its columns.
struct PairTerm {
  const StringTable *rows = nullptr, *columns = nullptr;
  const double* integrals = nullptr;  // Null if there is no such term.
  const double* one_body = nullptr;   // May be null.
};

// left·ψ + ψ·rightᵀ + diagonal∘ψ + pairs(ψ).
struct StringOperator {
  SparseMatrix left, right;
  const double* diagonal;  // May be null.
  PairTerm pairs;
  // ±1 says that ψᵀ = ±ψ, and that the operator treats rows and columns alike. Otherwise it is 0.
  int parity;

  Index entries() const { return left.size * right.size; }
  // About how many multiplications a product takes for each number of ψ.
  double work() const;
};

// Writes X, which is the product or, with a parity, gives it as X ± Xᵀ. Returns Re ⟨ψ|product⟩.
double unmirrored_product(const StringOperator& terms, const double* psi, Index parts,
                          double* result, const Loops& loops, Team& team);

void product(const StringOperator& terms, const double* psi, Index parts, double* result,
             const Loops& loops, Team& team);

}  // namespace rdmcore::ci
