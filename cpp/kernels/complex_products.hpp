// Products and sums of small complex matrices, for which a call of BLAS costs more than the work.
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

template <int Rows, int Vectors, bool Conjugate>
RDMCORE_INLINE void product_tile(Index row, Index column, Index inner, const Planes& left,
                                 const Planes& right, const Planes& product) {
  Wide real[Rows][Vectors], imag[Rows][Vectors];
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) real[r][v] = imag[r][v] = Wide{};
  }
  for (Index k = 0; k < inner; ++k) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
      const Wide b_real = load(right.real + k * right.pitch + column + v * kWidth);
      const Wide b_imag = load(right.imag + k * right.pitch + column + v * kWidth);
      RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
        const double a_real = left.real[(row + r) * left.pitch + k];
        const double a_imag = left.imag[(row + r) * left.pitch + k];
        real[r][v] += a_real * b_real;
        imag[r][v] += a_real * b_imag;
        if constexpr (Conjugate) {
          real[r][v] += a_imag * b_imag;
          imag[r][v] -= a_imag * b_real;
        } else {
          real[r][v] -= a_imag * b_imag;
          imag[r][v] += a_imag * b_real;
        }
      }
    }
  }
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
      const Index at = (row + r) * product.pitch + column + v * kWidth;
      store(product.real + at, real[r][v]);
      store(product.imag + at, imag[r][v]);
    }
  }
}

// Rows `first` to `last` in tiles of `Rows`, from `column` on, in ever narrower tiles.
template <int Rows, int Vectors, bool Conjugate>
RDMCORE_INLINE void product_rows(Index first, Index last, Index column, const ProductShape& shape,
                                 const Planes& left, const Planes& right, const Planes& product) {
  for (; column + Vectors * kWidth <= shape.columns; column += Vectors * kWidth) {
    for (Index row = first; row < last; row += Rows) {
      product_tile<Rows, Vectors, Conjugate>(row, column, shape.inner, left, right, product);
    }
  }
  if constexpr (Vectors > 1) {
    product_rows<Rows, Vectors / 2, Conjugate>(first, last, column, shape, left, right, product);
  }
}

template <bool Conjugate>
void product_of(ProductShape shape, Planes left, Planes right, Planes product) {
  constexpr int kVectors = kRegisters / 16;
  const Index fours = shape.rows / 4 * 4, twos = shape.rows / 2 * 2;
  product_rows<4, kVectors, Conjugate>(0, fours, 0, shape, left, right, product);
  product_rows<2, 2 * kVectors, Conjugate>(fours, twos, 0, shape, left, right, product);
  product_rows<1, 4, Conjugate>(twos, shape.rows, 0, shape, left, right, product);
}

void complex_product(ProductShape shape, Planes left, Planes right, Planes product) {
  (shape.conjugate_left ? product_of<true> : product_of<false>)(shape, left, right, product);
}

// The last terms are the smallest, so they are added first.
template <int Vectors>
RDMCORE_INLINE void combine_tile(const double* weights, Index count, const double* terms,
                                 Index stride, double* sum) {
  Wide sums[Vectors];
  RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) sums[v] = Wide{};
  for (Index t = count - 1; t >= 0; --t) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
      sums[v] += weights[t] * load(terms + t * stride + v * kWidth);
    }
  }
  RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) store(sum + v * kWidth, sums[v]);
}

void combine(const double* weights, Index count, const double* terms, Index stride, Index length,
             double* sum) {
  constexpr int kVectors = 8;  // Enough sums to hide the latency of their additions.
  Index i = 0;
  for (; i + kVectors * kWidth <= length; i += kVectors * kWidth) {
    combine_tile<kVectors>(weights, count, terms + i, stride, sum + i);
  }
  for (; i < length; i += kLine) {
    combine_tile<kLine / kWidth>(weights, count, terms + i, stride, sum + i);
  }
}

}  // namespace
}  // namespace rdmcore
