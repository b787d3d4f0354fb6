// The overlaps between a few long rows.
#pragma once

#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

template <int kParts, int kKets, int kBras>
RDMCORE_INLINE void overlap_tile(const double* const* rows, Index ket, Index bra, Index count,
                                 Index length, double* block) {
  Wide straight[kKets][kBras] = {}, crossed[kKets][kBras] = {};
  const auto add = [&](auto read) __attribute__((always_inline)) {
    Wide kets[kKets];
    RDMCORE_UNROLL
    for (int i = 0; i < kKets; ++i) kets[i] = read(rows[ket + i]);
    RDMCORE_UNROLL
    for (int j = 0; j < kBras; ++j) {
      const Wide values = read(rows[bra + j]);
      RDMCORE_UNROLL
      for (int i = 0; i < kKets; ++i) straight[i][j] += kets[i] * values;
      if constexpr (kParts == 2) {
        RDMCORE_UNROLL
        for (int i = 0; i < kKets; ++i) crossed[i][j] += kets[i] * swapped(values);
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
      double* entry = block + ((ket + i) * count + bra + j) * kParts;
      entry[0] = sum_of_lanes(straight[i][j]);
      if constexpr (kParts == 2) {
        entry[1] = sum_of_lanes(shuffled<odd_from_second>(-crossed[i][j], crossed[i][j]));
      }
    }
  }
}

template <int kParts, int kKets>
RDMCORE_INLINE void overlap_band(const double* const* rows, Index ket, Index count, Index length,
                                 double* block) {
  Index bra = ket;
  for (; bra + 3 <= count; bra += 3) {
    overlap_tile<kParts, kKets, 3>(rows, ket, bra, count, length, block);
  }
  if (count - bra == 2) overlap_tile<kParts, kKets, 2>(rows, ket, bra, count, length, block);
  if (count - bra == 1) overlap_tile<kParts, kKets, 1>(rows, ket, bra, count, length, block);
}

template <int kParts>
void overlap_bands(const double* const* rows, Index first, Index last, Index count, Index length,
                   double* block) {
  for (; first + 2 <= last; first += 2) overlap_band<kParts, 2>(rows, first, count, length, block);
  if (first < last) overlap_band<kParts, 1>(rows, first, count, length, block);
}

void overlaps(const double* const* rows, Index first, Index last, Index count, Index length,
              Index parts, double* block) {
  (parts == 1 ? overlap_bands<1> : overlap_bands<2>)(rows, first, last, count, length, block);
}

}  // namespace
}  // namespace rdmcore::ci
