// A small matrix times a few long rows.
#pragma once

#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

struct Mixing {
  const double* weights;
  const double* const* rows;
  Index count;
  double* result;
  Index pitch;
  Index begin, end;  // The rows that are being added.

  // Adds to kVectors vectors of kResults rows of the result. read(address) loads a vector.
  template <int kResults, int kVectors, class Read>
  RDMCORE_INLINE void tile(Index first, Index at, Read read) const {
    Wide sums[kResults][kVectors];
    const double* factors = weights + first * count;
    RDMCORE_UNROLL
    for (int i = 0; i < kResults; ++i) {
      RDMCORE_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        sums[i][v] = load(result + (first + i) * pitch + at + v * kWidth);
      }
    }
    for (Index j = begin; j < end; ++j) {
      Wide values[kVectors];
      RDMCORE_UNROLL
      for (int v = 0; v < kVectors; ++v) values[v] = in_register(read(rows[j] + at + v * kWidth));
      RDMCORE_UNROLL
      for (int i = 0; i < kResults; ++i) {
        RDMCORE_UNROLL
        for (int v = 0; v < kVectors; ++v) sums[i][v] += factors[i * count + j] * values[v];
      }
    }
    RDMCORE_UNROLL
    for (int i = 0; i < kResults; ++i) {
      RDMCORE_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        store(result + (first + i) * pitch + at + v * kWidth, sums[i][v]);
      }
    }
  }

  template <int kVectors, class Read>
  RDMCORE_INLINE void tiles(Index results, Index at, Read read) const {
    Index first = 0;
    for (; first + 4 <= results; first += 4) tile<4, kVectors>(first, at, read);
    if (results - first == 3) tile<3, kVectors>(first, at, read);
    if (results - first == 2) tile<2, kVectors>(first, at, read);
    if (results - first == 1) tile<1, kVectors>(first, at, read);
  }
};

void add_mixed(const double* weights, const double* const* rows, Index count, Index length,
               double* result, Index results, Index pitch) {
  // A processor fetches only a few rows ahead at full speed. More results hide more of that wait.
  const Index together = results < 4 ? 4 : results < 12 ? results : 12;
  const auto whole = [](const double* address) { return load(address); };
  for (Index begin = 0; begin < count; begin += together) {
    const Index end = begin + together < count ? begin + together : count;
    const Mixing mixing{weights, rows, count, result, pitch, begin, end};
    Index at = 0;
    for (; at + 3 * kWidth <= length; at += 3 * kWidth) mixing.tiles<3>(results, at, whole);
    for (; at + kWidth <= length; at += kWidth) mixing.tiles<1>(results, at, whole);
    const auto some = [&](const double* address) { return load_some(address, length - at); };
    if (at < length) mixing.tiles<1>(results, at, some);
  }
}

}  // namespace
}  // namespace rdmcore::ci
