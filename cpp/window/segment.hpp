// What a back end is given, and what it returns: one stretch of a run, with the window before it.
#pragma once

#include <cmath>
#include <cstdint>
#include <initializer_list>

#include "support/types.hpp"

namespace rdmcore {

// Window w holds the times w, w + stride, …, and predicts the time w + span().
struct Layout {
  Index blocks;  // ℓ + 1
  Index stride;
  Index lead;  // From the newest time in the window to the predicted one.

  Index span() const { return lead + (blocks - 1) * stride; }
  // Then every prediction returns to the lane that made it, and lanes are independent.
  bool aligned() const { return lead == stride; }
  // A chain is windows whose fits must take turns: a lane, or else all. Every so many is in one.
  Index chains() const { return aligned() ? stride : 1; }
};

// One entry a window.
struct Diagnostics {
  double* residual;
  double* condition;
  std::int64_t* rank;
  double* probe_error;            // Root mean square, over the probes, of the prediction's error.
  double* noise_response;         // The norm of the noise column's prediction.
  double* fits;                   // `unknowns` entries a window, or null.
  double* step_length = nullptr;  // The norm of the data's fit, or null.
};

struct Segment {
  Layout layout;
  Index times;
  Index unknowns;
  Index observables;
  Index observed;  // The first so many observables enter the window; all are predicted.
  double r_tol;

  Quad* values;        // (times, observables). The first span() times are given.
  const Quad* probes;  // (unknowns,): the probes' true states at time 0, and zeros elsewhere.
  bool start_probes;   // Whether the probes' given values are still to be computed from those.
  Diagnostics diagnostics;
  // Whether the data are small differences from values of order one, and no more precise than
  // those.
  bool data_is_relative = false;

  Index windows() const { return times - layout.span(); }
  Quad* values_at(Index time) const { return values + time * observables; }

  // `errors` holds, for each column, the squared distance from the truth.
  void record_errors(Index window, const Quad& errors) const {
    diagnostics.probe_error[window] =
        std::sqrt((errors.column[kFirstProbe] + errors.column[kSecondProbe]) / 2);
    diagnostics.noise_response[window] = std::sqrt(errors.column[kNoise]);
  }

  void start_probes_at(Index time, const Quad* truth) const {
    for (Index row = 0; row < observables; ++row) {
      for (const int probe : {kFirstProbe, kSecondProbe}) {
        values_at(time)[row].column[probe] = truth[row].column[probe];
      }
    }
  }
};

}  // namespace rdmcore
