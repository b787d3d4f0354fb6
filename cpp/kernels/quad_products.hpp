// Dense and triangular matrices acting on four right-hand sides at once.
#pragma once

#if defined(__AVX512F__)
#include <immintrin.h>
#endif

#include "kernels/kernels.hpp"
#include "kernels/simd.hpp"

namespace rdmcore {
namespace {

// Dot products run from the last column, since back substitution finishes the first ones last.
#if defined(__AVX512F__)

// Four Quads are regrouped into two registers, each with four entries of two columns. One broadcast
// of four entries of the matrix then serves two multiplications, and loads do not limit the rate.
constexpr int kRowsAtOnce = 8;

// The forms with a full mask compile to the plain instructions, without a false warning from GCC.
RDMCORE_INLINE Wide permuted(Wide pair, __m512i order) {
  return _mm512_maskz_permutexvar_pd(0xFF, order, pair);
}
RDMCORE_INLINE Wide widened(Four quad) { return _mm512_maskz_broadcast_f64x4(0xFF, quad); }
RDMCORE_INLINE Wide picked(Wide first, Wide second, __m512i order) {
  return _mm512_permutex2var_pd(first, order, second);
}

// sums[r] ← Σ a[r][c] x[c].
template <int Rows>
RDMCORE_INLINE void dot_rows(const double* a, Index pitch, const Quad* x, Index columns,
                             Four (&sums)[Rows]) {
  Wide even[Rows], odd[Rows];  // Of the columns 0 and 2, and of 1 and 3.
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) even[r] = odd[r] = Wide{};
  for (Index c = columns - 4; c >= 0; c -= 4) {
    const Wide first = load_as<Wide>(x + c), second = load_as<Wide>(x + c + 2);
    const Wide x_even = picked(first, second, __m512i{0, 4, 8, 12, 2, 6, 10, 14});
    const Wide x_odd = picked(first, second, __m512i{1, 5, 9, 13, 3, 7, 11, 15});
    RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
      const Wide entries = widened(load_as<Four>(a + r * pitch + c));
      even[r] += entries * x_even;
      odd[r] += entries * x_odd;
    }
  }
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
    const Wide halves = picked(even[r], odd[r], __m512i{0, 8, 4, 12, 2, 10, 6, 14}) +
                        picked(even[r], odd[r], __m512i{1, 9, 5, 13, 3, 11, 7, 15});
    sums[r] =
        _mm512_maskz_extractf64x4_pd(0xF, halves, 0) + _mm512_maskz_extractf64x4_pd(0xF, halves, 1);
  }
}

// x[c] ← x[c] + Σ a[r][c] weights[r].
template <int Rows>
RDMCORE_INLINE void add_rows(const double* a, Index pitch, const Four (&weights)[Rows],
                             Index columns, Quad* x) {
  Wide even[Rows], odd[Rows];
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
    even[r] = permuted(widened(weights[r]), __m512i{0, 0, 0, 0, 2, 2, 2, 2});
    odd[r] = permuted(widened(weights[r]), __m512i{1, 1, 1, 1, 3, 3, 3, 3});
  }
  for (Index c = 0; c < columns; c += 4) {
    const Wide top = widened(load_as<Four>(a + c));
    Wide even_sum = top * even[0], odd_sum = top * odd[0];
    RDMCORE_UNROLL for (int r = 1; r < Rows; ++r) {
      const Wide entries = widened(load_as<Four>(a + r * pitch + c));
      even_sum += entries * even[r];
      odd_sum += entries * odd[r];
    }
    const Wide first = picked(even_sum, odd_sum, __m512i{0, 8, 4, 12, 1, 9, 5, 13});
    const Wide second = picked(even_sum, odd_sum, __m512i{2, 10, 6, 14, 3, 11, 7, 15});
    store(x + c, load_as<Wide>(x + c) + first);
    store(x + c + 2, load_as<Wide>(x + c + 2) + second);
  }
}

// A load is slow if it straddles two recent stores, so these are as wide as the loads.
RDMCORE_INLINE void store_strip(Quad* x, const Four (&values)[4]) {
  RDMCORE_UNROLL for (int c = 0; c < 4; c += 2) {
    store(x + c, _mm512_maskz_insertf64x4(0xFF, widened(values[c]), values[c + 1], 1));
  }
}

#else

RDMCORE_INLINE void store_strip(Quad* x, const Four (&values)[4]) {
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) store(x + c, values[c]);
}

constexpr int kRowsAtOnce = kWidth == 4 ? 5 : 3;

// sums[r] ← Σ a[r][c] x[c]. Even and odd columns have sums of their own, to hide the latency.
template <int Rows>
RDMCORE_INLINE void dot_rows(const double* a, Index pitch, const Quad* x, Index columns,
                             Four (&sums)[Rows]) {
  Four odd[Rows];
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) sums[r] = odd[r] = Four{};
  for (Index c = columns - 2; c >= 0; c -= 2) {
    const Four first = load(x + c), second = load(x + c + 1);
    RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
      sums[r] += a[r * pitch + c] * first;
      odd[r] += a[r * pitch + c + 1] * second;
    }
  }
  RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) sums[r] += odd[r];
}

// x[c] ← x[c] + Σ a[r][c] weights[r].
template <int Rows>
RDMCORE_INLINE void add_rows(const double* a, Index pitch, const Four (&weights)[Rows],
                             Index columns, Quad* x) {
  for (Index c = 0; c < columns; c += 4) {
    RDMCORE_UNROLL for (int u = 0; u < 4; ++u) {
      Four sum = load(x + c + u);
      RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) sum += a[r * pitch + c + u] * weights[r];
      store(x + c + u, sum);
    }
  }
}

#endif

template <int Rows = kRowsAtOnce>
RDMCORE_INLINE void multiply(const double* a, Index rows, Index columns, Index pitch, const Quad* x,
                             Quad* y) {
  for (; rows >= Rows; rows -= Rows, a += Rows * pitch, y += Rows) {
    Four sums[Rows];
    dot_rows(a, pitch, x, columns, sums);
    RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) store(y + r, sums[r]);
  }
  if constexpr (Rows > 1) multiply<Rows - 1>(a, rows, columns, pitch, x, y);
}

// Each row holds one register here, and two in a dot product.
template <int Rows = kWidth == 2 ? kRowsAtOnce : kLine>
RDMCORE_INLINE void add_transposed(const double* a, Index rows, Index columns, Index pitch,
                                   const Quad* y, Quad* x) {
  for (; rows >= Rows; rows -= Rows, a += Rows * pitch, y += Rows) {
    Four weights[Rows];
    RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) weights[r] = load(y + r);
    add_rows(a, pitch, weights, columns, x);
  }
  if constexpr (Rows > 1) add_transposed<Rows - 1>(a, rows, columns, pitch, y, x);
}

// Four rows of a packed triangle, from their diagonal on.
struct Strip {
  const double* start;
  Index pitch;
  Index beyond;  // Columns to the right of the 4 × 4 diagonal block.

  RDMCORE_INLINE Strip(const PackedTriangle& r, Index j)
      : start(r.data + r.offsets[j] + j),
        pitch(r.offsets[j + 1] - r.offsets[j]),
        beyond(r.order - j - 4) {}
  RDMCORE_INLINE double operator()(int row, int column) const {
    return start[row * pitch + column];
  }
};

RDMCORE_INLINE void solve_strip(const Strip& strip, const double* reciprocals, Quad* x) {
  Four value[4];
  dot_rows(strip.start + 4, strip.pitch, x + 4, strip.beyond, value);
  RDMCORE_UNROLL for (int c = 3; c >= 0; --c) {
    value[c] = load(x + c) - value[c];
    RDMCORE_UNROLL for (int b = 3; b > c; --b) value[c] -= strip(c, b) * value[b];
    value[c] = reciprocals[c] * value[c];
  }
  store_strip(x, value);
}

RDMCORE_INLINE void solve_transposed_strip(const Strip& strip, const double* reciprocals, Quad* x) {
  Four negated[4];
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) {
    Four value = load(x + c);
    RDMCORE_UNROLL for (int b = 0; b < c; ++b) value += strip(b, c) * negated[b];
    negated[c] = -reciprocals[c] * value;
    store(x + c, reciprocals[c] * value);
  }
  add_rows(strip.start + 4, strip.pitch, negated, strip.beyond, x + 4);
}

RDMCORE_INLINE void apply_strip(const Strip& strip, Quad* x) {
  Four value[4];
  dot_rows(strip.start, strip.pitch, x, strip.beyond + 4, value);
  store_strip(x, value);
}

RDMCORE_INLINE void apply_transposed_strip(const Strip& strip, Quad* x) {
  Four weights[4];
  RDMCORE_UNROLL for (int c = 0; c < 4; ++c) weights[c] = load(x + c);
  store_strip(x, {});
  add_rows(strip.start, strip.pitch, weights, strip.beyond + 4, x);
}

// A solve waits for each strip's unknowns, and a product with the same strip fills that time.
void sweep_down(PackedTriangle r, const double* reciprocals, Quad* solved, Quad* applied) {
  for (Index j = 0; j < r.order; j += 4) {
    const Strip strip(r, j);
    if (solved != nullptr) solve_transposed_strip(strip, reciprocals + j, solved + j);
    if (applied != nullptr) apply_strip(strip, applied + j);
  }
}

void sweep_up(PackedTriangle r, const double* reciprocals, Quad* solved, Quad* applied) {
  for (Index j = r.order - 4; j >= 0; j -= 4) {
    const Strip strip(r, j);
    if (solved != nullptr) solve_strip(strip, reciprocals + j, solved + j);
    if (applied != nullptr) apply_transposed_strip(strip, applied + j);
  }
}

RDMCORE_INLINE Quad squared_norm(const Quad* x, Index count) {
  Four sums[2] = {};
  Index i = 0;
  for (; i + 2 <= count; i += 2) {
    RDMCORE_UNROLL for (int u = 0; u < 2; ++u) sums[u] += load(x + i + u) * load(x + i + u);
  }
  if (i < count) sums[0] += load(x + i) * load(x + i);
  Quad total;
  store(&total, sums[0] + sums[1]);
  return total;
}

#if defined(__AVX512F__)

// A register holds the real and the imaginary parts of one pair.
RDMCORE_INLINE void rotate(const double* phases, double sign, Index pairs, Index count,
                           const Quad* x, const Quad* offset, Quad* y) {
  const auto write = [&](Index i, Wide value) {
    store(y + i, offset == nullptr ? value : value + load_as<Wide>(offset + i));
  };
  const Wide signs = sign * Wide{-1, -1, -1, -1, 1, 1, 1, 1};
  for (Index i = 0; i < 2 * pairs; i += 2) {
    const Wide pair = load_as<Wide>(x + i);
    const Wide swapped = permuted(pair, __m512i{4, 5, 6, 7, 0, 1, 2, 3});
    write(i, phases[i] * pair + phases[i + 1] * signs * swapped);
  }
  for (Index i = 2 * pairs; i < count; i += 2) write(i, load_as<Wide>(x + i));
}

#else

RDMCORE_INLINE void rotate(const double* phases, double sign, Index pairs, Index count,
                           const Quad* x, const Quad* offset, Quad* y) {
  const auto write = [&](Index i, Four value) {
    store(y + i, offset == nullptr ? value : value + load(offset + i));
  };
  for (Index i = 0; i < 2 * pairs; i += 2) {
    const double cosine = phases[i], sine = sign * phases[i + 1];
    const Four real = load(x + i), imag = load(x + i + 1);
    write(i, cosine * real - sine * imag);
    write(i + 1, sine * real + cosine * imag);
  }
  for (Index i = 2 * pairs; i < count; ++i) write(i, load(x + i));
}

#endif

void rotate_each(const double* phases, Index pairs, Index count, const Quad* const (&vectors)[3],
                 Quad* rotated) {
  RDMCORE_UNROLL for (int i = 0; i < 3; ++i) {
    rotate(phases, 1, pairs, count, vectors[i], nullptr, rotated + i * count);
  }
}

Quad admit(Block block, const Quad* values, const Quad* reference, Quad* deviations,
           Quad* gradient) {
  multiply(block.entries, block.rows, block.columns, block.pitch, reference, deviations);
  for (Index i = 0; i < block.rows; ++i)
    store(deviations + i, load(values + i) - load(deviations + i));
  add_transposed(block.entries, block.rows, block.columns, block.pitch, deviations, gradient);
  return squared_norm(deviations, block.rows);
}

Quad withdraw(Block block, Quad* deviations, Quad* gradient) {
  for (Index i = 0; i < block.rows; ++i) store(deviations + i, -1.0 * load(deviations + i));
  add_transposed(block.entries, block.rows, block.columns, block.pitch, deviations, gradient);
  return squared_norm(deviations, block.rows);
}

Quad predict(Block block, const Quad* solution, const Quad* truth, Quad* values, Quad* errors) {
  multiply(block.entries, block.rows, block.columns, block.pitch, solution, values);
  multiply(block.entries, block.rows, block.columns, block.pitch, truth, errors);
  for (Index i = 0; i < block.rows; ++i) store(errors + i, load(errors + i) - load(values + i));
  return squared_norm(errors, block.rows);
}

Quad replace_deviations(const Quad* values, const Quad* expected, Index count, Quad* deviations,
                        Quad* changes) {
  Four gain{};
  for (Index i = 0; i < count; ++i) {
    const Four before = load(deviations + i), after = load(values + i) - load(expected + i);
    gain += after * after - before * before;
    store(deviations + i, after);
    store(changes + i, -1.0 * before);
    store(changes + count + i, after);
  }
  return load_as<Quad>(&gain);
}

template <int Rows>
RDMCORE_INLINE void predict_rows(const SteadyPrediction& p, Index first, Index last) {
  for (; first + Rows <= last; first += Rows) {
    const double* gains = p.gains.entries + first * p.gains.pitch;
    const double* target = p.target.entries + first * p.target.pitch;
    Four corrections[Rows], expected[Rows], truth[Rows];
    dot_rows(gains, p.gains.pitch, p.gradient, p.gains.columns, corrections);
    dot_rows(target, p.target.pitch, p.reference, p.target.columns, expected);
    dot_rows(target, p.target.pitch, p.truth, p.target.columns, truth);
    RDMCORE_UNROLL for (int r = 0; r < Rows; ++r) {
      const Four value = expected[r] + corrections[r];
      store(p.expected + first + r, expected[r]);
      store(p.values + first + r, value);
      store(p.errors + first + r, truth[r] - value);
    }
  }
  if constexpr (Rows > 1) predict_rows<Rows - 1>(p, first, last);
}

Quad predict_by_gain(const SteadyPrediction& prediction, Index first, Index last) {
  predict_rows<kRowsAtOnce>(prediction, first, last);
  return squared_norm(prediction.errors + first, last - first);
}

}  // namespace
}  // namespace rdmcore
