// The propagators from time 0 to one time after another. Free steps cost no matrix.
#pragma once

#include <algorithm>
#include <memory>
#include <vector>

#include "quantum/stepper.hpp"
#include "window/rotations.hpp"

namespace rdmcore {

// U = exp(−i diag(angles) free_steps) V. `driven` holds Vᵀ, and is null while V is the identity.
struct Propagator {
  std::shared_ptr<const ComplexMatrix> driven;
  Index free_steps = 0;
};

// A matrix is used again once no Propagator refers to it. One thread makes and drops them all.
class Propagators {
 public:
  Propagators(const Hamiltonian& hamiltonian, const Kernels& kernels, Team& team)
      : hamiltonian_(hamiltonian), stepper_(hamiltonian, hamiltonian.states, kernels, team) {}

  // `time` must not decrease, except after `restart`.
  const Propagator& at(Index time) {
    for (; time_ < time; ++time_) {
      if (hamiltonian_.is_free(time_)) {
        ++current_.free_steps;
        continue;
      }
      if (!current_.driven || current_.free_steps > 0) take_in_free_steps();
      const auto next = unused_matrix();
      stepper_.advance(time_, *current_.driven, *next);
      current_.driven = next;
    }
    return current_;
  }

  void restart() {
    current_ = {};
    time_ = 0;
  }

 private:
  std::shared_ptr<ComplexMatrix> unused_matrix() {
    for (std::size_t tried = 0; tried < pool_.size(); ++tried) {
      last_taken_ = (last_taken_ + 1) % pool_.size();
      if (pool_[last_taken_].use_count() == 1) return pool_[last_taken_];
    }
    const Index n = hamiltonian_.states;
    return pool_.emplace_back(std::make_shared<ComplexMatrix>(n, n));
  }

  void take_in_free_steps() {
    const Index n = hamiltonian_.states;
    std::vector<Complex> phases(n);
    for (Index a = 0; a < n; ++a) {
      phases[a] = phase_after(hamiltonian_.angles[a], current_.free_steps);
    }
    const auto whole = unused_matrix();
    for (Index row = 0; row < n; ++row) {
      for (Index a = 0; a < n; ++a) {
        const Complex entry = current_.driven ? (*current_.driven)(row, a) : Complex(row == a);
        whole->set(row, a, times(entry, phases[a]));
      }
    }
    current_ = {whole, 0};
  }

  const Hamiltonian hamiltonian_;
  Stepper stepper_;
  std::vector<std::shared_ptr<ComplexMatrix>> pool_;
  std::size_t last_taken_ = 0;
  Propagator current_;
  Index time_ = 0;
};

}  // namespace rdmcore
