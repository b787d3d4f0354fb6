#include "window/factor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "support/lapack.hpp"
#include "support/quad.hpp"
#include "window/shared_products.hpp"
#include "window/start_vectors.hpp"
#include "window/svd.hpp"

namespace rdmcore {
namespace {

constexpr Index kMostBands = 16;

// Bands of singular vectors have sums of their own. Their number does not depend on the threads.
Index bands_of(Index rows, Index pitch) {
  return std::clamp<Index>(rows * pitch / tuning::kEntriesPerTask / 2 * 2, 1, kMostBands);
}

double frobenius_norm(const Buffer<double>& matrix) {
  double sum = 0;
  for (Index i = 0; i < matrix.size(); ++i) sum += matrix[i] * matrix[i];
  return std::sqrt(sum);
}

}  // namespace

Factor::Factor(const Geometry& geometry, double r_tol)
    : geometry_(geometry),
      r_tol_(r_tol),
      reciprocals_(geometry.order),
      start_vectors_(2 * geometry.order),
      iterates_(2 * geometry.order) {
  fill_start_vectors(start_vectors_.data(), geometry.unknowns);
  fill_start_vectors(start_vectors_.data() + geometry.order, geometry.unknowns);
}

double Factor::workspace(double rows, double unknowns) {
  const double pitch = unknowns + kLine, side = std::min(rows, unknowns);
  return 8 * (4 * side * pitch + 5 * side * side + (100 + kColumns * kMostBands) * pitch);
}

double* Factor::triangle() {
  if (triangle_.size() == 0) triangle_ = Buffer<double>(geometry_.triangle_size);
  return triangle_.data();
}

void Factor::factorise(Blocks window, Folder& folder) {
  if (is_wide(geometry_, std::ssize(window))) {
    const Index block_size = geometry_.block_rows * geometry_.pitch;
    Buffer<double> dense(std::ssize(window) * block_size);
    for (Index i = 0; i < std::ssize(window); ++i) {
      std::copy_n(window[i], block_size, dense.data() + i * block_size);
    }
    decompose(dense, std::ssize(window) * geometry_.block_rows, folder.team());
  } else {
    folder.add_blocks(triangle(), nullptr, window);
    folder.finish();
    finish(folder.team());
  }
}

bool Factor::is_regular() const { return condition_ * kEstimateMargin * r_tol_ < 1; }

void Factor::finish(Team& team) {
  estimate(team);
  if (is_regular()) return;
  const Index size = geometry_.unknowns;
  Buffer<double> dense(size * geometry_.pitch);
  for (Index j = 0; j < size; ++j) {
    std::copy_n(triangle_.data() + geometry_.offsets[j] + j, size - j,
                dense.data() + j * geometry_.pitch + j);
  }
  if (condition_ * r_tol_ < 1 && condition_bound(dense) * r_tol_ < 1) return;
  decompose(dense, size, team);
}

void Factor::estimate(Team& team) {
  rank_ = geometry_.unknowns;
  singular_count_ = 0;
  for (Index j = 0; j < rank_; ++j) reciprocals_[j] = 1 / triangle_[geometry_.offsets[j] + j];
  const Kernels& kernels = geometry_.kernels;
  const PackedTriangle r = packed();
  Quad *large = iterates_.data(), *small = large + r.order;

  iterates_.copy_from(start_vectors_);
  solve_transposed(kernels, team, r, reciprocals_.data(), small, large);
  solve(kernels, team, r, reciprocals_.data(), small, large);
  const Quad large_before = kernels.squared_norm(large, r.order);
  const Quad small_before = kernels.squared_norm(small, r.order);
  solve_transposed(kernels, team, r, reciprocals_.data(), small, large);
  norm_ = std::sqrt(largest_ratio(kernels.squared_norm(large, r.order), large_before));
  const double condition =
      norm_ * std::sqrt(largest_ratio(kernels.squared_norm(small, r.order), small_before));
  condition_ = condition < 1 ? 1 : condition;  // A NaN stays, and leads to the SVD.
}

double Factor::condition_bound(const Buffer<double>& dense) const {
  Buffer<double> inverse(dense.size());
  inverse.copy_from(dense);
  if (!lapack::invert_upper(inverse.data(), geometry_.unknowns, geometry_.pitch)) {
    return std::numeric_limits<double>::infinity();
  }
  return frobenius_norm(dense) * frobenius_norm(inverse);
}

void Factor::decompose(const Buffer<double>& dense, Index rows, Team& team) {
  if (singular_values_.size() != rows) {
    singular_values_ = Buffer<double>(rows);
    singular_vectors_ = Buffer<double>(rows * geometry_.pitch);
  }
  right_singular_vectors(dense.data(), rows, geometry_.unknowns, singular_values_.data(),
                         singular_vectors_.data(), geometry_.kernels, team);
  singular_count_ = rows;
  rank_ = 0;
  while (rank_ < rows && singular_values_[rank_] > r_tol_ * singular_values_[0]) ++rank_;
  condition_ = rank_ > 0 ? singular_values_[0] / singular_values_[rank_ - 1] : 1;
}

// With every singular vector at hand, subtracting the few that are cut is cheaper and more accurate
// than projecting on those that are kept. A few vectors at a time stay in cache for both products.
// `sum` is null if only the Split is wanted.
Split Factor::correct_band(Index first, Index last, const Quad* x, const Quad* reference,
                           Quad* sum) const {
  const Kernels& kernels = geometry_.kernels;
  const Index order = geometry_.order, pitch = geometry_.pitch;
  const bool complete = singular_count_ == geometry_.unknowns;
  Split split{};
  if (sum != nullptr) std::fill_n(sum, order, Quad{});
  for (Index row = first; row < last; row += kLine) {
    const Index count = std::min(kLine, last - row);
    const double* vectors = singular_vectors_.data() + row * pitch;
    Quad weights[kLine], held[kLine];
    kernels.multiply(vectors, count, order, pitch, x, weights);
    if (!complete || row + count > rank_) {
      kernels.multiply(vectors, count, order, pitch, reference, held);
    }
    for (Index i = 0; i < count; ++i) {
      const double value = singular_values_[row + i];
      if (row + i < rank_) {
        const Quad fitted = (1 / value) * weights[i];
        split.fitted += fitted * fitted;
        weights[i] = complete ? (1 / value) * fitted : (1 / value) * fitted + held[i];
      } else {
        const Quad lost = value * held[i];
        split.cut += 2 * (weights[i] * held[i]) + lost * lost;
        weights[i] = complete ? -1 * held[i] : Quad{};
      }
    }
    if (sum != nullptr) kernels.add_transposed(vectors, count, order, pitch, weights, sum);
  }
  return split;
}

// `sums` has room for a vector from each band, or is null.
Split Factor::correct_bands(const Quad* x, const Quad* reference, Quad* sums, Team& team) const {
  const Index bands = bands_of(singular_count_, geometry_.pitch);
  if (bands == 1) return correct_band(0, singular_count_, x, reference, sums);
  Split parts[kMostBands];
  team.for_each(bands, [&](Index band, int) {
    parts[band] = correct_band(cut(singular_count_, kLine, band, bands),
                               cut(singular_count_, kLine, band + 1, bands), x, reference,
                               sums == nullptr ? nullptr : sums + band * geometry_.order);
  });
  Split split{};
  for (Index band = 0; band < bands; ++band) {
    split.fitted += parts[band].fitted;
    split.cut += parts[band].cut;
  }
  return split;
}

Split Factor::measure(Quad* x, const Quad* reference, Team& team) const {
  if (singular_count_ > 0) return correct_bands(x, reference, nullptr, team);
  solve_transposed(geometry_.kernels, team, packed(), reciprocals_.data(), x);
  return {geometry_.kernels.squared_norm(x, geometry_.order), {}};
}

Split Factor::correct(Quad* x, const Quad* reference, Buffer<Quad>& scratch, Team& team) const {
  const Kernels& kernels = geometry_.kernels;
  if (singular_count_ == 0) {
    const Split split = measure(x, reference, team);
    solve(kernels, team, packed(), reciprocals_.data(), x);
    return split;
  }

  const Index order = geometry_.order, bands = bands_of(singular_count_, geometry_.pitch);
  if (scratch.size() < bands * order) scratch = Buffer<Quad>(bands * order);
  const Split split = correct_bands(x, reference, scratch.data(), team);
  double ones[kMostBands];
  std::fill_n(ones, bands, 1.0);
  kernels.combine(ones, bands, reinterpret_cast<const double*>(scratch.data()), kColumns * order,
                  kColumns * order, reinterpret_cast<double*>(x));
  if (singular_count_ < geometry_.unknowns) {
    for (Index i = 0; i < order; ++i) x[i] -= reference[i];
  }
  return split;
}

}  // namespace rdmcore
