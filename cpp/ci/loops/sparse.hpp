// A sparse matrix, or a diagonal one, times a dense one.
#pragma once

#include "ci/loops.hpp"
#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

struct SparseProduct {
  SparseMatrix matrix;
  Index first, last;
  const double* dense;
  Index pitch;
  double* result;

  // Fills kCount vectors of each row, from `column` on.
  template <class Vector, int kCount>
  RDMCORE_INLINE void fill(Index column) const {
    constexpr Index kStep = sizeof(Vector) / sizeof(double);
    for (Index row = first; row < last; ++row) {
      Vector sums[kCount] = {};
      const auto add = [&](Index source_row, double value) __attribute__((always_inline)) {
        const double* source = dense + source_row * pitch + column;
        RDMCORE_UNROLL
        for (int i = 0; i < kCount; ++i) sums[i] += value * load_as<Vector>(source + i * kStep);
      };
      if (matrix.shifts != nullptr) add(row, matrix.shifts[row]);
      for (Index entry = matrix.starts[row]; entry < matrix.starts[row + 1]; ++entry) {
        add(matrix.columns[entry], matrix.values[entry]);
      }
      double* target = result + (row - first) * pitch + column;
      RDMCORE_UNROLL
      for (int i = 0; i < kCount; ++i) store(target + i * kStep, sums[i]);
    }
  }

  // Fills as many whole blocks as there are from `column` on. Returns where it stops.
  template <class Vector, int kCount>
  RDMCORE_INLINE Index fill_blocks(Index column, Index width) const {
    constexpr Index kBlock = kCount * sizeof(Vector) / sizeof(double);
    for (; column + kBlock <= width; column += kBlock) fill<Vector, kCount>(column);
    return column;
  }
};

void sparse_rows(const SparseMatrix& matrix, Index first, Index last, const double* dense,
                 Index width, Index pitch, double* result) {
  const SparseProduct product{matrix, first, last, dense, pitch, result};
  constexpr int kMost = kWidth == 8 ? 4 : 8;
  Index column = product.fill_blocks<Wide, kMost>(0, width);
  column = product.fill_blocks<Wide, kMost / 2>(column, width);
  column = product.fill_blocks<Wide, kMost / 4>(column, width);
  if (column == width) return;
  if (width < kWidth) {
    product.fill_blocks<double, 1>(product.fill_blocks<double, 2>(0, width), width);
    return;
  }
  // The last vector overlaps the one before, whose numbers it computes again.
  if (product.fill_blocks<Wide, 1>(column, width) < width) product.fill<Wide, 1>(width - kWidth);
}

void add_diagonal(const double* diagonal, double factor, const double* source, Index count,
                  Index parts, double* target) {
  const auto add = [&](Index at, Wide scales) __attribute__((always_inline)) {
    store(target + at, load(target + at) + scales * load(source + at));
  };
  Index i = 0;
  for (; i + kWidth <= count; i += kWidth) {
    const Wide scales = factor * load(diagonal + i);
    if (parts == 1) {
      add(i, scales);
    } else {
      add(2 * i, shuffled<low_half_twice>(scales, scales));
      add(2 * i + kWidth, shuffled<high_half_twice>(scales, scales));
    }
  }
  for (; i < count; ++i) {
    for (Index at = i * parts; at < (i + 1) * parts; ++at) {
      target[at] += factor * diagonal[i] * source[at];
    }
  }
}

}  // namespace
}  // namespace rdmcore::ci
