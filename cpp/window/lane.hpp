// The least-squares fit x = M⁺y of a window that slides by one block at a time.
//
// The lane keeps d = y − M·reference and Mᵀd, which a slide changes by two blocks whatever the
// window's length, and solves the corrected semi-normal equations with M's factor. Their extra
// error is proportional to the correction, so the reference is renewed whenever that is not
// negligible. The reference only guards against rounding: the fit depends on the window alone.
#pragma once

#include <algorithm>
#include <cmath>

#include "window/factor.hpp"
#include "window/segment.hpp"

namespace rdmcore {

struct Window {
  Blocks blocks;       // Oldest first.
  const Quad* values;  // Those of the oldest block.
  Index values_pitch;  // From one block's values to the next one's.
};

// A difference of squares can round to below zero.
inline double residual_from(double square) { return square < 0 ? 0 : std::sqrt(square); }

// The most windows of a lane from one anchor to the next. An anchor costs a product with the whole
// window, and is otherwise needed only where `needs_refinement` says so.
inline Index anchor_period(Layout layout) {
  return std::max(tuning::kPassesPerAnchor * layout.blocks, tuning::kWindowsPerAnchor);
}

class Lane {
 public:
  Lane(const Geometry& geometry, Index blocks, Team& team, bool data_is_relative = false);

  // Starts on a window afresh, with the last solution as the reference.
  void anchor(const Window& window);
  // Moves on to `window`, which has lost the block `leaving` and gained its last one.
  void slide(const double* leaving, const Window& window);
  // Corrects the reference once.
  Split solve(const Factor& factor);
  // Solves, and anchors again until the correction is small. Returns the residual's norm for the
  // data. `drift` is that of a factor that came from exchanges.
  double fit(const Factor& factor, const Window& window, double drift = 0);
  // Whether a correction's rounding error exceeds the error that any solver would make.
  bool needs_refinement(const Split& split, double condition, double drift = 0) const;

  Quad* solution() { return solution_.data(); }

  // For a caller that slides the window in another frame, and keeps Mᵀd itself.
  Quad* reference() { return reference_.data(); }
  Quad* gradient() { return gradient_.data(); }
  const Quad& squared_deviations() const { return squared_deviations_; }
  // Takes the values of the block that enters, and what the reference expects of them. `changes`
  // receives minus the deviations of the block that leaves, and then those of the new one.
  void exchange_deviations(const Quad* values, const Quad* expected, Quad* changes);

 private:
  void admit(const double* block, const Quad* values, Quad* deviations);
  void withdraw(const double* block, Quad* deviations);

  const Geometry& geometry_;
  Team& team_;
  Index blocks_;
  bool data_is_relative_;
  Index oldest_ = 0;  // Its place in the ring of deviations.
  Quad squared_values_{}, squared_deviations_{};
  Buffer<Quad> reference_, solution_, gradient_, deviations_, scratch_;
};

}  // namespace rdmcore
