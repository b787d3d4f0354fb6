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
      deviations_(blocks * geometry.block_rows),
      rotated_reference_(geometry.order) {}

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

Split Lane::solve(const Factor& factor, Rotation rotation) {
  const auto rotate = [&](double sign, const Quad* x, const Quad* offset, Quad* y) {
    geometry_.kernels.rotate(rotation.phases, sign, rotation.pairs, geometry_.order, x, offset, y);
  };
  Quad* rotated_reference = rotated_reference_.data();
  if (factor.truncates()) rotate(1, reference_.data(), nullptr, rotated_reference);
  rotate(1, gradient_.data(), nullptr, solution_.data());
  const Split split = factor.correct(solution_.data(), rotated_reference, scratch_, team_);
  rotate(-1, solution_.data(), reference_.data(), solution_.data());
  return split;
}

Quad Lane::squared_residual(const Split& split) const {
  return squared_deviations_ - split.fitted + split.cut;
}

// Whether the correction's rounding error exceeds the error that any solver would make.
bool Lane::needs_refinement(const Split& split, double condition) const {
  const double amplification = std::max(condition, kLeastAssumedCondition);
  const Quad residual = squared_residual(split);
  for (const int c : {kData, kFirstProbe, kSecondProbe}) {
    const double excess = split.fitted.column[c] - 4 * std::max(residual.column[c], 0.0);
    if (excess * amplification * amplification > squared_values_.column[c]) return true;
  }
  return false;
}

double Lane::fit(const Factor& factor, const Window& window, Rotation rotation) {
  Split split = solve(factor, rotation);
  for (int pass = 0; pass < kMaxRefinements && needs_refinement(split, factor.condition());
       ++pass) {
    const Quad before = split.fitted;
    anchor(window);
    split = solve(factor, rotation);
    const auto shrank = [&](int c) { return split.fitted.column[c] < before.column[c] / 4; };
    if (!shrank(kData) && !shrank(kFirstProbe) && !shrank(kSecondProbe)) break;
  }
  const double residual = squared_residual(split).column[kData];
  return residual < 0 ? 0 : std::sqrt(residual);
}

Predictor::Predictor(const Geometry& geometry, const Segment& segment, Team& team)
    : geometry_(geometry), segment_(segment), team_(team), expected_(segment.observables) {}

Window Predictor::window(Index index, Blocks blocks) const {
  return {blocks, segment_.values_at(index), segment_.layout.stride * segment_.observables};
}

void Predictor::start_probes(Index time, const double* block, const Quad* truth) {
  geometry_.kernels.multiply(block, segment_.observables, geometry_.order, geometry_.pitch, truth,
                             expected_.data());
  segment_.start_probes_at(time, expected_.data());
}

void Predictor::predict(Index window, const double* block, const Quad* solution,
                        const Quad* truth) {
  Quad* values = segment_.values_at(window + segment_.layout.span());
  const Kernels& kernels = geometry_.kernels;
  const Block rows = geometry_.block(block, segment_.observables);
  Quad* errors = expected_.data();
  if (!is_worth_sharing(rows)) {
    return segment_.record_errors(window, kernels.predict(rows, solution, truth, values, errors));
  }
  const Index bands = std::min<Index>(team_.size(), ceil_div(rows.rows, kLine));
  team_.for_each(bands, [&](Index band, int) {
    const Index last = cut(rows.rows, kLine, band + 1, bands);
    for (Index row = cut(rows.rows, kLine, band, bands); row < last; row += kLine) {
      kernels.predict(geometry_.block(block + row * rows.pitch, std::min(kLine, last - row)),
                      solution, truth, values + row, errors + row);
    }
  });
  segment_.record_errors(window, kernels.squared_norm(errors, rows.rows));
}

void Predictor::report(Index window, const Factor& factor, double residual,
                       const Quad* solution) const {
  const Diagnostics& out = segment_.diagnostics;
  out.residual[window] = residual;
  out.rank[window] = factor.rank();
  out.condition[window] = factor.condition();
  if (out.step_length != nullptr) {
    out.step_length[window] =
        std::sqrt(geometry_.kernels.squared_norm(solution, geometry_.order).column[kData]);
  }
  if (out.fits == nullptr) return;
  for (Index i = 0; i < segment_.unknowns; ++i) {
    out.fits[window * segment_.unknowns + i] = solution[i].column[kData];
  }
}

}  // namespace rdmcore
