// The delay scheme for P = a a† while the fit stays near fixed anchors: a linear one, which slides.
#pragma once

#include "quantum/operators.hpp"
#include "quantum/stepper.hpp"
#include "quantum/tangent.hpp"

namespace rdmcore {

// The unknowns are the tangent coordinates of each lane's anchor, in the frame of time 0. The data
// column holds y itself, and the other columns hold perturbations of it, on entry and on return.
void run_linearised(const Segment& segment, const Hamiltonian& hamiltonian,
                    const Operators& operators, const Anchors& anchors, const Kernels& kernels,
                    Team& team);

// The bytes that it needs at most, apart from its arguments and a copy of the segment's values.
double linearised_workspace(Layout layout, double size, double observables, double generators,
                            int threads);

}  // namespace rdmcore
