// A few-level model under recorded fields: its states, and their derivatives in its parameters.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "quantum/complex_matrix.hpp"
#include "support/team.hpp"

namespace rdmcore::learning {

// H(t) = diag(energies) − Σ f_q(t) couplings[q]. Every run starts in state 0.
struct FewLevel {
  Index states;
  const double* energies;
  Index terms;
  const Complex* couplings;  // (terms, states, states), Hermitian.
};

// The steps of one run, in pieces whose steps have one duration. A kick's duration is 0.
struct Schedule {
  std::span<const std::int64_t> ends;  // The number of steps up to the end of each piece.
  const double* durations;             // (pieces)
  const double* impulses;              // (steps, terms): ∫ f dt over each step.
  // (steps, terms): dt times the rise of f from the first Gauss node of a step to the second.
  const double* rises;
  std::span<const std::int64_t> samples;  // After how many steps the state is wanted, ascending.
};

// The real or the imaginary part of couplings[term][row][column], with its mirror image.
struct Parameter {
  std::int64_t term, row, column, is_imaginary;
};

// The channels ψ† operators[c] ψ, each times a weight at each sample.
struct Channels {
  Index count;
  const Complex* operators;  // (count, states, states), Hermitian.
  const double* weights;     // (count, samples of all runs)
};

// Writes ψ as (samples of all runs, states). Each run has its own model, and all have one size.
void sample_states(std::span<const FewLevel> models, std::span<const Schedule> runs,
                   Complex* states, const Kernels& kernels, Team& team);

// Writes the derivatives of the channels, at fixed operators, as (channels, samples of all runs,
// columns). The columns are the energies from state 1 on, and then the parameters.
void sample_derivatives(const FewLevel& model, std::span<const Schedule> runs,
                        std::span<const Parameter> parameters, const Channels& channels,
                        double* derivatives, const Kernels& kernels, Team& team);

}  // namespace rdmcore::learning
