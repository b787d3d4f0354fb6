// Moves between the lanes of a vector, written once for every width.
#pragma once

#include <utility>

#include "kernels/simd.hpp"

namespace rdmcore::ci {
namespace {

// Lane i of the result is lane source(i) of the two vectors, laid end to end.
template <auto source, int... kLanes>
RDMCORE_INLINE Wide shuffled(Wide a, Wide b, std::integer_sequence<int, kLanes...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, source(kLanes)...);
#else
  typedef long long Mask __attribute__((vector_size(sizeof(Wide))));
  return __builtin_shuffle(a, b, Mask{source(kLanes)...});
#endif
}

template <auto source>
RDMCORE_INLINE Wide shuffled(Wide a, Wide b) {
  return shuffled<source>(a, b, std::make_integer_sequence<int, kWidth>());
}

constexpr int neighbour(int lane) { return lane ^ 1; }
constexpr int odd_from_second(int lane) { return lane + lane % 2 * kWidth; }
constexpr int low_half_twice(int lane) { return lane / 2; }
constexpr int high_half_twice(int lane) { return (kWidth + lane) / 2; }
template <int kBlock>
constexpr int even_blocks(int lane) {
  return lane & kBlock ? kWidth + lane - kBlock : lane;
}
template <int kBlock>
constexpr int odd_blocks(int lane) {
  return even_blocks<kBlock>(lane) + kBlock;
}

// Exchanges the two parts of each complex number.
RDMCORE_INLINE Wide swapped(Wide values) { return shuffled<neighbour>(values, values); }
// Multiplies each complex number by i.
RDMCORE_INLINE Wide times_i(Wide values) {
  return shuffled<odd_from_second>(-swapped(values), swapped(values));
}

// Transposes a square of kSide entries: real ones if that is kWidth, and complex ones if half.
template <int kStep = 1, int kSide>
RDMCORE_INLINE void transpose(Wide (&rows)[kSide]) {
  if constexpr (kStep < kSide) {
    constexpr int kBlock = kStep * kWidth / kSide;
    RDMCORE_UNROLL
    for (int i = 0; i < kSide; ++i) {
      if (i & kStep) continue;
      const Wide upper = rows[i];
      const Wide lower = rows[i + kStep];
      rows[i] = shuffled<even_blocks<kBlock>>(upper, lower);
      rows[i + kStep] = shuffled<odd_blocks<kBlock>>(upper, lower);
    }
    transpose<2 * kStep>(rows);
  }
}

// GCC would rather load a value again for each use, and loads are what these loops are short of.
RDMCORE_INLINE Wide in_register(Wide values) {
#if defined(__AVX2__)
  asm("" : "+v"(values));
#endif
  return values;
}

RDMCORE_INLINE double sum_of_lanes(Wide values) {
  double sum = 0;
  RDMCORE_UNROLL
  for (int lane = 0; lane < kWidth; ++lane) sum += values[lane];
  return sum;
}

// Fewer numbers than a vector holds, followed by zeros.
RDMCORE_INLINE Wide load_some(const double* address, Index count) {
  Wide values = {};
  RDMCORE_UNROLL
  for (int lane = 0; lane < kWidth - 1; ++lane) {
    if (lane < count) values[lane] = address[lane];
  }
  return values;
}

RDMCORE_INLINE void store_some(double* address, Wide values, Index count) {
  RDMCORE_UNROLL
  for (int lane = 0; lane < kWidth - 1; ++lane) {
    if (lane < count) address[lane] = values[lane];
  }
}

}  // namespace
}  // namespace rdmcore::ci
