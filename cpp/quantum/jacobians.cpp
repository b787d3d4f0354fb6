#include "quantum/jacobians.hpp"

#include <algorithm>

#include "support/tuning.hpp"

namespace rdmcore {

Jacobians::Jacobians(const Operators& operators, const double* angles, const Kernels& kernels,
                     Team& team)
    : size_(operators.states),
      count_(operators.count),
      angles_(angles),
      multiplier_(kernels, team),
      operators_(count_),
      scratch_(team.size()) {
  const Index n = size_, pitch = padded(n);
  multiplier_.team.for_each_run(count_, n * n, [&](Index m, int) {
    const std::span matrix(operators.matrices + m * n * n, n * n);
    const bool is_real = std::ranges::all_of(matrix, [](Complex z) { return z.imag() == 0; });
    const bool is_imaginary =
        !is_real && std::ranges::all_of(matrix, [](Complex z) { return z.real() == 0; });
    const bool has_one_plane = is_real || is_imaginary;
    Operator& stored = operators_[m];
    stored.entries = Buffer<double>((has_one_plane ? 1 : 2) * n * pitch);
    double *real = stored.entries.data(), *imag = has_one_plane ? nullptr : real + n * pitch;
    stored.planes = {real, imag, pitch};
    stored.factor = is_imaginary ? Complex(0, -1) : 1;
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b < n; ++b) {
        const Complex entry = matrix[a * n + b];
        real[a * pitch + b] = is_imaginary ? entry.imag() : entry.real();
        if (imag != nullptr) imag[a * pitch + b] = -entry.imag();
      }
    }
  });
}

Index Jacobians::batch_times(double size, double observables, double propagators) {
  const double bytes = 16 * (size + kLine) * (observables + 2 + propagators * size);
  return static_cast<Index>(
      std::clamp<double>(tuning::kBatchBytes / bytes, 2, tuning::kTimesPerLinearisation));
}

double Jacobians::workspace(double size, double observables, double times, int batches,
                            int threads) {
  const double row = 16 * (size + kLine);
  return row * (observables * size + batches * times * (observables + 2)) +
         threads * (row * (2 * (observables + kLine) + 1) + Multiplier::kWorkspace);
}

Jacobians::Scratch& Jacobians::scratch(int worker) {
  std::optional<Scratch>& own = scratch_[worker];
  if (!own) own = Scratch{{1, size_}, {size_, count_}, {size_, count_}};
  return *own;
}

void Jacobians::propagate(const Propagator& propagator, std::span<const Complex> state, Index row,
                          Batch& batch, int worker) {
  if (propagator.driven) {
    ComplexMatrix& start = scratch(worker).state;
    start.read(state.data());
    multiplier_.kernels.complex_product({1, size_, start.pitch(), false}, start.planes(),
                                        propagator.driven->planes(),
                                        from(batch.states.planes(), row, 0));
  }
  for (Index a = 0; a < size_; ++a) {
    const Complex phase =
        propagator.free_steps == 0 ? 1 : phase_after(angles_[a], propagator.free_steps);
    batch.phases.set(row, a, phase);
    batch.states.set(row, a, times(propagator.driven ? batch.states(row, a) : state[a], phase));
  }
}

// The conjugate of U† O_m U a is Uᵀ times that of O_m U a, and Uᵀ is what a propagator holds.
void Jacobians::pull_back(const Linearisation& point, const Batch& batch, Index row, int worker) {
  auto& [state, gathered, pulled_back] = scratch(worker);
  const Index pitch = padded(2 * size_ - 2);
  for (Index m = 0; m < count_; ++m) {
    const Complex factor = operators_[m].factor;
    const auto image = [&, at = m * batch.states.rows() + row](Index a) {
      return times(std::conj(batch.phases(row, a)), times(factor, batch.images(at, a)));
    };
    for (Index a = 0; a < size_; ++a) gathered.set(a, m, std::conj(image(a)));
  }
  const ComplexMatrix* driven = point.propagator->driven.get();
  if (driven != nullptr) {
    multiplier_.multiply_alone({size_,
                                size_,
                                gathered.pitch(),
                                driven->planes(),
                                gathered.planes(),
                                {},
                                pulled_back.planes()},
                               worker);
  }
  const ComplexMatrix& conjugates = driven != nullptr ? pulled_back : gathered;
  for (Index m = 0; m < count_; ++m) {
    point.values[m] = point.tangent->gradient([&](Index a) { return std::conj(conjugates(a, m)); },
                                              point.jacobian + m * pitch);
  }
}

void Jacobians::linearise(std::span<const Linearisation> points, Batch& batch) {
  const Index capacity = batch.states.rows(), square = size_ * (size_ + 4 * kLine);
  while (!points.empty()) {
    const Index rows = std::min(capacity, std::ssize(points));
    multiplier_.team.for_each_run(rows, square, [&](Index row, int worker) {
      propagate(*points[row].propagator, points[row].tangent->anchor(), row, batch, worker);
    });
    multiplier_.team.for_each_run(count_, rows * square / 4, [&](Index m, int worker) {
      multiplier_.multiply_alone({rows,
                                  size_,
                                  batch.states.pitch(),
                                  batch.states.planes(),
                                  operators_[m].planes,
                                  {},
                                  from(batch.images.planes(), m * capacity, 0)},
                                 worker);
    });
    multiplier_.team.for_each_run(rows, count_ * square, [&](Index row, int worker) {
      pull_back(points[row], batch, row, worker);
    });
    points = points.subspan(rows);
  }
}

}  // namespace rdmcore
