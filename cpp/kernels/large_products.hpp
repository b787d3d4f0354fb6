// Products of matrices that do not fit the first cache. A complex one takes three real ones:
// with s = (A′ + A″) B′, the real part is s − A″(B′ + B″) and the imaginary part s + A′(B″ − B′).
#pragma once

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

constexpr int kProductVectors = kRegisters / 8;

// Rows of a real matrix. Null entries stand for zeros.
struct Rows {
  double* entries;
  Index pitch;
};

// result ← (left · packed + first) + second, where `packed` has Vectors vectors a row.
template <int Count, int Vectors>
__attribute__((noinline)) void real_tile(Index depth, Rows left, const double* packed, Rows first,
                                         Rows second, Rows result) {
  Wide sums[Count][Vectors];
  RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] = Wide{};
  }
  for (Index k = 0; k < depth; ++k, packed += Vectors * kWidth) {
    Wide right[Vectors];
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) right[v] = load(packed + v * kWidth);
    RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
      const double entry = left.entries[r * left.pitch + k];
      RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] += entry * right[v];
    }
  }
  RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
      Wide sum = sums[r][v];
      if (first.entries != nullptr) sum += load(first.entries + r * first.pitch + v * kWidth);
      if (second.entries != nullptr) sum += load(second.entries + r * second.pitch + v * kWidth);
      store(result.entries + r * result.pitch + v * kWidth, sum);
    }
  }
}

// The part of a product that comes from the inner indices `start` … `start + depth` − 1.
class ProductSlab {
 public:
  ProductSlab(const Product& product, Index start, Index depth, double* scratch)
      : product_(product),
        addend_(start == 0 ? product.addend : product.result),
        start_(start),
        depth_(depth),
        plane_(depth * product.columns),
        packed_(scratch),
        left_sums_(scratch + 3 * plane_) {}

  void run() {
    pack();
    Index row = 0;
    for (; row + kProductRows <= product_.rows; row += kProductRows) rows<kProductRows>(row);
    for (; row + 2 <= product_.rows; row += 2) rows<2>(row);
    if (row < product_.rows) rows<1>(row);
  }

 private:
  static Rows at(double* plane, Index pitch, Index row, Index column) {
    return {plane == nullptr ? nullptr : plane + row * pitch + column, pitch};
  }

  void pack() {
    constexpr Index kTile = kProductVectors * kWidth;
    const Planes& right = product_.right;
    for (Index k = 0; k < depth_; ++k) {
      for (Index column = 0; column < product_.columns; column += kTile) {
        const Index width = product_.columns - column < kTile ? product_.columns - column : kTile;
        const Index from = (start_ + k) * right.pitch + column;
        double* to = packed_ + column * depth_ + k * width;
        for (Index c = 0; c < width; c += kWidth) {
          const Wide real = load(right.real + from + c);
          store(to + c, real);
          if (right.imag == nullptr) continue;
          const Wide imag = load(right.imag + from + c);
          store(to + plane_ + c, -(real + imag));
          store(to + 2 * plane_ + c, imag - real);
        }
      }
    }
  }

  template <int Count>
  void rows(Index row) {
    const Planes& left = product_.left;
    if (product_.right.imag != nullptr) {
      for (Index k = 0; k < depth_; k += kWidth) {
        RDMCORE_UNROLL for (int r = 0; r < Count; ++r) {
          const Index from = (row + r) * left.pitch + start_ + k;
          store(left_sums_ + r * kProductDepth + k,
                load(left.real + from) + load(left.imag + from));
        }
      }
    }
    tiles<Count, kProductVectors>(row, 0);
  }

  // Covers the columns with the widest tiles, then with one narrower tile.
  template <int Count, int Vectors>
  void tiles(Index row, Index column) {
    constexpr Index kTile = Vectors * kWidth;
    constexpr auto tile = real_tile<Count, Vectors>;
    const Planes &left = product_.left, &result = product_.result;
    for (; column + kTile <= product_.columns; column += kTile) {
      const double* packed = packed_ + column * depth_;
      const auto part = [&](double* from, const double* right, Rows first, double* addend,
                            double* to) {
        tile(depth_, at(from, left.pitch, row, start_), right, first,
             at(addend, addend_.pitch, row, column), at(to, result.pitch, row, column));
      };
      if (product_.right.imag == nullptr) {
        part(left.real, packed, {}, addend_.real, result.real);
        if (left.imag != nullptr) part(left.imag, packed, {}, addend_.imag, result.imag);
        continue;
      }
      alignas(64) double common[Count * kTile];
      tile(depth_, {left_sums_, kProductDepth}, packed, {}, {}, {common, kTile});
      part(left.imag, packed + plane_, {common, kTile}, addend_.real, result.real);
      part(left.real, packed + 2 * plane_, {common, kTile}, addend_.imag, result.imag);
    }
    if constexpr (Vectors > 1) tiles<Count, Vectors - 1>(row, column);
  }

  const Product& product_;
  const Planes addend_;
  const Index start_, depth_, plane_;
  double *const packed_, *const left_sums_;
};

void large_product(const Product& product, double* scratch) {
  for (Index start = 0; start < product.inner; start += kProductDepth) {
    const Index left = product.inner - start;
    ProductSlab(product, start, left < kProductDepth ? left : kProductDepth, scratch).run();
  }
}

}  // namespace
}  // namespace rdmcore
