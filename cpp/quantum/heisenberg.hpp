// Blocks whose row m holds the coordinates of U† O_m U, for the propagator U from time 0.
#pragma once

#include <vector>

#include "quantum/operators.hpp"
#include "quantum/stepper.hpp"
#include "window/sliding.hpp"

namespace rdmcore {

// One thread's means of building a block. `table` is that of the operators.
class BlockBuilder {
 public:
  BlockBuilder(const Operators& operators, const ComplexMatrix& table,
               const Coordinates& coordinates, const Kernels& kernels);

  void build(const ComplexMatrix& transposed_propagator, double* block, Index pitch);

 private:
  const Operators operators_;
  const ComplexMatrix& table_;
  const Coordinates coordinates_;
  const Kernels& kernels_;
  ComplexMatrix applied_, sandwiched_;
  Buffer<double> sums_;
  std::vector<Index> places_;  // Of each pair in `sandwiched_`.
};

class HeisenbergBlocks : public BlockSource {
 public:
  // `handover` receives Uᵀ at `handover_time`, where the frame of the next segment starts.
  HeisenbergBlocks(const Hamiltonian& hamiltonian, const Operators& operators,
                   const Coordinates& coordinates, Index handover_time, Complex* handover,
                   const Kernels& kernels, Team& team);

  void build(Index first, std::span<double* const> blocks) override;

 private:
  const Index pitch_, handover_time_;
  Complex* const handover_;
  const ComplexMatrix table_;
  Team& team_;
  Stepper stepper_;
  ComplexMatrix current_;
  std::vector<ComplexMatrix> propagators_;
  std::vector<BlockBuilder> builders_;
};

}  // namespace rdmcore
