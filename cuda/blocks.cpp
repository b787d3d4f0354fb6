#include "blocks.hpp"

#include <algorithm>

#include "elementwise.hpp"

namespace rdmcore::cuda {
namespace {

// Complex entries of U† O U that are held at once: 16 MiB, enough work to hide a launch.
constexpr Index kEntriesAtOnce = Index{1} << 20;
constexpr Index kMostTimes = 256;

cuDoubleComplex* as_complex(const DeviceArray<double>& array) {
  return reinterpret_cast<cuDoubleComplex*>(array.data());
}

}  // namespace

DeviceBlocks::DeviceBlocks(const Hamiltonian& hamiltonian, const Operators& operators,
                           const Coordinates& coordinates, Index handover_time, Complex* handover,
                           const Kernels& kernels, Team& team, const Queue& queue)
    : levels_(hamiltonian.states),
      observables_(operators.count),
      unknowns_(coordinates.size()),
      pair_count_(coordinates.pair_count),
      capacity_(
          std::clamp<Index>(kEntriesAtOnce / (observables_ * levels_ * levels_), 1, kMostTimes)),
      handover_time_(handover_time),
      handover_(handover),
      queue_(queue),
      stepper_(hamiltonian, levels_, kernels, team),
      current_(ComplexMatrix::identity(levels_)),
      host_propagators_(capacity_ * levels_ * levels_),
      pairs_(coordinates.pairs, 2 * pair_count_, queue),
      diagonals_(coordinates.diagonals, coordinates.diagonal_count * levels_, queue),
      operators_(2 * observables_ * levels_ * levels_),
      propagators_(2 * capacity_ * levels_ * levels_),
      applied_(capacity_ * operators_.size()),
      sandwiches_(applied_.size()) {
  // The operators, one above the other, as one column-major matrix.
  const Index height = observables_ * levels_;
  std::vector<Complex> stacked(height * levels_);
  for (Index row = 0; row < height; ++row) {
    for (Index b = 0; b < levels_; ++b)
      stacked[row + b * height] = operators.matrices[row * levels_ + b];
  }
  operators_.upload(reinterpret_cast<const double*>(stacked.data()), operators_.size(), queue);
}

void DeviceBlocks::build(Index count, View<double> blocks) {
  // The host holds Uᵀ by rows, which is U by columns.
  const Index square = levels_ * levels_;
  for (Index i = 0; i < count; ++i, ++time_) {
    if (time_ > 0) stepper_.advance(time_ - 1, current_);
    current_.write(host_propagators_.data() + i * square);
    if (time_ == handover_time_) current_.write(handover_);
  }
  propagators_.upload(reinterpret_cast<const double*>(host_propagators_.data()), 2 * count * square,
                      queue_);

  const cuDoubleComplex one{1, 0}, zero{0, 0};
  const int n = narrow(levels_), height = narrow(observables_ * levels_);
  check(cublasZgemm(queue_.blas(), CUBLAS_OP_N, CUBLAS_OP_N, height, narrow(count * levels_), n,
                    &one, as_complex(operators_), height, as_complex(propagators_), n, &zero,
                    as_complex(applied_), height),
        "cublasZgemm");
  // Read with n rows, each time's result has the columns of every O_m U side by side.
  check(cublasZgemmStridedBatched(queue_.blas(), CUBLAS_OP_C, CUBLAS_OP_N, n, height, n, &one,
                                  as_complex(propagators_), n, square, as_complex(applied_), n,
                                  observables_ * square, &zero, as_complex(sandwiches_), n,
                                  observables_ * square, narrow(count)),
        "cublasZgemmStridedBatched");
  check(launch(queue_.stream(), count * observables_ * unknowns_,
               TakeCoordinates{sandwiches_.view(), diagonals_.view(), blocks, pairs_.view(),
                               levels_, observables_, unknowns_, pair_count_}),
        "TakeCoordinates");
}

}  // namespace rdmcore::cuda
