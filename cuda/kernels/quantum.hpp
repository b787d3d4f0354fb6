// Kernels for propagators and blocks. A complex number is a pair of reals, and every matrix is
// column-major.
#pragma once

#include <cstdint>

#include "kernels/windows.hpp"

namespace rdmcore::cuda {

// As the host's `Hamiltonian`, whose generators are row-major.
struct DeviceHamiltonian {
  Index states, generator_count;
  Reals angles, generators, coefficients;
};

// −i H dt · scale, for `count` steps from `first`.
void set_exponents(Stream, DeviceHamiltonian h, Index first, Index count, double scale, Reals out);
// What 1, 2, …, `count` field-free steps make of the propagator `start`.
void rotate_propagator(Stream, DeviceHamiltonian h, Reals start, Index count, Reals out);

// Vectors of unknowns under a constant Hamiltonian; see window/rotations.hpp.
struct DeviceRotations {
  Reals angles;
  View<std::int64_t> pairs;
  Index unknowns;
};

// Entry i of `out` (count, rows, unknowns) is entry i % sets of `vectors` (sets, rows, unknowns),
// after first + (i − i % sets) · stride steps. The rows of a block turn as states do after the
// negative number of steps.
struct Turns {
  Index rows, first, stride, count;
  Index sets = 1;
};
void rotate_vectors(Stream, DeviceRotations rotations, Reals vectors, Turns turns, Reals out);

// The products U† O_m X at `count` times, where X is U, or U times a state. Entry (a, b) of that
// for time t and observable m is the complex number a + states · (m + observables · (b + columns ·
// t)).
struct Sandwiches {
  Reals entries;
  Index states, observables, count;
};

// Blocks (count, observables, unknowns) in the host's `Coordinates`.
void take_coordinates(Stream, Sandwiches products, View<std::int64_t> pairs, Reals diagonals,
                      Index unknowns, Reals blocks);

// Time t has the anchor t % count. Each is `states` complex numbers, then its phase and its weight;
// see quantum/tangent.hpp.
struct DeviceAnchors {
  Reals entries;
  Index states, count;

  RDMCORE_SHARED Index size() const { return 2 * states + 3; }
  RDMCORE_SHARED Reals of(Index time) const { return entries.from(time % count * size()); }
};

// U a at `count` times from `first`.
void move_anchors(Stream, Reals propagators, DeviceAnchors anchors, Index first, Index count,
                  Reals moved);
// The observables (count, observables) at the anchors, and their gradients as blocks.
void take_gradients(Stream, Sandwiches products, DeviceAnchors anchors, Index first, Reals values,
                    Reals blocks);

}  // namespace rdmcore::cuda
