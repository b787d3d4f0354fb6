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

void interleave(const double* const* rows, Index length, double* target, Index pitch) {
  const double* sources[kWidth];
  RDMCORE_UNROLL
  for (int lane = 0; lane < kWidth; ++lane) sources[lane] = rows[lane];
  Index i = 0;
  for (; i + kWidth <= length; i += kWidth) {
    Wide square[kWidth];
    RDMCORE_UNROLL
    for (int lane = 0; lane < kWidth; ++lane) square[lane] = load(sources[lane] + i);
    transpose(square);
    RDMCORE_UNROLL
    for (int j = 0; j < kWidth; ++j) store(target + (i + j) * pitch, square[j]);
  }
  for (; i < length; ++i) {
    for (int lane = 0; lane < kWidth; ++lane) target[i * pitch + lane] = rows[lane][i];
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
// carry the sign (−1)^s of that, and (−1)^j is left to this loop. The amplitudes of the
// `upcoming` parents are fetched meanwhile, since no processor guesses where they lie.
template <int kParts, int kCount>
void contract_parents(const LinkPanel& panel, const int* strings, const int* upcoming,
                      const int* orbitals, Index width, Index first, double* sums) {
  const Index integral_pitch = panel.links * kWidth;
  const Index pitch = panel.pitch;
  Index offsets[kCount];
  RDMCORE_UNROLL
  for (int i = 0; i < kCount; ++i) {
    offsets[i] = orbitals[first + i] * panel.orbitals * integral_pitch;
  }
  // The two parts of one link, or two real links, so that there are enough independent sums.
  Wide even[kCount] = {}, odd[kCount] = {};
  for (Index j = width - 1; j >= 0; --j) {
    const double* integrals = panel.integrals + orbitals[j] * integral_pitch;
    const double* const end = integrals + integral_pitch;
    const double* amplitudes = panel.amplitudes + Index{strings[j]} * kParts * kWidth;
    const Index ahead = Index{upcoming[j] - strings[j]} * kParts * kWidth;
    const auto next_links = [&](bool negates) __attribute__((always_inline)) {
      const double* second = amplitudes + (kParts == 2 ? kWidth : pitch);
      const Wide one = load(amplitudes);
      const Wide other = load(second);
      __builtin_prefetch(amplitudes + ahead);
      if (kParts == 1 || kWidth >= kLine) __builtin_prefetch(second + ahead);
      RDMCORE_UNROLL
      for (int i = 0; i < kCount; ++i) {
        const double* integral = integrals + offsets[i];
        const Wide for_one = kParts == 2 ? in_register(load(integral)) : load(integral);
        const Wide for_other = kParts == 2 ? for_one : load(integral + kWidth);
        even[i] = negates ? for_one * one - even[i] : for_one * one + even[i];
        odd[i] = negates ? for_other * other - odd[i] : for_other * other + odd[i];
      }
      amplitudes += 2 / kParts * pitch;
      integrals += 2 / kParts * kWidth;
    };
    next_links(true);
    while (integrals != end) next_links(false);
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
    const int* upcoming = remainder + 1 < parents.remainders ? strings + width : strings;
    Index wanted = width;
    while (wanted > 0 && strings[wanted - 1] >= end) --wanted;
    for (Index first = 0; first < wanted;) {
      // The last two blocks share what is left, since a narrow one waits for its own sums.
      const Index left = wanted - first;
      const Index count = left <= kMostParents       ? left
                          : left >= 2 * kMostParents ? kMostParents
                                                     : (left + 1) / 2;
      kByCount[count - 1](panel, strings, upcoming, orbitals, width, first, sums);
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
