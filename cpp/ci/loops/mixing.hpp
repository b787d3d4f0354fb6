// A small matrix times a few long rows.
#pragma once

#include "ci/loops.hpp"
#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

// Makes kVectors vectors of kResults rows of the result, by read(address) and write(address, sum).
template <int kResults, int kVectors, class Read, class Write>
RDMCORE_INLINE void mix_tile(const Mixture& mixture, Index first, Index at, Read read,
                             Write write) {
  const double* weights = mixture.weights + first * mixture.weight_pitch;
  double* result = mixture.result + first * mixture.pitch + at;
  Wide sums[kResults][kVectors];
  RDMCORE_UNROLL
  for (int i = 0; i < kResults; ++i) {
    RDMCORE_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      sums[i][v] = mixture.adds ? read(result + i * mixture.pitch + v * kWidth) : Wide{};
    }
  }
  for (Index j = 0; j < mixture.count; ++j) {
    Wide values[kVectors];
    RDMCORE_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      values[v] = in_register(read(mixture.rows[j] + at + v * kWidth));
    }
    RDMCORE_UNROLL
    for (int i = 0; i < kResults; ++i) {
      const double weight = weights[i * mixture.weight_pitch + j];
      RDMCORE_UNROLL
      for (int v = 0; v < kVectors; ++v) sums[i][v] += weight * values[v];
    }
  }
  RDMCORE_UNROLL
  for (int i = 0; i < kResults; ++i) {
    RDMCORE_UNROLL
    for (int v = 0; v < kVectors; ++v) write(result + i * mixture.pitch + v * kWidth, sums[i][v]);
  }
}

template <int kVectors, class Read, class Write>
RDMCORE_INLINE void mix_tiles(const Mixture& mixture, Index at, Read read, Write write) {
  Index first = 0;
  for (; first + 4 <= mixture.results; first += 4) {
    mix_tile<4, kVectors>(mixture, first, at, read, write);
  }
  if (mixture.results - first == 3) mix_tile<3, kVectors>(mixture, first, at, read, write);
  if (mixture.results - first == 2) mix_tile<2, kVectors>(mixture, first, at, read, write);
  if (mixture.results - first == 1) mix_tile<1, kVectors>(mixture, first, at, read, write);
}

void mix(Mixture mixture, Index length) {
  const auto read = [](const double* address) { return load(address); };
  const auto write = [](double* address, Wide sum) { store(address, sum); };
  Index at = 0;
  for (; at + 3 * kWidth <= length; at += 3 * kWidth) mix_tiles<3>(mixture, at, read, write);
  for (; at + kWidth <= length; at += kWidth) mix_tiles<1>(mixture, at, read, write);
  if (at == length) return;
  mix_tiles<1>(
      mixture, at, [&](const double* address) { return load_some(address, length - at); },
      [&](double* address, Wide sum) { store_some(address, sum, length - at); });
}

}  // namespace
}  // namespace rdmcore::ci
