// The overlaps between a few long rows.
#pragma once

#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

// block[i, j] += Σ kets[i] · conj(bras[j]). The block has `pitch` entries in a row.
template <int kParts, int kKets, int kBras>
void add_tile(const double* const* kets, const double* const* bras, Index length, double* block,
              Index pitch) {
  Wide straight[kKets][kBras] = {}, crossed[kKets][kBras] = {};
  const auto add = [&](auto read) __attribute__((always_inline)) {
    Wide held[kKets];
    RDMCORE_UNROLL
    for (int i = 0; i < kKets; ++i) held[i] = in_register(read(kets[i]));
    RDMCORE_UNROLL
    for (int j = 0; j < kBras; ++j) {
      const Wide values = in_register(read(bras[j]));
      RDMCORE_UNROLL
      for (int i = 0; i < kKets; ++i) straight[i][j] += held[i] * values;
      if constexpr (kParts == 2) {
        RDMCORE_UNROLL
        for (int i = 0; i < kKets; ++i) crossed[i][j] += held[i] * swapped(values);
      }
    }
  };
  Index at = 0;
  for (; at + kWidth <= length; at += kWidth)
    add([&](const double* row) { return load(row + at); });
  if (at < length) add([&](const double* row) { return load_some(row + at, length - at); });
  RDMCORE_UNROLL
  for (int i = 0; i < kKets; ++i) {
    RDMCORE_UNROLL
    for (int j = 0; j < kBras; ++j) {
      double* entry = block + (i * pitch + j) * kParts;
      entry[0] += sum_of_lanes(straight[i][j]);
      if constexpr (kParts == 2) {
        entry[1] += sum_of_lanes(shuffled<odd_from_second>(-crossed[i][j], crossed[i][j]));
      }
    }
  }
}

// The same for kKets kets and any number of bras, in tiles that fill twelve registers.
template <int kParts, int kKets, int kBras = 5 - kParts>
RDMCORE_INLINE void add_band(const double* const* kets, const double* const* bras, Index count,
                             Index length, double* block, Index pitch) {
  Index j = 0;
  for (; j + kBras <= count; j += kBras) {
    add_tile<kParts, kKets, kBras>(kets, bras + j, length, block + j * kParts, pitch);
  }
  if constexpr (kBras > 1) {
    add_band<kParts, kKets, kBras - 1>(kets, bras + j, count - j, length, block + j * kParts,
                                       pitch);
  }
}

template <int kParts>
RDMCORE_INLINE void add_triangle(const double* const* rows, Index first, Index last, Index count,
                                 Index length, double* block) {
  for (Index i = first; i < last; i += 2) {
    double* corner = block + i * (count + 1) * kParts;
    if (i + 1 < last) {
      add_band<kParts, 2>(rows + i, rows + i, count - i, length, corner, count);
    } else {
      add_band<kParts, 1>(rows + i, rows + i, count - i, length, corner, count);
    }
  }
}

void add_overlaps(const double* const* rows, Index first, Index last, Index count, Index length,
                  Index parts, double* block) {
  if (parts == 1) {
    add_triangle<1>(rows, first, last, count, length, block);
  } else {
    add_triangle<2>(rows, first, last, count, length, block);
  }
}

void add_dots(const double* const* rows, Index count, const double* const* others,
              Index other_count, Index length, double* block) {
  for (Index i = 0; i < count; i += 3) {
    double* band = block + i * other_count;
    if (count - i >= 3) add_band<1, 3>(rows + i, others, other_count, length, band, other_count);
    if (count - i == 2) add_band<1, 2>(rows + i, others, other_count, length, band, other_count);
    if (count - i == 1) add_band<1, 1>(rows + i, others, other_count, length, band, other_count);
  }
}

}  // namespace
}  // namespace rdmcore::ci
