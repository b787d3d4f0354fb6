// A sparse matrix times a dense one.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

// Fills the result from `column` on, kCount vectors at a time. Returns where it stops.
template <class Vector, int kCount>
RDMCORE_INLINE Index sparse_columns(SparseRows matrix, const double* dense, Index width,
                                    Index column, double* result) {
  constexpr Index kStep = sizeof(Vector) / sizeof(double);
  for (; column + kCount * kStep <= width; column += kCount * kStep) {
    for (Index row = 0; row < matrix.size; ++row) {
      Vector sums[kCount] = {};
      for (Index entry = matrix.starts[row]; entry < matrix.starts[row + 1]; ++entry) {
        const double* source = dense + matrix.columns[entry] * width + column;
        const double value = matrix.values[entry];
        RDMCORE_UNROLL
        for (int i = 0; i < kCount; ++i) sums[i] += value * load_as<Vector>(source + i * kStep);
      }
      RDMCORE_UNROLL
      for (int i = 0; i < kCount; ++i) store(result + row * width + column + i * kStep, sums[i]);
    }
  }
  return column;
}

void sparse_rows(SparseRows matrix, const double* dense, Index width, double* result) {
  Index column = sparse_columns<Wide, kWidth == 8 ? 4 : 8>(matrix, dense, width, 0, result);
  column = sparse_columns<Wide, 1>(matrix, dense, width, column, result);
  column = sparse_columns<double, 2>(matrix, dense, width, column, result);
  sparse_columns<double, 1>(matrix, dense, width, column, result);
}

}  // namespace
}  // namespace rdmcore
