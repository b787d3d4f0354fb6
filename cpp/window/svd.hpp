// The singular values and right singular vectors of a window's matrix.
#pragma once

#include "kernels/kernels.hpp"
#include "support/team.hpp"

namespace rdmcore {

// For a matrix with `rows` ≤ `columns`, writes its singular values in descending order and its
// right singular vectors as rows. `matrix` and `vectors` have padded(columns) entries a row. The
// team shares a large one, and no bit of the result depends on the threads.
void right_singular_vectors(const double* matrix, Index rows, Index columns, double* values,
                            double* vectors, const Kernels& kernels, Team& team);

}  // namespace rdmcore
