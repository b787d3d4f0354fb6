// Sums over four columns at once, which most kernels are made of.
#pragma once

#include <launch.cuh>

namespace rdmcore::cuda {

// `factor` times row i of a column-major matrix (length, kColumns).
__device__ inline Quad scaled_row(double factor, Reals matrix, Index length, Index i) {
  Quad row;
  for (int c = 0; c < kColumns; ++c) row.column[c] = factor * at(matrix, i + c * length);
  return row;
}

__device__ inline Quad minus(Quad left, const Quad& right) {
  for (int c = 0; c < kColumns; ++c) left.column[c] -= right.column[c];
  return left;
}

__device__ inline Quad times(Quad left, const Quad& right) {
  for (int c = 0; c < kColumns; ++c) left.column[c] *= right.column[c];
  return left;
}

// The product of a row of `length` entries with a column-major matrix (length, kColumns).
template <class Finish>
__device__ void row_times(Warp warp, Reals row, Reals matrix, Index length, Finish finish) {
  warp.sum(length, [=](Index i) { return scaled_row(at(row, i), matrix, length, i); }, finish);
}

}  // namespace rdmcore::cuda
