// The pseudoinverse of one window's matrix M, which depends on no data.
#pragma once

#include <limits>

#include "support/quad.hpp"
#include "window/triangle.hpp"

namespace rdmcore {

inline constexpr double kEpsilon = std::numeric_limits<double>::epsilon();

// How a correction splits the squared norm of the deviations d.
struct Split {
  Quad fitted;  // ‖M M⁺ d‖²
  Quad cut;     // What truncating the reference adds to the squared residual.

  Quad squared_residual(const Quad& squared_deviations) const {
    return squared_deviations - fitted + cut;
  }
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
  // The first part of `finish`, and all of it if r_tol then surely cuts nothing.
  void estimate(Team& team);
  bool is_regular() const;

  Index rank() const { return rank_; }
  double condition() const { return condition_; }
  // An estimate of M's largest singular value, where the triangle serves.
  double norm() const { return norm_; }
  bool truncates() const { return rank_ < geometry_.unknowns; }

  // Takes x = Mᵀd, for d = y − M·reference, and leaves x = M⁺y − reference.
  // `reference` is read only under truncation.
  Split correct(Quad* x, const Quad* reference, Buffer<Quad>& scratch, Team& team) const;
  // The same Split for half the work. It destroys x.
  Split measure(Quad* x, const Quad* reference, Team& team) const;

 private:
  PackedTriangle packed() const { return geometry_.packed(const_cast<double*>(triangle_.data())); }
  double condition_bound(const Buffer<double>& dense) const;
  void decompose(const Buffer<double>& dense, Index rows, Team& team);
  Split correct_band(Index first, Index last, const Quad* x, const Quad* reference,
                     Quad* sum) const;
  Split correct_bands(const Quad* x, const Quad* reference, Quad* sums, Team& team) const;

  const Geometry& geometry_;
  double r_tol_;
  Index rank_ = 0;
  double condition_ = 0, norm_ = 0;

  Buffer<double> triangle_, reciprocals_;
  Buffer<Quad> start_vectors_, iterates_;

  Index singular_count_ = 0;  // Zero while the triangle serves.
  Buffer<double> singular_values_, singular_vectors_;
};

}  // namespace rdmcore
