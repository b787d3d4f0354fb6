// The propagators U from time 0 to each time in turn, on the device.
#pragma once

#include <optional>

#include "kernels/quantum.hpp"
#include "library.hpp"
#include "quantum/stepper.hpp"

namespace rdmcore::cuda {

// The host steps small ones. For large ones the device takes a chunk of steps at once: all their
// exponentials in one batch, and then their running products in log₂(chunk) rounds.
class Propagators {
 public:
  Propagators(Queue& queue, const Hamiltonian& hamiltonian, Index most_at_once,
              const Kernels& kernels);

  struct Chunk {
    Reals matrices;
    Index count;
  };

  // Those of the next times: at least one, and at most `wanted`. They last until the next call.
  Chunk next(Index wanted);

 private:
  Index step_on_host();
  Index step_on_device();
  double largest_norm(Index first, Index count) const;
  void exponentiate(Index first, Index count);
  void accumulate(Index count);
  // result ← scale · left right + keep · result.
  void multiply_all(Reals left, Reals right, Reals result, Index count, double scale, double keep);

  Queue& queue_;
  const Hamiltonian& hamiltonian_;
  const Index states_, size_, capacity_;   // `size_` counts the reals of one matrix.
  Index made_ = 0, held_ = 0, taken_ = 0;  // Times in all, in the chunk, and taken of those.

  std::optional<Stepper> stepper_;
  std::optional<ComplexMatrix> current_;
  std::vector<double> generator_norms_;

  Arena arena_;
  DeviceHamiltonian steps_{};
  Reals chunk_, latest_, increments_, spare_;
};

}  // namespace rdmcore::cuda
