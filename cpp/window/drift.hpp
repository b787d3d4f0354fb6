// How far a triangle R that came from exchanges is from a factor of its window M: the norm of
// R⁻ᵀMᵀMR⁻¹ − 1. A fit's correction is wrong by that share, and so is the condition number.
//
// An exchange is exact for rows that differ by rounding, Δ ≈ ε‖M‖. With U for all the rows that R
// has held since it was fresh, that adds about ‖UR⁻¹‖ ‖ΔR⁻¹‖ to the drift. The second norm follows
// from the condition number. The first is large where the rows that left knew what the window no
// longer does, and a random sum of those rows measures it.
#pragma once

#include <cmath>
#include <random>

#include "window/factor.hpp"
#include "window/shared_products.hpp"

namespace rdmcore {

// The largest estimate that is allowed. A condition number keeps four digits, and a refinement
// gains as many. On the paper's molecules the true drift is at most twice the estimate, mostly a
// tenth.
inline constexpr double kLargestDrift = 1e-4;

class Drift {
 public:
  Drift(const Geometry& geometry, Team& team)
      : geometry_(geometry),
        team_(team),
        weights_(geometry.block_rows),
        departed_(geometry.order),
        whitened_(geometry.order) {}

  void restart(const Factor& fresh) {
    squared_norms_ = fresh.norm() * fresh.norm();
    departed_.clear();
  }

  // Takes in the exchange that gave `factor`, and returns the estimate.
  double after(const double* leaving, const Factor& factor) {
    const Block rows = geometry_.block(leaving, geometry_.block_rows);
    draw_weights();
    add_transposed(geometry_.kernels, team_, rows, weights_.data(), departed_.data());
    squared_norms_ += factor.norm() * factor.norm();
    const double inverse_norm = factor.condition() / factor.norm();
    const double rounding = std::sqrt(squared_norms_) * inverse_norm;
    // ‖U‖² is at most the sum of those squares, which spares most windows the solve.
    const double bound = kEpsilon * rounding * rounding;
    if (bound < kLargestDrift / 100) return bound;

    whitened_.copy_from(departed_);
    double squares = 0;
    for (const double each : factor.measure(whitened_.data(), nullptr, team_).fitted.column) {
      squares += each;
    }
    return kEpsilon * rounding * std::sqrt(1 + squares / (kColumns * kWeightVariance));
  }

 private:
  static constexpr double kWeightVariance = 1.0 / 3;

  // Uniform in (−1, 1), on 128 levels. A draw has 31 bits, and so serves all four columns.
  void draw_weights() {
    for (Index i = 0; i < weights_.size(); ++i) {
      auto bits = generator_();
      for (double& weight : weights_[i].column) {
        weight = (static_cast<int>(bits % 128) - 63.5) / 64;
        bits /= 128;
      }
    }
  }

  const Geometry& geometry_;
  Team& team_;
  std::minstd_rand generator_;
  double squared_norms_ = 0;
  Buffer<Quad> weights_, departed_, whitened_;
};

}  // namespace rdmcore
