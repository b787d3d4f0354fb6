#include "window/factor.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "support/lapack.hpp"
#include "support/quad.hpp"
#include "window/start_vectors.hpp"

namespace rdmcore {
namespace {

// Three steps of the power method from four random vectors miss a norm by a factor f with a
// probability of about (√p / f³)⁴ (Dixon, 1983). For both norms together and 5,000 unknowns, a miss
// by this margin has a chance below 1e-9 even if both ends of the spectrum are isolated.
constexpr double kEstimateMargin = 100;

double largest_ratio(const Quad& after, const Quad& before) {
  double largest = 0;
  for (int c = 0; c < kColumns; ++c) {
    const double ratio = after.column[c] / before.column[c];
    if (!std::isfinite(ratio)) return std::numeric_limits<double>::infinity();
    largest = std::max(largest, ratio);
  }
  return largest;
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
  return 8 * (4 * side * pitch + 5 * side * side + 20 * pitch);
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
    decompose(dense, std::ssize(window) * geometry_.block_rows);
  } else {
    folder.add_blocks(triangle(), nullptr, window);
    finish();
  }
}

void Factor::finish() {
  const Index size = geometry_.unknowns;
  for (Index j = 0; j < size; ++j) reciprocals_[j] = 1 / triangle_[geometry_.offsets[j] + j];
  singular_count_ = 0;
  rank_ = size;
  condition_ = estimated_condition();
  if (condition_ * kEstimateMargin * r_tol_ < 1) return;

  Buffer<double> dense(size * geometry_.pitch);
  for (Index j = 0; j < size; ++j) {
    std::copy_n(triangle_.data() + geometry_.offsets[j] + j, size - j,
                dense.data() + j * geometry_.pitch + j);
  }
  if (condition_ * r_tol_ < 1 && condition_bound(dense) * r_tol_ < 1) return;
  decompose(dense, size);
}

double Factor::estimated_condition() {
  const Kernels& kernels = geometry_.kernels;
  const PackedTriangle r = geometry_.packed(triangle_.data());
  Quad *large = iterates_.data(), *small = large + r.order;

  // The two iterations alternate, so that the processor can overlap them.
  iterates_.copy_from(start_vectors_);
  kernels.solve_transposed(r, reciprocals_.data(), small);
  kernels.apply(r, large);
  kernels.solve(r, reciprocals_.data(), small);
  kernels.apply_transposed(r, large);
  const Quad large_before = kernels.squared_norm(large, r.order);
  const Quad small_before = kernels.squared_norm(small, r.order);
  kernels.solve_transposed(r, reciprocals_.data(), small);
  kernels.apply(r, large);
  const double condition =
      std::sqrt(largest_ratio(kernels.squared_norm(large, r.order), large_before) *
                largest_ratio(kernels.squared_norm(small, r.order), small_before));
  return condition < 1 ? 1 : condition;  // A NaN stays, and leads to the SVD.
}

double Factor::condition_bound(const Buffer<double>& dense) const {
  Buffer<double> inverse(dense.size());
  inverse.copy_from(dense);
  if (!lapack::invert_upper(inverse.data(), geometry_.unknowns, geometry_.pitch)) {
    return std::numeric_limits<double>::infinity();
  }
  return frobenius_norm(dense) * frobenius_norm(inverse);
}

void Factor::decompose(const Buffer<double>& dense, Index rows) {
  if (singular_values_.size() != rows) {
    singular_values_ = Buffer<double>(rows);
    singular_vectors_ = Buffer<double>(rows * geometry_.pitch);
  }
  lapack::right_singular_vectors(dense.data(), rows, geometry_.unknowns, geometry_.pitch,
                                 singular_values_.data(), singular_vectors_.data());
  singular_count_ = rows;
  rank_ = 0;
  while (rank_ < rows && singular_values_[rank_] > r_tol_ * singular_values_[0]) ++rank_;
  condition_ = rank_ > 0 ? singular_values_[0] / singular_values_[rank_ - 1] : 1;
}

Split Factor::correct(Quad* x, const Quad* reference, Quad* scratch) const {
  const Kernels& kernels = geometry_.kernels;
  const Index order = geometry_.order, pitch = geometry_.pitch;
  Split split{};
  if (singular_count_ == 0) {
    const PackedTriangle r = geometry_.packed(const_cast<double*>(triangle_.data()));
    kernels.solve_transposed(r, reciprocals_.data(), x);
    split.fitted = kernels.squared_norm(x, order);
    kernels.solve(r, reciprocals_.data(), x);
    return split;
  }

  // With every singular vector at hand, subtracting the few that are cut is cheaper and more
  // accurate than projecting on those that are kept.
  const bool complete = singular_count_ == geometry_.unknowns;
  const Index first = complete ? rank_ : 0;
  const double* vectors = singular_vectors_.data();
  Quad *weights = scratch, *held = scratch + order;
  kernels.multiply(vectors, singular_count_, order, pitch, x, weights);
  kernels.multiply(vectors + first * pitch, singular_count_ - first, order, pitch, reference,
                   held + first);
  for (Index i = 0; i < rank_; ++i) {
    const double reciprocal = 1 / singular_values_[i];
    const Quad fitted = reciprocal * weights[i];
    split.fitted += fitted * fitted;
    weights[i] = complete ? reciprocal * fitted : reciprocal * fitted + held[i];
  }
  for (Index i = rank_; i < singular_count_; ++i) {
    const Quad lost = singular_values_[i] * held[i];
    split.cut += 2 * (weights[i] * held[i]) + lost * lost;
    weights[i] = -1 * held[i];
  }
  for (Index i = 0; i < order; ++i) x[i] = complete ? Quad{} : -1 * reference[i];
  kernels.add_transposed(vectors, complete ? singular_count_ : rank_, order, pitch, weights, x);
  return split;
}

}  // namespace rdmcore
