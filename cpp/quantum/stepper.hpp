// Unitary steps exp(−i H dt), to full precision.
#pragma once

#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "quantum/exponential.hpp"
#include "quantum/taylor_action.hpp"

namespace rdmcore {

// At step j, H·dt = diag(angles) + Σ coefficients[j][q] generators[q], with Hermitian generators.
struct Hamiltonian {
  Index states;
  const double* angles;
  Index generator_count;
  const Complex* generators;  // (generator_count, states, states)
  Index steps;
  const double* coefficients;  // (steps, generator_count)
  // If not null, (steps + 1, states, states): what the steps make of the identity, known already.
  const Complex* propagators = nullptr;

  std::span<const double> coefficients_at(Index step) const {
    return {coefficients + step * generator_count, static_cast<std::size_t>(generator_count)};
  }
  // Whether the step is diag(angles) alone.
  bool is_free(Index step) const;
};

// A step adds (exp(−i H dt) − 1) ψ to ψ, so the step's own rounding shrinks with dt.
class Stepper {
 public:
  // States are the rows of a matrix. Those of a propagator U are its columns, so it is held as Uᵀ.
  Stepper(const Hamiltonian& hamiltonian, Index rows, const Kernels& kernels, Team& team);

  void advance(Index step, ComplexMatrix& states);
  void advance(Index step, const ComplexMatrix& states, ComplexMatrix& result);

  // The bytes that it needs at most, for a propagator and up to `generators` generators.
  static double workspace(double size, double generators, int threads);

 private:
  struct Generator {
    ComplexMatrix transposed;
    double norm;
    bool is_real;
  };
  struct Bound {
    double norm;
    bool is_real;
  };

  Bound bound(std::span<const double> coefficients) const;
  void sum_generators(std::span<const double> coefficients);
  void rotate(const ComplexMatrix& states, ComplexMatrix& result) const;
  void apply_series(std::span<const double> coefficients, const ComplexMatrix& states,
                    ComplexMatrix& result);
  void compute_increment(std::span<const double> coefficients);
  double cost_of_series(Bound bound) const;
  double cost_of_matrix(double products) const;
  void tabulate();
  Planes interpolated(Index step);

  const Hamiltonian hamiltonian_;
  const Index size_, rows_;
  Multiplier multiplier_;
  std::vector<Generator> generators_;
  std::vector<Complex> free_increments_;
  double largest_angle_ = 0;
  std::optional<Exponential> exponential_;
  std::optional<TaylorAction> action_;
  std::optional<ComplexMatrix> exponent_, increment_, spare_;
  std::span<const double> increment_is_for_;

  // The increment's Chebyshev series in the coefficient of a single generator.
  double centre_ = 0, radius_ = 0;
  Index terms_ = 0, first_interpolated_ = 0, interpolated_ = 0;
  std::vector<double> weights_;
  Buffer<double> series_, increments_;
};

// Writes the states at each of the ascending `times` as (times, rows, n).
void evolve(const Hamiltonian& hamiltonian, const Complex* initial, Index rows,
            std::span<const std::int64_t> times, Complex* states, const Kernels& kernels,
            Team& team);

}  // namespace rdmcore
