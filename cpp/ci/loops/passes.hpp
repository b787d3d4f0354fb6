// Sums and linear combinations of long vectors.
#pragma once

#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

constexpr int kChains = 4;  // Independent sums, so that none waits for the last addition.

// Returns the sum of term(position) over the whole vectors of `length`, and where those end.
template <class Term>
RDMCORE_INLINE double sum_over_vectors(Index length, Index& end, Term term) {
  Wide sums[kChains] = {};
  Index i = 0;
  for (; i + kChains * kWidth <= length; i += kChains * kWidth) {
    RDMCORE_UNROLL
    for (int chain = 0; chain < kChains; ++chain) sums[chain] += term(i + chain * kWidth);
  }
  for (; i + kWidth <= length; i += kWidth) sums[0] += term(i);
  end = i;
  RDMCORE_UNROLL
  for (int chain = 1; chain < kChains; ++chain) sums[0] += sums[chain];
  return sum_of_lanes(sums[0]);
}

double dot(const double* first, const double* second, Index length) {
  Index i;
  double sum =
      sum_over_vectors(length, i, [&](Index at) { return load(first + at) * load(second + at); });
  for (; i < length; ++i) sum += first[i] * second[i];
  return sum;
}

double three_terms(const double* weights, const double* first, const double* second, Index length,
                   double* target) {
  const double a = weights[0], b = weights[1], c = weights[2];
  Index i;
  double sum = sum_over_vectors(length, i, [&](Index at) {
    const Wide value = a * load(target + at) + b * load(first + at) + c * load(second + at);
    store(target + at, value);
    return value * value;
  });
  for (; i < length; ++i) {
    target[i] = a * target[i] + b * first[i] + c * second[i];
    sum += target[i] * target[i];
  }
  return sum;
}

// Combines kCount vectors of each source, which read(address) loads.
template <int kCount, class Read>
RDMCORE_INLINE void combine_at(const double* weights, const double* const* vectors, Index count,
                               Index at, Read read, Wide (&sums)[kCount]) {
  Wide imaginary[kCount] = {};
  for (Index k = 0; k < count; ++k) {
    RDMCORE_UNROLL
    for (int i = 0; i < kCount; ++i) {
      const Wide values = read(vectors[k] + at + i * kWidth);
      sums[i] += weights[2 * k] * values;
      imaginary[i] += weights[2 * k + 1] * values;
    }
  }
  RDMCORE_UNROLL
  for (int i = 0; i < kCount; ++i) sums[i] += times_i(imaginary[i]);
}

void combine(const double* weights, const double* const* vectors, Index count, Index offset,
             Index length, double* target) {
  const auto whole = [](const double* address) { return load(address); };
  Index i = 0;
  for (; i + kChains * kWidth <= length; i += kChains * kWidth) {
    Wide sums[kChains] = {};
    combine_at(weights, vectors, count, offset + i, whole, sums);
    RDMCORE_UNROLL
    for (int chain = 0; chain < kChains; ++chain) store(target + i + chain * kWidth, sums[chain]);
  }
  for (; i + kWidth <= length; i += kWidth) {
    Wide sums[1] = {};
    combine_at(weights, vectors, count, offset + i, whole, sums);
    store(target + i, sums[0]);
  }
  if (i == length) return;
  const auto some = [&](const double* address) { return load_some(address, length - i); };
  Wide sums[1] = {};
  combine_at(weights, vectors, count, offset + i, some, sums);
  store_some(target + i, sums[0], length - i);
}

}  // namespace
}  // namespace rdmcore::ci
