// The one-particle density matrix of the strings on the rows of ψ.
#pragma once

#include "ci/loops.hpp"
#include "ci/string_table.hpp"
#include "support/team.hpp"

namespace rdmcore::ci {

// Writes density[b, c] = ⟨ψ|c†b|ψ⟩, which is exactly Hermitian and has as many parts as ψ.
void row_density(const StringTable& strings, const double* psi, Index columns, Index parts,
                 double* density, const Loops& loops, Team& team);

}  // namespace rdmcore::ci
