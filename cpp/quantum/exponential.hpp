// exp(−iW) − 1 for a Hermitian matrix W, to full relative precision.
#pragma once

#include "quantum/complex_matrix.hpp"
#include "quantum/multiplier.hpp"

namespace rdmcore {

// The number of terms after which those of exp(x) are far below the rounding of exp(x) − 1.
Index terms_needed(double x);

// It sums cos W − 1 and sin W as polynomials in W² (Paterson and Stockmeyer, 1973), so a real W
// takes real products only.
class Exponential {
 public:
  Exponential(Index size, Multiplier& multiplier);

  // `norm` bounds that of W, which is destroyed. `is_real` says that its imaginary part is zero.
  void compute(ComplexMatrix& exponent, bool is_real, double norm, ComplexMatrix& increment);

  // The real matrix products that `compute` takes.
  static double products(bool is_real, double norm);

  static constexpr int kPowers = 4;
  static constexpr int kMatrices = kPowers + 4;  // That it holds.

 private:
  Planes planes(const double* entries) const;
  void multiply(const double* left, const double* right, const double* addend, double* result);
  void sum_series(Index degree, int offset, Buffer<double>& sum);

  const Index size_, pitch_, plane_;
  Multiplier& multiplier_;
  bool is_real_ = false;
  Buffer<double> powers_, cosine_, sine_, group_, spare_;
};

}  // namespace rdmcore
