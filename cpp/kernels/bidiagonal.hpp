// One pass of the reduction to bidiagonal form, which reads each row from memory once.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

template <int Count>
RDMCORE_INLINE void reflect_some(const Reflections& step, double* rows, Index pitch, double* column,
                                 double* sum) {
  const double *pending = step.pending, *right = step.right;
  const Index width = step.width;
  double before[Count], weights[Count], after[Count];
  Wide products[Count];
  RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
    before[r] = column[r];
    products[r] = Wide{};
  }
  for (Index j = 0; j < width; j += kWidth) {
    RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
      products[r] += (load(rows + r * pitch + j) - before[r] * load(pending + j)) * load(right + j);
    }
  }
  RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
    double product = 0;
    RDMCORE_UNROLL for (int i = 0; i < kWidth; ++i) product += products[r][i];
    weights[r] = step.scale * product;
    column[r] = after[r] =
        (rows[r * pitch + step.pivot] - before[r] * pending[step.pivot]) - weights[r];
  }
  for (Index j = 0; j < width; j += kWidth) {
    const Wide left = load(pending + j), across = load(right + j);
    Wide total = load(sum + j);
    RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
      const Wide row = (load(rows + r * pitch + j) - before[r] * left) - weights[r] * across;
      store(rows + r * pitch + j, row);
      total += after[r] * row;
    }
    store(sum + j, total);
  }
}

void reflect_rows(const Reflections& step, double* rows, Index count, Index pitch, double* column,
                  double* sum) {
  Index i = 0;
  for (; i + 4 <= count; i += 4) reflect_some<4>(step, rows + i * pitch, pitch, column + i, sum);
  for (; i < count; ++i) reflect_some<1>(step, rows + i * pitch, pitch, column + i, sum);
}

}  // namespace
}  // namespace rdmcore
