#include "quantum/heisenberg.hpp"

#include <algorithm>
#include <numbers>

namespace rdmcore {

BlockBuilder::BlockBuilder(const Operators& operators, const ComplexMatrix& table,
                           const Coordinates& coordinates, const Kernels& kernels)
    : operators_(operators),
      table_(table),
      coordinates_(coordinates),
      kernels_(kernels),
      applied_(table.rows(), table.columns()),
      sandwiched_(table.rows(), table.columns()),
      sums_(operators.count) {
  for (Index i = 0; i < 2 * coordinates.pair_count; i += 2) {
    places_.push_back((coordinates.pairs[i + 1] * operators.states + coordinates.pairs[i]) *
                      operators.pitch());
  }
}

void BlockBuilder::build(const ComplexMatrix& transposed, double* block, Index pitch) {
  const Index n = operators_.states, count = operators_.count, lanes = operators_.pitch();

  // Row b of `sandwiched_` holds (U† O_m U)[a, b] at a·lanes + m, for a ≤ b.
  applied_.assign_product(kernels_, transposed, table_);
  for (Index b = 0; b < n; ++b) {
    kernels_.complex_product({b + 1, n, lanes, true}, transposed.planes(),
                             applied_.planes(b * n * lanes, lanes),
                             sandwiched_.planes(b * n * lanes, lanes));
  }

  const Planes entries = sandwiched_.planes();
  for (Index m = 0; m < count; ++m) {
    const double *real = entries.real + m, *imag = entries.imag + m;
    double* __restrict row = block + m * pitch;
    for (const Index at : places_) {
      *row++ = std::numbers::sqrt2 * real[at];
      *row++ = std::numbers::sqrt2 * imag[at];
    }
  }
  double* __restrict sums = sums_.data();
  for (Index d = 0; d < coordinates_.diagonal_count; ++d) {
    std::fill_n(sums, count, 0.0);
    for (Index a = 0; a < n; ++a) {
      const double weight = coordinates_.diagonals[d * n + a];
      if (weight == 0) continue;
      for (Index m = 0; m < count; ++m) sums[m] += weight * entries.real[a * (n + 1) * lanes + m];
    }
    for (Index m = 0; m < count; ++m) block[m * pitch + 2 * coordinates_.pair_count + d] = sums[m];
  }
}

HeisenbergBlocks::HeisenbergBlocks(const Hamiltonian& hamiltonian, const Operators& operators,
                                   const Coordinates& coordinates, Index handover_time,
                                   Complex* handover, const Kernels& kernels, Team& team)
    : pitch_(padded(coordinates.size())),
      handover_time_(handover_time),
      handover_(handover),
      table_(operators.table()),
      team_(team),
      stepper_(hamiltonian, hamiltonian.states, kernels, team),
      current_(ComplexMatrix::identity(hamiltonian.states)) {
  for (int worker = 0; worker < team.size(); ++worker) {
    builders_.emplace_back(operators, table_, coordinates, kernels);
  }
}

void HeisenbergBlocks::build(Index first, std::span<double* const> blocks) {
  while (!blocks.empty()) {
    const Index count = std::min(tuning::kTimesPerBatch, std::ssize(blocks));
    while (std::ssize(propagators_) < count) {
      propagators_.emplace_back(current_.rows(), current_.columns());
    }
    for (Index time = first; time < first + count; ++time) {
      if (time > 0) stepper_.advance(time - 1, current_);
      propagators_[time - first].entries().copy_from(current_.entries());
      if (time == handover_time_) current_.write(handover_);
    }
    team_.for_each_run(count, table_.entries().size(), [&](Index i, int worker) {
      builders_[worker].build(propagators_[i], blocks[i], pitch_);
    });
    first += count;
    blocks = blocks.subspan(count);
  }
}

}  // namespace rdmcore
