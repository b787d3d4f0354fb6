// The delay scheme for P = a a†: a Gauss-Newton fit of the unit vector a to each window.
#pragma once

#include "quantum/operators.hpp"
#include "quantum/stepper.hpp"
#include "quantum/tangent.hpp"

namespace rdmcore {

// The segment's unknowns are the real and imaginary parts of a, interleaved, in the frame of time
// 0. `guesses` must lie in the basin of the first windows' fits. The probe columns hold
// perturbations of the data, which follow the linearised scheme and receive a rounding error at
// each step. `handover` receives as many guesses for a segment that starts at the time
// segment.windows(), in its frame: the last fit, or that of each lane.
void run_pure(const Segment& segment, const Hamiltonian& hamiltonian, const Operators& operators,
              const Anchors& guesses, Complex* handover, const Kernels& kernels, Team& team);

// The bytes that it needs at most, apart from its arguments.
double pure_workspace(Layout layout, double size, double observables, double generators,
                      int threads);

}  // namespace rdmcore
