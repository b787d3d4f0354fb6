#include "quantum/heisenberg.hpp"

#include <algorithm>
#include <cstring>
#include <numbers>

namespace rdmcore {

ComplexMatrix paired_table(const Operators& operators) {
  const Index n = operators.states, pairs = ceil_div(operators.count, 2);
  ComplexMatrix table(n, n * pairs);
  for (Index m = 0; m < operators.count; ++m) {
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b < n; ++b) {
        const Complex entry = operators.matrices[(m * n + a) * n + b];
        const Index column = a * pairs + m / 2;
        table.set(b, column, table(b, column) + times(entry, m % 2 == 0 ? 1 : Complex(0, 1)));
      }
    }
  }
  return table;
}

BlockBuilder::BlockBuilder(const Operators& operators, const ComplexMatrix& table,
                           const Coordinates& coordinates, const Kernels& kernels)
    : count_(operators.count),
      pairs_(ceil_div(count_, 2)),
      table_(table),
      coordinates_(coordinates),
      kernels_(kernels),
      product_(table.rows() + 1, table.columns()),
      regrouped_(table.rows() + 1, table.columns()),
      spare_row_(coordinates.size()),
      diagonal_((table.rows() + 1) * padded(2 * pairs_)),
      rows_(2 * pairs_, spare_row_.data()) {}

void BlockBuilder::build(const ComplexMatrix& transposed, double* block, Index pitch) {
  const Index n = table_.rows(), width = table_.pitch();
  prefetch(block, count_ * pitch);
  const Planes from = product_.planes(), to = regrouped_.planes();
  kernels_.complex_product({n, n, width, false}, transposed.planes(), table_.planes(), from);
  regroup(from.real, to.real);
  regroup(from.imag, to.imag);
  kernels_.complex_product({n, n, width, true}, transposed.planes(), to, from);
  for (Index m = 0; m < count_; ++m) rows_[m] = block + m * pitch;
  write_coherences();
  write_diagonals();
}

// Transposes each matrix. It copies whole lines, and the next copy overwrites the surplus.
void BlockBuilder::regroup(const double* from, double* to) const {
  const Index n = table_.rows(), width = table_.pitch(), pairs = pairs_;
  for (Index a = 0; a < n; ++a) {
    for (Index b = 0; b < n; ++b) {
      const double* source = from + b * width + a * pairs;
      double* target = to + a * width + b * pairs;
      for (Index k = 0; k < pairs; k += kLine)
        std::memcpy(target + k, source + k, kLine * sizeof(double));
    }
  }
}

// Y = U† (O + iO′) U, so U† O U = (Y + Y†) / 2 and U† O′ U = (Y − Y†) / 2i.
void BlockBuilder::write_coherences() {
  const Index width = table_.pitch(), pairs = pairs_;
  const Planes y = product_.planes();
  constexpr double kScale = std::numbers::sqrt2 / 2;
  for (Index i = 0; i < 2 * coordinates_.pair_count; i += 2) {
    const Index a = coordinates_.pairs[i], b = coordinates_.pairs[i + 1];
    const Index above = a * width + b * pairs, below = b * width + a * pairs;
    for (Index k = 0; k < pairs; ++k) {
      const Complex upper(y.real[above + k], y.imag[above + k]);
      const Complex lower(y.real[below + k], y.imag[below + k]);
      double *first = rows_[2 * k] + i, *second = rows_[2 * k + 1] + i;
      first[0] = kScale * (upper.real() + lower.real());
      first[1] = kScale * (upper.imag() - lower.imag());
      second[0] = kScale * (upper.imag() + lower.imag());
      second[1] = kScale * (lower.real() - upper.real());
    }
  }
}

// Row a of `diagonal_` holds entry (a, a) of every observable, so that the kernel sums them at
// once.
void BlockBuilder::write_diagonals() {
  const Index n = table_.rows(), length = padded(2 * pairs_);
  const Planes y = product_.planes();
  for (Index a = 0; a < n; ++a) {
    for (Index k = 0; k < pairs_; ++k) {
      diagonal_[a * length + 2 * k] = y.real[a * (y.pitch + pairs_) + k];
      diagonal_[a * length + 2 * k + 1] = y.imag[a * (y.pitch + pairs_) + k];
    }
  }
  double* sums = &diagonal_[n * length];
  for (Index d = 0; d < coordinates_.diagonal_count; ++d) {
    kernels_.combine(coordinates_.diagonals + d * n, n, diagonal_.data(), length, length, sums);
    for (Index m = 0; m < count_; ++m) rows_[m][2 * coordinates_.pair_count + d] = sums[m];
  }
}

HeisenbergBlocks::HeisenbergBlocks(const Hamiltonian& hamiltonian, const Operators& operators,
                                   const Coordinates& coordinates, Index handover_time,
                                   Complex* handover, const Kernels& kernels, Team& team)
    : pitch_(padded(coordinates.size())),
      handover_time_(handover_time),
      handover_(handover),
      table_(paired_table(operators)),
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
