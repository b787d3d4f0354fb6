// The pseudoinverses of a batch of windows, each from its own Householder factor.
//
// M⁺ = P Bᵀ, where the columns of B = M P are orthonormal or zero. P starts as R⁻¹ where r_tol cuts
// nothing, and as V Σ⁺ otherwise. The eigenvalues of [0 Rᵀ; R 0] are ±σ, as accurately as an SVD
// gives them, and cuSOLVER can batch that problem at any order.
#pragma once

#include "library.hpp"
#include "record.hpp"

namespace rdmcore::cuda {

class Pseudoinverses {
 public:
  // It inverts up to `capacity` matrices at once, and fits up to `most_fits` windows.
  Pseudoinverses(Queue& queue, const Record& record, Index capacity, Index most_fits);

  static Index bytes_per_window(const Shape& shape);

  Index capacity() const { return capacity_; }
  Spectrum spectrum(Index index) const { return spectra_[index]; }
  bool truncates() const { return truncates_; }
  Reals anchors() const { return anchors_; }  // Room for one vector for each chain.
  Reals solutions() const { return solutions_; }
  // Pᵀ (unknowns, unknowns) and Bᵀ (unknowns, height).
  Reals basis(Index index) const { return factors_.from(index * factor_size_); }
  Reals orthonormal(Index index) const { return basis(index).from(shape_.square()); }

  // Inverts `count` consecutive windows, whose blocks lie `stride` apart in the ring.
  void invert(Ring ring, Index first, Index count, Index stride);

  // Windows `first` … `first` + `count` − 1, with the matrices from number `matrix` on, or with
  // that one alone.
  struct Windows {
    Index first, count, matrix;
    bool share_matrix;

    Index stride(Index size) const { return share_matrix ? 0 : size; }
  };

  // The solutions become the fits of the values. Their rounding is that of the whole window, and
  // is new in every window, so these only serve as anchors x₀.
  void fit_values(Windows windows);
  // The solutions become M⁺d, for the deviations d = y − M x₀ that `gather` writes as matrices
  // (height, kColumns). Each pass after the first is a step of iterative refinement.
  void fit(Windows windows, int passes, const std::function<void(Reals)>& gather);
  // out ← scale · (1 − M⁺M) anchors + keep · out, if any matrix `truncates`.
  void apply_cut(Windows windows, Reals anchors, Reals out, double scale, double keep);
  // Turns M⁺d into M⁺y, and records its residual.
  void complete(Windows windows, Reals anchors);

 private:
  bool invert_triangles(Index count);
  std::vector<double> find_eigenpairs(Index count);
  std::vector<double> find_shifted_eigenpairs(Index count);
  void truncate(Index count);
  void find_cut(Index count);
  void subtract_fits(Windows windows);
  void orthonormalise(Index count);
  void require_success(Index count, const char* routine, const char* failure);

  Queue& queue_;
  const Record& record_;
  const Shape shape_;
  const Index capacity_, factor_size_;
  bool truncates_ = false;
  std::vector<Spectrum> spectra_;
  std::vector<int> host_infos_;

  Arena arena_;
  Norms norms_;
  Reals matrices_, triangles_, factors_, symmetric_, scalars_, workspace_;
  Reals start_, iterates_, images_;
  Reals misfits_, weights_, solutions_, anchors_;
  View<double*> matrix_table_, triangle_table_, factor_table_, scalar_table_;
  View<int> infos_;
};

}  // namespace rdmcore::cuda
