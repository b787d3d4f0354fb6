// Kernels for a group of whitened windows; whitened.hpp defines the symbols.
#pragma once

#include "kernels/windows.hpp"

namespace rdmcore::cuda {

// Window w of the group is number w / stride of lane w % stride. A lane holds its blocks side by
// side, in slots, so that each of its windows is one matrix.
struct Group {
  Shape shape;
  Index first, count;

  RDMCORE_SHARED Index lanes() const { return count < shape.stride ? count : shape.stride; }
  RDMCORE_SHARED Index chains() const { return shape.aligned() ? lanes() : 1; }
  RDMCORE_SHARED Index slots() const { return shape.blocks + (count - 1) / shape.stride; }
  RDMCORE_SHARED Index lane_rows() const { return slots() * shape.observed; }
  // The first row of window w, among those of all lanes.
  RDMCORE_SHARED Index row_of(Index w) const {
    return w % shape.stride * lane_rows() + w / shape.stride * shape.observed;
  }
  // The time of such a row, from the group's first. Those from `times()` on are in no window.
  RDMCORE_SHARED Index time_of(Index row) const {
    return row / lane_rows() + row % lane_rows() / shape.observed * shape.stride;
  }
  RDMCORE_SHARED Index times() const { return count + (shape.blocks - 1) * shape.stride; }
};

// The columns of the one solve with each G. They start as the vectors of two estimates, Zᵀd for a
// lane's first window, and the transposed blocks that leave, negated, and that enter.
enum Side : int { kSmallest = 0, kRandom = 4, kFirstFit = 8, kGains = 12 };

RDMCORE_SHARED inline Index sides_size(const Shape& shape) {
  return (kGains + 2 * shape.observed) * shape.unknowns;
}

// Windows `first` … `first` + `count` − 1 of a group.
struct Batch {
  Index first, count;
};

void gather_lanes(Stream, Group group, Ring ring, Reals lanes);
// d = y − W x₀ for each row of the lanes before the time `known`, and zero from there on.
void deviate(Stream, Group group, Ring ring, Quads values, Reals anchors, Index known,
             Quads deviations);
// `changes` gets the blocks that leave and enter, and `sides` gets them with their signs. A lane's
// first window has its G already, so its `changes` are zero.
void gather_changes(Stream, Group group, Batch batch, Reals lanes, Reals changes, Reals sides);
// Turns each change of G into G itself. `latest` holds each lane's last one.
void accumulate_grams(Stream, Shape shape, Batch batch, Reals latest, Reals grams);
void largest_diagonals(Stream, Reals grams, Index size, Index count, Reals largest);
// The recursion: writes z for each window of the batch. `misfits` is (chains, 2 observed).
void sweep(Stream, Group group, Batch batch, Reals lanes, Quads deviations, Reals sides,
           Quads misfits, Reals fits);
// The data's column of Lᵀz, whose norm is that of Z z. The other columns are left alone.
void apply_factors(Stream, Reals factors, Reals fits, Index size, Index count, Reals products);
// fits ← fits + x₀.
void add_anchors(Stream, Shape shape, Reals anchors, Index count, Reals fits);
// √(‖d‖² − fitted²) for the first `count` windows. `squares` is scratch, a number for each slot.
void take_residuals(Stream, Group group, Index count, Quads deviations, Reals fitted, Reals squares,
                    Reals residuals);

}  // namespace rdmcore::cuda
