// The least-squares fit x = M⁺y of a window that slides by one block at a time.
//
// The lane keeps d = y − M·reference and Mᵀd, which a slide changes by two blocks whatever the
// window's length, and solves the corrected semi-normal equations with M's factor. Their extra
// error is proportional to the correction, so the reference is renewed whenever that is not
// negligible. The reference only guards against rounding: the fit depends on the window alone.
#pragma once

#include "window/factor.hpp"
#include "window/segment.hpp"

namespace rdmcore {

struct Window {
  Blocks blocks;       // Oldest first.
  const Quad* values;  // Those of the oldest block.
  Index values_pitch;  // From one block's values to the next one's.
};

// M is the factored matrix times this rotation of the first 2·pairs unknowns.
struct Rotation {
  const double* phases = nullptr;
  Index pairs = 0;
};

class Lane {
 public:
  Lane(const Geometry& geometry, Index blocks, Team& team, bool data_is_relative = false);

  // Starts on a window afresh, with the last solution as the reference.
  void anchor(const Window& window);
  // Moves on to `window`, which has lost the block `leaving` and gained its last one.
  void slide(const double* leaving, const Window& window);
  // Returns the residual's norm for the data.
  double fit(const Factor& factor, const Window& window, Rotation rotation = {});

  Quad* solution() { return solution_.data(); }

 private:
  void admit(const double* block, const Quad* values, Quad* deviations);
  void withdraw(const double* block, Quad* deviations);
  Split solve(const Factor& factor, Rotation rotation);
  Quad squared_residual(const Split& split) const;
  bool needs_refinement(const Split& split, double condition) const;

  const Geometry& geometry_;
  Team& team_;
  Index blocks_;
  bool data_is_relative_;
  Index oldest_ = 0;  // Its place in the ring of deviations.
  Quad squared_values_{}, squared_deviations_{};
  Buffer<Quad> reference_, solution_, gradient_, deviations_, rotated_reference_, scratch_;
};

// One thread's means of turning a lane's fit into a segment's next values and diagnostics.
class Predictor {
 public:
  Predictor(const Geometry& geometry, const Segment& segment, Team& team);

  Window window(Index index, Blocks blocks) const;
  // `truth` holds the probes' states in the frame of `block`.
  void start_probes(Index time, const double* block, const Quad* truth);
  void predict(Index window, const double* block, const Quad* solution, const Quad* truth);
  void report(Index window, const Factor& factor, double residual, const Quad* solution) const;

 private:
  const Geometry& geometry_;
  const Segment& segment_;
  Team& team_;
  Buffer<Quad> expected_;
};

}  // namespace rdmcore
