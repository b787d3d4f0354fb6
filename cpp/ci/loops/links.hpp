// The term Σ (pq|rs) p†q r†s, in which p†q acts on the rows of ψ and r†s on its columns.
//
// Each lane of a vector serves another row, so no sum runs across lanes. On the columns, r†s takes
// a parent of a remainder to another: a dense block, with no zeros to multiply.
#pragma once

#include "ci/loops.hpp"
#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

// The parents whose sums stay in registers. Each takes two, and three more are needed.
constexpr int kMostParents = kRegisters == 32 ? 10 : 6;

template <int kParts>
RDMCORE_INLINE void interleave_parts(const double* const* rows, Index count, double* target,
                                     Index pitch) {
  const double* sources[kWidth];
  RDMCORE_UNROLL
  for (int lane = 0; lane < kWidth; ++lane) sources[lane] = rows[lane];
  Index i = 0;
  for (; i + kWidth / kParts <= count; i += kWidth / kParts) {
    Wide square[kWidth];
    RDMCORE_UNROLL
    for (int lane = 0; lane < kWidth; ++lane) square[lane] = load(sources[lane] + i * kParts);
    transpose(square);
    RDMCORE_UNROLL
    for (int j = 0; j < kWidth; ++j) {
      store(target + (i + j / kParts) * pitch + j % kParts * kWidth, square[j]);
    }
  }
  for (; i < count; ++i) {
    for (int j = 0; j < kParts * kWidth; ++j) {
      target[i * pitch + j] = rows[j % kWidth][i * kParts + j / kWidth];
    }
  }
}

void interleave(const double* const* rows, Index count, Index parts, double* target, Index pitch) {
  if (parts == 1) {
    interleave_parts<1>(rows, count, target, pitch);
  } else {
    interleave_parts<2>(rows, count, target, pitch);
  }
}

void apply_signs(const double* signs, Index size, double* vectors, Index pitch) {
  for (Index r = 0; r < size; ++r) {
    Wide factors = r % 2 ? -load(signs) : load(signs);
    for (Index s = 0; s < size; ++s, vectors += pitch) {
      store(vectors, factors * load(vectors));
      factors = -factors;
    }
  }
}

// Adds to the sums of kCount parents of one remainder, from the place `first` on.
//
// A particle in orbital s, at place j among the parents, has s − j others below it. The integrals
// carry the sign (−1)^s of that, and (−1)^j is left to this loop.
template <int kParts, int kCount>
void contract_parents(const LinkPanel& panel, const int* strings, const int* orbitals, Index width,
                      Index first, double* sums) {
  const Index integral_pitch = panel.links * kWidth;
  const Index amplitude_pitch = kParts * integral_pitch;
  Index offsets[kCount];
  RDMCORE_UNROLL
  for (int i = 0; i < kCount; ++i) {
    offsets[i] = orbitals[first + i] * panel.orbitals * integral_pitch;
  }
  // The two parts of one link, or two real links, so that there are enough independent sums.
  Wide even[kCount] = {}, odd[kCount] = {};
  for (Index j = width - 1; j >= 0; --j) {
    const double* integrals = panel.integrals + orbitals[j] * integral_pitch;
    const double* amplitudes = panel.amplitudes + strings[j] * amplitude_pitch;
    const double* const end = amplitudes + amplitude_pitch;
    RDMCORE_UNROLL
    for (int i = 0; i < kCount; ++i) {
      even[i] = -even[i];
      odd[i] = -odd[i];
    }
    do {
      const Wide one = load(amplitudes);
      const Wide other = load(amplitudes + kWidth);
      RDMCORE_UNROLL
      for (int i = 0; i < kCount; ++i) {
        const Wide integral = load(integrals + offsets[i]);
        even[i] += integral * one;
        odd[i] += (kParts == 2 ? integral : load(integrals + offsets[i] + kWidth)) * other;
      }
      amplitudes += 2 * kWidth;
      integrals += 2 / kParts * kWidth;
    } while (amplitudes != end);
  }
  RDMCORE_UNROLL
  for (int i = 0; i < kCount; ++i) {
    const double sign = (first + i) % 2 ? -1.0 : 1.0;
    double* target = sums + Index{strings[first + i]} * kParts * kWidth;
    if constexpr (kParts == 1) {
      store(target, load(target) + sign * (even[i] + odd[i]));
    } else {
      store(target, load(target) + sign * even[i]);
      store(target + kWidth, load(target + kWidth) + sign * odd[i]);
    }
  }
}

template <int kParts, int... kLess>
RDMCORE_INLINE void contract_remainders(const LinkPanel& panel, const Parents& parents, Index end,
                                        double* sums, std::integer_sequence<int, kLess...>) {
  static constexpr decltype(&contract_parents<kParts, 1>) kByCount[] = {
      contract_parents<kParts, kLess + 1>...};
  const Index width = parents.width;
  for (Index remainder = 0; remainder < parents.remainders; ++remainder) {
    const int* strings = parents.strings + remainder * width;
    const int* orbitals = parents.orbitals + remainder * width;
    Index wanted = width;
    while (wanted > 0 && strings[wanted - 1] >= end) --wanted;
    for (Index first = 0; first < wanted;) {
      // The last two blocks share what is left, since a narrow one waits for its own sums.
      const Index left = wanted - first;
      const Index count = left <= kMostParents       ? left
                          : left >= 2 * kMostParents ? kMostParents
                                                     : (left + 1) / 2;
      kByCount[count - 1](panel, strings, orbitals, width, first, sums);
      first += count;
    }
  }
}

void contract_links(const LinkPanel& panel, const Parents& parents, Index end, Index parts,
                    double* sums) {
  constexpr auto kCounts = std::make_integer_sequence<int, kMostParents>();
  if (parts == 1) {
    contract_remainders<1>(panel, parents, end, sums, kCounts);
  } else {
    contract_remainders<2>(panel, parents, end, sums, kCounts);
  }
}

}  // namespace
}  // namespace rdmcore::ci
