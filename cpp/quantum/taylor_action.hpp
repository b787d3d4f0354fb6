// exp(−iW) applied to a few states by its Taylor series, with no product of two matrices.
#pragma once

#include "quantum/complex_matrix.hpp"
#include "support/team.hpp"

namespace rdmcore {

// W = diag(angles) + weight · G. `coupling` holds the transpose of the Hermitian matrix G.
struct SplitExponent {
  const double* angles;
  Planes coupling;
  double weight;
  double norm;  // At least that of W.
};

class TaylorAction {
 public:
  TaylorAction(Index rows, Index size, const Kernels& kernels, Team& team);

  void apply(const SplitExponent& exponent, const ComplexMatrix& states, ComplexMatrix& result);

  // How often `apply` reads a real plane of the coupling.
  static double passes(Index rows, bool is_real, double norm);

 private:
  void horner_step(const SplitExponent& exponent, double scale, Index first, Index last);

  const Index size_, pitch_, pairs_;
  const Kernels& kernels_;
  Team& team_;
  // A Quad holds the real and imaginary parts of an amplitude, for each of two states.
  Buffer<Quad> start_, sum_, next_, imaginary_;
};

}  // namespace rdmcore
