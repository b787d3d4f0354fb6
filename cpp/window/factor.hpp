// The pseudoinverse of one window's matrix M, which depends on no data.
#pragma once

#include "window/triangle.hpp"

namespace rdmcore {

// How a correction splits the squared norm of the deviations d.
struct Split {
  Quad fitted;  // ‖M M⁺ d‖²
  Quad cut;     // What truncating the reference adds to the squared residual.
};

// It holds M's triangular factor where r_tol cuts nothing, and its SVD otherwise.
class Factor {
 public:
  Factor(const Geometry& geometry, double r_tol);

  // Whether so few rows are best given to the SVD as they are.
  static bool is_wide(const Geometry& geometry, Index blocks) {
    return blocks * geometry.block_rows < geometry.unknowns;
  }

  // The bytes that it needs at most, while it factors a matrix of this shape.
  static double workspace(double rows, double unknowns);

  void factorise(Blocks window, Folder& folder);

  // Or: fill this triangle with M's factor, then call `finish`.
  double* triangle();
  void finish(Team& team);

  Index rank() const { return rank_; }
  double condition() const { return condition_; }
  bool truncates() const { return rank_ < geometry_.unknowns; }

  // Takes x = Mᵀd, for d = y − M·reference, and leaves x = M⁺y − reference.
  // `reference` is read only under truncation.
  Split correct(Quad* x, const Quad* reference, Buffer<Quad>& scratch, Team& team) const;

 private:
  double estimated_condition(Team& team);
  double condition_bound(const Buffer<double>& dense) const;
  void decompose(const Buffer<double>& dense, Index rows, Team& team);
  Split correct_band(Index first, Index last, const Quad* x, const Quad* reference,
                     Quad* sum) const;

  const Geometry& geometry_;
  double r_tol_;
  Index rank_ = 0;
  double condition_ = 0;

  Buffer<double> triangle_, reciprocals_;
  Buffer<Quad> start_vectors_, iterates_;

  Index singular_count_ = 0;  // Zero while the triangle serves.
  Buffer<double> singular_values_, singular_vectors_;
};

}  // namespace rdmcore
