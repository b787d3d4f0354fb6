// Folding rows into a triangular factor, four Householder reflectors at a time.
//
// In an exchange the odd rows are taken out of the factor. The reflectors are then hyperbolic,
// which changes only the sign with which those rows enter each inner product.
#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

constexpr int kTileVectors = kRegisters == 32 ? 4 : 3;

// Reflector c is I − scale[c] u uᵀ, with u = (head[c] in row c of R, column c of `tails`).
struct alignas(64) Panel {
  Quad tails[kMaxFoldedRows];
  Quad overlaps[4];
  Quad triangle[4];
  double head[4];
  double scale[4];
  Index count;  // Of the rows that it reaches.
  // Its four rows of the triangle, before and after.
  const double* source;
  double* result;
  Index pitch;
};

// Finds reflector C from the products of column C with all four. Returns its weight for each.
template <bool Exchanges, int C>
RDMCORE_INLINE Four find_reflector(Panel& panel, Four products) {
  const Four row = load(panel.triangle + C);
  const double diagonal = row[C], square = products[C];
  double length = diagonal, head = 0, scale = 0;
  // In an exchange a zero diagonal is padding, and a column that loses all its length gives NaN.
  if (Exchanges ? diagonal != 0 : square > kNegligibleSquare) {
    length = -__builtin_copysign(__builtin_sqrt(diagonal * diagonal + square), diagonal);
    head = diagonal - length;
    scale = -1 / (length * head);
  }
  const Four later = four_of(0, C < 1, C < 2, C < 3);
  const Four weights = scale * (later * (head * row + products));
  store(panel.overlaps + C, products);
  store(panel.triangle + C, row - head * weights);
  panel.triangle[C].column[C] = length;
  panel.head[C] = head;
  panel.scale[C] = scale;
  return weights;
}

// A `Tails` holds as many rows of a panel as fit a register.
#if defined(__AVX512F__)
using Tails = Wide;
RDMCORE_INLINE Tails repeated(Four quad) { return _mm512_maskz_broadcast_f64x4(0xFF, quad); }
RDMCORE_INLINE Tails gathered(const double* row, Index pitch, bool has_next) {
  const Four next = has_next ? load_as<Four>(row + pitch) : Four{};
  return _mm512_maskz_insertf64x4(0xFF, repeated(load_as<Four>(row)), next, 1);
}
template <int C>
RDMCORE_INLINE Tails column_of(Tails tails) {
  return _mm512_maskz_permutex_pd(0xFF, tails, 0x55 * C);
}
template <bool Exchanges>
RDMCORE_INLINE Four summed(const Tails (&sums)[4]) {
  const Tails sum = (sums[0] + sums[1]) + (sums[2] + sums[3]);
  const Four even = _mm512_maskz_extractf64x4_pd(0xF, sum, 0);
  const Four odd = _mm512_maskz_extractf64x4_pd(0xF, sum, 1);
  return Exchanges ? even - odd : even + odd;
}
#else
using Tails = Four;
RDMCORE_INLINE Tails repeated(Four quad) { return quad; }
RDMCORE_INLINE Tails gathered(const double* row, Index, bool) { return load_as<Four>(row); }
template <int C>
RDMCORE_INLINE Tails column_of(Tails tails) {
  return four_of(tails[C], tails[C], tails[C], tails[C]);
}
template <bool Exchanges>
RDMCORE_INLINE Four summed(const Tails (&sums)[4]) {
  if (Exchanges) return (sums[0] - sums[1]) + (sums[2] - sums[3]);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}
#endif
constexpr Index kTailRows = sizeof(Tails) / sizeof(Quad);

// Stores next(i, has_next) as the tails from row i on, and returns the products of their column C.
template <bool Exchanges, int C, class Next>
RDMCORE_INLINE Four renew_tails(Panel& panel, Index count, Next next) {
  const auto renew = [&](Index i, bool has_next, Tails& sum) {
    const Tails tails = next(i, has_next);
    store(panel.tails + i, tails);
    sum += column_of<C>(tails) * tails;
  };
  Tails sums[4] = {};
  Index i = 0;
  for (; i + 4 * kTailRows <= count; i += 4 * kTailRows) {
    RDMCORE_UNROLL for (int u = 0; u < 4; ++u) renew(i + u * kTailRows, true, sums[u]);
  }
  RDMCORE_UNROLL for (int u = 0; u < 4; ++u, i += kTailRows) {
    if (i < count) renew(i, i + 1 < count, sums[u]);
  }
  return summed<Exchanges>(sums);
}

template <bool Exchanges, int C>
RDMCORE_INLINE Four reflect_column(Panel& panel, Index count, Four products) {
  const Tails weights = repeated(find_reflector<Exchanges, C>(panel, products));
  return renew_tails<Exchanges, C + 1>(panel, count, [&](Index i, bool) {
    const Tails tails = load_as<Tails>(panel.tails + i);
    return tails - column_of<C>(tails) * weights;
  });
}

template <bool Exchanges>
RDMCORE_INLINE void factor_panel(Panel& panel, const double* rows, Index count, Index pitch) {
  Four products = renew_tails<Exchanges, 0>(panel, count, [&](Index i, bool has_next) {
    return gathered(rows + i * pitch, pitch, has_next);
  });
  products = reflect_column<Exchanges, 0>(panel, count, products);
  products = reflect_column<Exchanges, 1>(panel, count, products);
  products = reflect_column<Exchanges, 2>(panel, count, products);
  find_reflector<Exchanges, 3>(panel, products);
}

// Adds the products of the tails with the rows `first`, `first` + Step, …, or subtracts them.
template <int Step, bool Subtracts, int Vectors>
RDMCORE_INLINE void weigh_rows(const Panel& panel, const double* rows, Index pitch, Index first,
                               Wide (&weights)[4][Vectors]) {
  for (Index i = first; i < panel.count; i += Step) {
    Wide row[Vectors];
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) row[v] = load(rows + i * pitch + v * kWidth);
    RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
      const double tail = panel.tails[i].column[c];
      RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
        weights[c][v] = Subtracts ? weights[c][v] - tail * row[v] : weights[c][v] + tail * row[v];
      }
    }
  }
}

template <bool Exchanges, int Vectors>
RDMCORE_INLINE void reflect_tile(const Panel& panel, double* rows, Index pitch, Index column) {
  const Index count = panel.count, top_pitch = panel.pitch;
  const double* source = panel.source + column;
  double* top = panel.result + column;
  rows += column;
  // The triangle is cold, and the first loop gives it the time to arrive.
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
    RDMCORE_UNROLL for (int at = 0; at < Vectors * kWidth; at += kLine) {
      __builtin_prefetch(source + c * top_pitch + at);
      __builtin_prefetch(top + c * top_pitch + at, 1);
    }
  }
  Wide weights[4][Vectors];
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) weights[c][v] = Wide{};
  }
  weigh_rows<Exchanges ? 2 : 1, false>(panel, rows, pitch, 0, weights);
  if (Exchanges) weigh_rows<2, true>(panel, rows, pitch, 1, weights);
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) {
      double* entries = top + c * top_pitch + v * kWidth;
      const Wide before = load(source + c * top_pitch + v * kWidth);
      Wide weight = weights[c][v] + panel.head[c] * before;
      RDMCORE_UNROLL for (int b = 0; b < c; ++b) {
        weight -= panel.overlaps[c].column[b] * weights[b][v];
      }
      weights[c][v] = panel.scale[c] * weight;
      store(entries, before - panel.head[c] * weights[c][v]);
    }
  }
  for (Index i = 0; i < count; ++i) {
    Wide row[Vectors];
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) row[v] = load(rows + i * pitch + v * kWidth);
    RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
      const double tail = panel.tails[i].column[c];
      RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) row[v] -= tail * weights[c][v];
    }
    RDMCORE_UNROLL for (int v = 0; v < Vectors; ++v) store(rows + i * pitch + v * kWidth, row[v]);
  }
}

// Covers the columns with the widest tiles, then with one narrower tile. A tile of the rows stays
// in the first cache while all the panels pass over it.
template <bool Exchanges, int Vectors>
RDMCORE_INLINE void reflect_columns(const Panel* panels, Index count, const NewRows& rows,
                                    Index column, Index end) {
  constexpr Index kTile = Vectors * kWidth;
  for (; column + kTile <= end; column += kTile) {
    // A last tile of one vector would wait for its own sums.
    if (Vectors > 2 && end - column == kTile + kWidth) break;
    for (Index p = 0; p < count; ++p) {
      reflect_tile<Exchanges, Vectors>(panels[p], rows.entries, rows.pitch, column);
    }
  }
  if constexpr (Vectors > 1) {
    reflect_columns<Exchanges, Vectors - 1>(panels, count, rows, column, end);
  }
}

// Finds the panel at column j and applies it up to the column `end`. Returns whether it does
// anything.
template <bool Exchanges>
RDMCORE_INLINE bool fold_panel(Panel& panel, const PackedTriangle& r, const double* source,
                               const NewRows& rows, Index j, Index end) {
  const Index reached = j + 4 - rows.first_column;
  panel.count = rows.staircase && reached < rows.count ? reached : rows.count;
  panel.source = source + r.offsets[j];
  panel.result = r.data + r.offsets[j];
  panel.pitch = r.offsets[j + 1] - r.offsets[j];
  for (int c = 0; c < 4; ++c) {
    store(panel.triangle + c, load_as<Four>(panel.source + c * panel.pitch + j));
  }
  factor_panel<Exchanges>(panel, rows.entries + j, panel.count, rows.pitch);
  const bool reflects = panel.scale[0] + panel.scale[1] + panel.scale[2] + panel.scale[3] != 0;
  if (!reflects && source == r.data) return false;

  // An aligned start may take in the panel's own columns, which are overwritten just below.
  if (j + 4 < r.order) {
    reflect_columns<Exchanges, kTileVectors>(&panel, 1, rows, (j + 4) / kWidth * kWidth, end);
  }
  for (int c = 0; c < 4; ++c) store(panel.result + c * panel.pitch + j, load(panel.triangle + c));
  return true;
}

template <bool Exchanges>
void fold_rows(PackedTriangle r, const double* source, NewRows rows, Index first, Index last) {
  constexpr Index kFirstCacheEntries = 3072;
  Panel panels[kStripRows / 4];
  const Index end = (r.order + kWidth - 1) / kWidth * kWidth;
  for (Index j = first; j < last;) {
    const Index strip_end = (j / kStripRows + 1) * kStripRows;
    const bool defers = (end - j) * rows.count > kFirstCacheEntries && strip_end < end;
    Index deferred = 0;
    for (; j < last && j < strip_end; j += 4) {
      const Index reach = defers ? strip_end : end;
      deferred += fold_panel<Exchanges>(panels[deferred], r, source, rows, j, reach) && defers;
    }
    if (deferred > 0) {
      reflect_columns<Exchanges, kTileVectors>(panels, deferred, rows, strip_end, end);
    }
  }
}

}  // namespace
}  // namespace rdmcore
