// Kernels that move and measure windows. `values` is (times, observables), and every matrix is
// column-major.
#pragma once

#include "view.hpp"

namespace rdmcore::cuda {

using Stream = cudaStream_t;

// to ← keep · to + from, for `count` arrays of `length` entries. With keep = 0, `to` is not read.
void copy(Stream, Strided from, Strided to, Index length, Index count, double keep = 0);
void fill(Stream, Strided to, Index length, Index count, double value);
void set_identity(Stream, Strided matrices, Index size, Index count, double scale);
// The table of addresses that the batched routines take.
void point_at(Stream, Strided arrays, View<double*> table);
// The dot products, column by column, of `count` pairs of matrices (length, kColumns).
void column_products(Stream, Strided left, Strided right, Index length, Index count, Quads out);

// For each of `count` windows from `first`, a matrix (height, unknowns): the observed rows of
// `blocks` blocks that lie `stride` times apart, then zeros.
struct Stack {
  Index first, count, blocks, stride, observed, height;
};
void stack_blocks(Stream, Ring ring, Stack stack, Reals matrices);
// The upper triangles of `count` matrices (height, size), as square matrices.
void take_triangles(Stream, Reals factored, Index height, Index size, Index count, Reals triangles);
// The values of `count` windows from `first`, as matrices (height, kColumns).
void gather_values(Stream, Shape shape, Quads values, Index first, Index count, Reals windows);
// The same, less each window's matrix times its anchor. A row and an anchor always round alike.
void gather_deviations(Stream, Shape shape, Ring ring, Quads values, Index first, Index count,
                       Reals anchors, Reals windows);

// out (count, observables) ← the block at each time from `first` times its vector, in the rows
// from `first_row` on.
void apply_blocks(Stream, Ring ring, Index first, Index count, Strided vectors, Quads out,
                  Index first_row = 0);
void copy_probes(Stream, Quads from, Quads to, Index count);
// Adds `sign` times the pure scheme's offsets; see `Offsets` in quantum/tangent.hpp.
void shift_values(Stream, Reals at_anchor, Quads expected, double sign, Index count, Quads values);
// The squared distance of each of `count` sets of `length` values from the expected ones.
void squared_errors(Stream, Quads values, Quads expected, Index length, Index count, Quads out);
// The norm of the data's column in each of `count` matrices (length, kColumns).
void data_norms(Stream, Reals matrices, Index length, Index count, Reals norms);

// [0 Rᵀ; R 0] + shift · 1 for each of `count` square matrices R.
void embed_triangles(Stream, Reals triangles, Index size, Index count, double shift,
                     Reals symmetric);
// Σ⁺ Vᵀ, and the kept rows of Vᵀ, from the eigenpairs of those, which ascend. At most `most`
// singular values are kept.
void invert_eigenpairs(Stream, Reals vectors, Reals values, Index size, Index count, Index most,
                       double r_tol, Strided bases, Reals kept_vectors);

// A field-free stretch predicts `weights` (observed, height) times a window. This is the unit lower
// triangle that ties together the predictions of `steps` consecutive windows of a chain.
void fill_recursion(Stream, Shape shape, Reals weights, Index steps, Reals matrix);
// Its right-hand sides, (steps · observed, kColumns) for each chain, from a matrix
// (observed, kColumns) for each of `count` windows. And its solutions, back as values.
void gather_chains(Stream, Shape shape, Reals windows, Index count, Index steps, Reals chains);
void scatter_chains(Stream, Shape shape, Reals chains, Index count, Index steps, Quads values);

}  // namespace rdmcore::cuda
