#include "window/lane.hpp"

#include <algorithm>
#include <cmath>

#include "support/quad.hpp"
#include "window/shared_products.hpp"

namespace rdmcore {
namespace {

// Each pass gains a factor of condition × 1e-16, so this many suffice up to a condition of 1e15.
constexpr int kMaxRefinements = 16;

// The residual is a difference of squares, so it needs a small correction at any condition.
constexpr double kLeastAssumedCondition = 1e10;

}  // namespace

Lane::Lane(const Geometry& geometry, Index blocks, Team& team, bool data_is_relative)
    : geometry_(geometry),
      team_(team),
      blocks_(blocks),
      data_is_relative_(data_is_relative),
      reference_(geometry.order),
      solution_(geometry.order),
      gradient_(geometry.order),
      deviations_(blocks * geometry.block_rows) {}

// For a small block, one call of a kernel does all.
void Lane::admit(const double* entries, const Quad* values, Quad* deviations) {
  const Kernels& kernels = geometry_.kernels;
  const Block block = geometry_.block(entries, geometry_.block_rows);
  if (!is_worth_sharing(block)) {
    squared_deviations_ +=
        kernels.admit(block, values, reference_.data(), deviations, gradient_.data());
    return;
  }
  multiply(kernels, team_, block, reference_.data(), deviations);
  for (Index i = 0; i < block.rows; ++i) deviations[i] = values[i] - deviations[i];
  add_transposed(kernels, team_, block, deviations, gradient_.data());
  squared_deviations_ += kernels.squared_norm(deviations, block.rows);
}

void Lane::withdraw(const double* entries, Quad* deviations) {
  const Kernels& kernels = geometry_.kernels;
  const Block block = geometry_.block(entries, geometry_.block_rows);
  if (!is_worth_sharing(block)) {
    squared_deviations_ -= kernels.withdraw(block, deviations, gradient_.data());
    return;
  }
  for (Index i = 0; i < block.rows; ++i) deviations[i] = -1 * deviations[i];
  add_transposed(kernels, team_, block, deviations, gradient_.data());
  squared_deviations_ -= kernels.squared_norm(deviations, block.rows);
}

void Lane::anchor(const Window& window) {
  reference_.copy_from(solution_);
  gradient_.clear();
  squared_values_ = squared_deviations_ = Quad{};
  // A thousandth of their rounding, so that a fit's own error stays far below that of the data.
  if (data_is_relative_) squared_values_.column[kData] = 1e-6 * static_cast<double>(blocks_);
  oldest_ = 0;
  for (Index i = 0; i < blocks_; ++i) {
    const Quad* values = window.values + i * window.values_pitch;
    admit(window.blocks[i], values, deviations_.data() + i * geometry_.block_rows);
    squared_values_ += geometry_.kernels.squared_norm(values, geometry_.block_rows);
  }
}

void Lane::slide(const double* leaving, const Window& window) {
  Quad* deviations = deviations_.data() + oldest_ * geometry_.block_rows;
  withdraw(leaving, deviations);
  admit(window.blocks.back(), window.values + (blocks_ - 1) * window.values_pitch, deviations);
  if (++oldest_ == blocks_) oldest_ = 0;
}

void Lane::exchange_deviations(const Quad* values, const Quad* expected, Quad* changes) {
  const Index rows = geometry_.block_rows;
  squared_deviations_ += geometry_.kernels.replace_deviations(
      values, expected, rows, deviations_.data() + oldest_ * rows, changes);
  if (++oldest_ == blocks_) oldest_ = 0;
}

Split Lane::solve(const Factor& factor) {
  solution_.copy_from(gradient_);
  const Split split = factor.correct(solution_.data(), reference_.data(), scratch_, team_);
  for (Index i = 0; i < geometry_.order; ++i) solution_[i] += reference_[i];
  return split;
}

bool Lane::needs_refinement(const Split& split, double condition, double drift) const {
  // A fresh factor of this condition would have as much drift.
  const double drifted = drift / kEpsilon;
  const double amplification = std::max({condition, drifted, kLeastAssumedCondition});
  // Any solver errs by the residual times the condition, but not by the residual times the drift.
  const double excused = drifted > kLeastAssumedCondition ? 0 : 4;
  const Quad residual = split.squared_residual(squared_deviations_);
  for (const int c : {kData, kFirstProbe, kSecondProbe}) {
    const double excess = split.fitted.column[c] - excused * std::max(residual.column[c], 0.0);
    if (excess * amplification * amplification > squared_values_.column[c]) return true;
  }
  return false;
}

double Lane::fit(const Factor& factor, const Window& window, double drift) {
  const double condition = factor.condition();
  Split split = solve(factor);
  for (int pass = 0; pass < kMaxRefinements && needs_refinement(split, condition, drift); ++pass) {
    const Quad before = split.fitted;
    anchor(window);
    split = solve(factor);
    const auto shrank = [&](int c) { return split.fitted.column[c] < before.column[c] / 4; };
    if (!shrank(kData) && !shrank(kFirstProbe) && !shrank(kSecondProbe)) break;
  }
  return residual_from(split.squared_residual(squared_deviations_).column[kData]);
}

}  // namespace rdmcore
