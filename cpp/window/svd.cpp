// Golub and Kahan's reduction to a lower bidiagonal matrix, with one pass over the rows for each
// column (Howell, Demmel, Fulton, Hammarling and Marmol, 2008). The team shares each pass, and the
// reflection of the vectors. LAPACK decomposes the bidiagonal matrix.
#include "window/svd.hpp"

#include <algorithm>
#include <cmath>
#include <vector>

#include "support/buffer.hpp"
#include "support/lapack.hpp"

namespace rdmcore {
namespace {

constexpr Index kMostSums = 32, kVectorsPerTask = 96;

// 1 − scale·v vᵀ, with v = (1, tail / head), takes (first, tail) to (length, 0).
struct Reflector {
  Reflector(double first, double tail_squares) : length(first) {
    if (!(tail_squares > kNegligibleSquare)) return;
    length = -std::copysign(std::sqrt(first * first + tail_squares), first);
    over_head = 1 / (first - length);
    scale = (length - first) / length;
  }

  double length, over_head = 0, scale = 0;
};

double sum_of_squares(const double* entries, Index count) {
  double sum = 0;
  for (Index i = 0; i < count; ++i) sum += entries[i] * entries[i];
  return sum;
}

// Leaves the right reflectors in the rows of `a`, as LAPACK's QR factorisation leaves them in
// columns.
void bidiagonalise(double* a, Index rows, Index columns, double* diagonal, double* below,
                   double* scales, const Kernels& kernels, Team& team) {
  const Index pitch = padded(columns);
  Buffer<double> right(pitch), pending(pitch), column(rows), sums(kMostSums * pitch);
  for (Index k = 0; k < rows; ++k) {
    double* row = a + k * pitch;
    const Reflector across(row[k], sum_of_squares(row + k + 1, columns - k - 1));
    diagonal[k] = across.length;
    scales[k] = across.scale;
    if (k > 0) right[k - 1] = 0;
    right[k] = 1;
    for (Index j = k + 1; j < columns; ++j) right[j] = row[j] *= across.over_head;
    if (k + 1 == rows) break;

    const Index start = k / kLine * kLine, width = pitch - start, remaining = rows - k - 1;
    const Index bands = std::clamp<Index>(2 * remaining * width / tuning::kEntriesPerTask, 1,
                                          std::min(kMostSums, remaining));
    team.for_each(bands, [&](Index band, int) {
      const Index first = k + 1 + cut(remaining, 4, band, bands);
      const Index last = k + 1 + cut(remaining, 4, band + 1, bands);
      double* sum = &sums[band * pitch + start];
      std::fill_n(sum, width, 0.0);
      kernels.reflect_rows({&pending[start], &right[start], across.scale, k - start, width},
                           a + first * pitch + start, last - first, pitch, column.data() + first,
                           sum);
    });

    // The sums take in the next row too, with the weight c₀. Its weight in v is c₀ − length.
    double* next = row + pitch;
    const Reflector down(column[k + 1], sum_of_squares(column.data() + k + 2, remaining - 1));
    below[k] = down.length;
    const std::vector<double> ones(bands, 1.0);
    kernels.combine(ones.data(), bands, &sums[start], pitch, width, &pending[start]);
    std::fill(&pending[start], &pending[k] + 1, 0.0);
    for (Index j = k + 1; j < columns; ++j) {
      pending[j] = down.scale * down.over_head * (pending[j] - down.length * next[j]);
      next[j] -= pending[j];
    }
    for (Index i = k + 2; i < rows; ++i) column[i] *= down.over_head;
  }
}

bool decompose_shared(const double* matrix, Index rows, Index columns, double* values,
                      double* vectors, const Kernels& kernels, Team& team) {
  const Index pitch = padded(columns);
  Buffer<double> reflectors(rows * pitch), below(rows), scales(rows);
  std::copy_n(matrix, rows * pitch, reflectors.data());
  bidiagonalise(reflectors.data(), rows, columns, values, below.data(), scales.data(), kernels,
                team);
  if (!std::isfinite(sum_of_squares(values, rows) + sum_of_squares(below.data(), rows))) {
    return false;
  }
  std::fill_n(vectors, rows * pitch, 0.0);
  if (!lapack::bidiagonal_vectors(values, below.data(), rows, vectors, pitch)) return false;
  const lapack::Reflectors product(reflectors.data(), scales.data(), rows, columns, pitch);
  const Index tasks = 2 * ceil_div(rows, 2 * kVectorsPerTask);
  team.for_each(tasks, [&](Index task, int) {
    const Index first = rows * task / tasks;
    product.apply(vectors + first * pitch, rows * (task + 1) / tasks - first);
  });
  return true;
}

}  // namespace

void right_singular_vectors(const double* matrix, Index rows, Index columns, double* values,
                            double* vectors, const Kernels& kernels, Team& team) {
  if (rows < tuning::kRowsWorthOwnSvd ||
      !decompose_shared(matrix, rows, columns, values, vectors, kernels, team)) {
    lapack::right_singular_vectors(matrix, rows, columns, padded(columns), values, vectors);
  }
}

}  // namespace rdmcore
