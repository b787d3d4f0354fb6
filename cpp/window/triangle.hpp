// Triangular factors of stacks of rows.
#pragma once

#include <span>
#include <vector>

#include "kernels/kernels.hpp"
#include "support/buffer.hpp"
#include "support/team.hpp"

namespace rdmcore {

// Each entry points at one block: rows with `Geometry::pitch` entries.
using Blocks = std::span<const double* const>;

// The sizes that all blocks and factors of one problem share.
struct Geometry {
  Geometry(const Kernels& kernels, Index unknowns, Index block_rows);

  PackedTriangle packed(double* triangle) const { return {triangle, offsets.data(), order}; }
  Block block(const double* entries, Index rows) const { return {entries, rows, order, pitch}; }

  const Kernels& kernels;
  Index unknowns;
  Index order;  // `unknowns`, rounded up to whole panels.
  Index pitch;
  Index block_rows;
  Index triangle_size = 0;
  std::vector<Index> offsets;
};

// One thread's means of updating packed triangles. Updates of wide ones wait for `finish`, where
// the team takes them as a pipeline: each follows those before it down the triangle, strip by
// strip.
class Folder {
 public:
  Folder(const Geometry& geometry, Team& team);

  // result ← the factor of `source` and more rows. `source` may be `result`, or null for none.
  void add_blocks(double* result, const double* source, Blocks blocks);
  // `other` must be finished already.
  void add_triangle(double* result, const double* source, const double* other);
  // result ← the factor of `source` with one block more and one less. Unlike the two above, this
  // is not backward stable: see window/drift.hpp.
  void exchange(double* result, const double* source, Blocks entering, const double* leaving);
  void finish();

  Team& team() const { return team_; }

  // The bytes that one thread needs.
  static double workspace(double unknowns);

 private:
  // `count` rows from row `first` on, of the stacked blocks or else of a triangle. An exchange
  // also takes out the same rows of `leaving`.
  struct Update {
    double* result;
    const double* source;
    Blocks blocks;
    const double* other;
    Index first, count;
    const double* leaving = nullptr;
  };

  void submit(const Update& update);
  NewRows gather(const Update& update, int worker) const;
  void fold(const Update& update, const NewRows& rows, Index first, Index last) const;

  const Geometry& geometry_;
  Team& team_;
  Index pitch_;
  std::vector<Update> waiting_;
};

}  // namespace rdmcore
