// Blocks whose row m holds the coordinates of U† O_m U, for the propagator U from time 0.
#pragma once

#include <vector>

#include "quantum/operators.hpp"
#include "quantum/stepper.hpp"
#include "window/sliding.hpp"

namespace rdmcore {

// Two Hermitian operators travel as one matrix, C_k = O_2k + i O_2k+1. A state, as a row, times
// this table gives (C_k ψ)[a] at a·pairs + k.
ComplexMatrix paired_table(const Operators& operators);

// One thread's means of building a block. `table` is the operators' `paired_table`.
class BlockBuilder {
 public:
  BlockBuilder(const Operators& operators, const ComplexMatrix& table,
               const Coordinates& coordinates, const Kernels& kernels);

  void build(const ComplexMatrix& transposed_propagator, double* block, Index pitch);

 private:
  void regroup(const double* from, double* to) const;
  void write_coherences();
  void write_diagonals();

  const Index count_, pairs_;
  const ComplexMatrix& table_;
  const Coordinates coordinates_;
  const Kernels& kernels_;
  // Entry (a, b) of matrix k is at (a, b·pairs + k). A spare row takes the surplus of `regroup`.
  ComplexMatrix product_, regrouped_;
  Buffer<double> spare_row_;  // For the partner that the last of an odd number of operators lacks.
  Buffer<double> diagonal_;
  std::vector<double*> rows_;  // Of the block that is being built.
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
