// A segment's values and diagnostics. They stay on the device from its first step to its last.
#pragma once

#include "spectrum.hpp"
#include "window/segment.hpp"

namespace rdmcore::cuda {

class Record {
 public:
  // With `relative`, the unknowns are steps from an anchor, as in quantum/tangent.hpp.
  Record(Queue& queue, const Segment& segment, bool relative = false);

  const Shape shape;
  const double r_tol;
  Quads values;     // (times, observables)
  Reals probes;     // Their true states at time 0, as a vector of unknowns.
  Reals at_anchor;  // (times, observables), if the unknowns are relative.
  Reals residuals;

  Quads predictions(Index window) const {
    return values.from((window + shape.span()) * shape.observables);
  }

  // Takes in the blocks of `count` times from `first`, with the probes' states in their frame.
  void expect(Ring ring, Index first, Index count, Strided states);
  // Keeps what is wanted of the solutions of `count` windows from `first`.
  void keep(Index first, Index count, Reals solutions);
  void report(Index window, Spectrum spectrum) const;
  // Brings everything to the host.
  void finish();

 private:
  Queue& queue_;
  const Segment& segment_;
  const bool relative_;
  Arena arena_;
  Quads expected_, errors_;
  Reals fits_, step_lengths_;
};

}  // namespace rdmcore::cuda
