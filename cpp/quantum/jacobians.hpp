// y_m = a† U† O_m U a and its Jacobian in a's tangent coordinates, for many times at once.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "quantum/operators.hpp"
#include "quantum/propagators.hpp"
#include "quantum/tangent.hpp"

namespace rdmcore {

// Where to linearise, and where the results go.
struct Linearisation {
  const Propagator* propagator;
  const Tangent* tangent;
  double* jacobian;  // Rows of padded(2n − 2) entries.
  double* values;
};

class Jacobians {
 public:
  // One caller's storage for a batch of times.
  struct Batch {
    Batch(Index times, const Operators& operators)
        : states(times, operators.states),
          phases(times, operators.states),
          images(times * operators.count, operators.states) {}
    ComplexMatrix states, phases, images;
  };

  Jacobians(const Operators& operators, const double* angles, const Kernels& kernels, Team& team);

  // Shares the work with the team. Several threads may call it, each with a batch of its own.
  void linearise(std::span<const Linearisation> points, Batch& batch);

  // Writes U a into a row of `states`, and the phases of U's free steps into that of `phases`.
  void propagate(const Propagator& propagator, std::span<const Complex> state, Index row,
                 Batch& batch, int worker);

  // The times in a batch, if each also holds `propagators` n × n matrices.
  static Index batch_times(double size, double observables, double propagators);
  // The bytes that it needs at most, with `batches` batches of `times`.
  static double workspace(double size, double observables, double times, int batches, int threads);

 private:
  // O_mᵀ is `factor` times a matrix, which is real if O_m is real or imaginary.
  struct Operator {
    Buffer<double> entries;
    Planes planes{};
    Complex factor;
  };
  struct Scratch {
    ComplexMatrix state, gathered, pulled_back;
  };

  Scratch& scratch(int worker);
  void pull_back(const Linearisation& point, const Batch& batch, Index row, int worker);

  const Index size_, count_;
  const double* const angles_;
  Multiplier multiplier_;
  std::vector<Operator> operators_;
  std::vector<std::optional<Scratch>> scratch_;
};

}  // namespace rdmcore
