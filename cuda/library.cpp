#include "library.hpp"

#include <algorithm>
#include <limits>
#include <stdexcept>

#include "tuning.hpp"

namespace rdmcore::cuda {
namespace {

// A grid has at most 65,535 blocks along two of its axes, and syevBatched is reported to refuse
// batches of about half that.
constexpr Index kLargestBatch = 16384;
// trsm has failed from 524,281 columns on.
constexpr Index kMostColumns = 262144;

double cube(Index order) { return static_cast<double>(order) * order * order; }

// Calls call(first, count) for pieces of `total` items, of which each costs `flops`.
template <class Call>
void in_pieces(Queue& queue, Index total, double flops, Index most, Call&& call) {
  const auto largest = static_cast<Index>(std::clamp(
      tuning::kFlopsBetweenWaits / std::max(flops, 1.0), 1.0, static_cast<double>(most)));
  const Index piece = even_piece(total, largest);
  for (Index first = 0; first < total; first += piece) {
    const Index count = std::min(piece, total - first);
    call(first, count);
    queue.queued(flops * static_cast<double>(count));
  }
}

// The arrays of an arena are neighbours, so nothing else would notice an overrun.
template <class T>
T* spanning(View<T> view, Index size) {
  if (size > view.size) throw std::logic_error("an array on the GPU is too short for its routine");
  return view.data;
}

template <class Scalar>
Scalar* start(Matrices m, cublasOperation_t operation, Index rows, Index columns, Index batch) {
  if (operation != kPlain) std::swap(rows, columns);
  const Index size = (batch - 1) * m.stride + (columns - 1) * m.leading + rows;
  return reinterpret_cast<Scalar*>(spanning(m.entries, size * Index{sizeof(Scalar) / 8}));
}

template <class Scalar, class Routine>
void gemm(Queue& queue, Product p, Matrices left, Matrices right, Matrices result, Scalar scale,
          Scalar keep, Routine routine, const char* name) {
  const Scalar* a = start<Scalar>(left, p.left, p.rows, p.inner, p.batch);
  const Scalar* b = start<Scalar>(right, p.right, p.inner, p.columns, p.batch);
  Scalar* c = start<Scalar>(result, kPlain, p.rows, p.columns, p.batch);
  const double column_flops = (sizeof(Scalar) == 8 ? 2.0 : 8.0) * p.rows * p.inner;
  const auto call = [&](Index index, Index batch, Index column, Index columns) {
    const Index skipped = p.right == kPlain ? column * right.leading : column;
    check(routine(queue.blas(), p.left, p.right, narrow(p.rows), narrow(columns), narrow(p.inner),
                  &scale, a + index * left.stride, narrow(left.leading), left.stride,
                  b + index * right.stride + skipped, narrow(right.leading), right.stride, &keep,
                  c + index * result.stride + column * result.leading, narrow(result.leading),
                  result.stride, narrow(batch)),
          name);
  };
  const auto by_columns = [&](Index index, Index columns) {
    in_pieces(queue, columns, column_flops, kMostColumns,
              [&](Index first, Index count) { call(index, 1, first, count); });
  };
  // No stride of zero reaches cuBLAS 13.1, which reads past such an operand on some devices.
  if (left.stride == 0) return by_columns(0, p.batch * p.columns);
  if (column_flops * p.columns > tuning::kFlopsBetweenWaits) {
    for (Index index = 0; index < p.batch; ++index) by_columns(index, p.columns);
    return;
  }
  in_pieces(queue, p.batch, column_flops * p.columns, kLargestBatch,
            [&](Index first, Index count) { call(first, count, 0, p.columns); });
}

Index checked_length(int length) {
  if (length >= 0) return length;
  throw std::runtime_error(
      "a window is too large for cuSOLVER's workspace; reduce the delay or the number of states");
}

struct EigenBytes {
  std::size_t device = 0, host = 0;
};

// syevd takes 3 ms at order 198 and 15 ms at 1,150, so a batch takes a third of a second at most.
// That also keeps order² · batch far below the manual's limit of 2³¹ − 1.
Index eigenproblems_at_once(Index order, Index count) {
  if (order > tuning::kLargestBatchedEigenproblem) return 1;
  return std::min({count, kLargestBatch, 25000 / order});
}

EigenBytes eigen_bytes(const Queue& queue, Index order, Index count) {
  EigenBytes bytes;
  if (count == 1) {
    check(cusolverDnXsyevd_bufferSize(queue.solver(), queue.solver_options(),
                                      CUSOLVER_EIG_MODE_VECTOR, kLower, order, CUDA_R_64F, nullptr,
                                      order, CUDA_R_64F, nullptr, CUDA_R_64F, &bytes.device,
                                      &bytes.host),
          "cusolverDnXsyevd_bufferSize");
  } else {
    check(cusolverDnXsyevBatched_bufferSize(queue.solver(), queue.solver_options(),
                                            CUSOLVER_EIG_MODE_VECTOR, kLower, order, CUDA_R_64F,
                                            nullptr, order, CUDA_R_64F, nullptr, CUDA_R_64F,
                                            &bytes.device, &bytes.host, count),
          "cusolverDnXsyevBatched_bufferSize");
  }
  return bytes;
}

}  // namespace

void multiply(Queue& queue, Product product, Matrices left, Matrices right, Matrices result) {
  gemm<double>(queue, product, left, right, result, product.scale, product.keep,
               cublasDgemmStridedBatched, "cublasDgemmStridedBatched");
}

void multiply_complex(Queue& queue, Product product, Matrices left, Matrices right,
                      Matrices result) {
  gemm<cuDoubleComplex>(queue, product, left, right, result, {product.scale, 0}, {product.keep, 0},
                        cublasZgemmStridedBatched, "cublasZgemmStridedBatched");
}

void solve(Queue& queue, Solve s, Reals triangle, Reals sides) {
  const double one = 1, *a = spanning(triangle, s.order * s.order);
  double* b = spanning(sides, s.order * s.columns);
  const int n = narrow(s.order);
  const Index most = std::min(kMostColumns, std::numeric_limits<int>::max() / s.order);
  in_pieces(queue, s.columns, 1.0 * n * n, most, [&](Index first, Index count) {
    check(cublasDtrsm(queue.blas(), CUBLAS_SIDE_LEFT, s.fill, s.operation, CUBLAS_DIAG_NON_UNIT, n,
                      narrow(count), &one, a, n, b + first * s.order, n),
          "cublasDtrsm");
  });
}

void solve(Queue& queue, Solve s, View<double*> triangles, View<double*> sides, Index batch) {
  const double one = 1;
  double **a = spanning(triangles, batch), **b = spanning(sides, batch);
  const int n = narrow(s.order);
  in_pieces(queue, batch, 1.0 * n * n * s.columns, kLargestBatch, [&](Index first, Index count) {
    check(cublasDtrsmBatched(queue.blas(), CUBLAS_SIDE_LEFT, s.fill, s.operation,
                             CUBLAS_DIAG_NON_UNIT, n, narrow(s.columns), &one, a + first, n,
                             b + first, n, narrow(count)),
          "cublasDtrsmBatched");
  });
}

Index cholesky_workspace(const Queue& queue, Index order) {
  if (order <= tuning::kLargestBatchedCholesky) return 0;
  int length = 0;
  check(cusolverDnDpotrf_bufferSize(queue.solver(), kLower, narrow(order), nullptr, narrow(order),
                                    &length),
        "cusolverDnDpotrf_bufferSize");
  return checked_length(length);
}

// The lower factor takes a quarter to a half of the upper one's time in potrf.
void factor_cholesky(Queue& queue, Index order, Factored f) {
  double* matrices = spanning(f.matrices, f.count * order * order);
  int* infos = spanning(f.infos, f.count);
  const int n = narrow(order);
  const bool batched = order <= tuning::kLargestBatchedCholesky;
  const Index most = batched ? kLargestBatch : 1;
  in_pieces(queue, f.count, cube(order) / 3, most, [&](Index first, Index count) {
    if (batched) {
      check(cusolverDnDpotrfBatched(queue.solver(), kLower, n, f.table.data + first, n,
                                    infos + first, narrow(count)),
            "cusolverDnDpotrfBatched");
    } else {
      check(cusolverDnDpotrf(queue.solver(), kLower, n, matrices + first * order * order, n,
                             f.workspace.data, narrow(f.workspace.size), infos + first),
            "cusolverDnDpotrf");
    }
  });
}

Index qr_workspace(const Queue& queue, Index height, Index order) {
  int length = 0;
  narrow(height * order);
  check(cusolverDnDgeqrf_bufferSize(queue.solver(), narrow(height), narrow(order), nullptr,
                                    narrow(height), &length),
        "cusolverDnDgeqrf_bufferSize");
  return checked_length(length);
}

void factor_qr(Queue& queue, Index height, Index order, Factored f, Reals scalars,
               View<double*> scalar_table) {
  double* matrices = spanning(f.matrices, f.count * height * order);
  int* infos = spanning(f.infos, f.count);
  const int m = narrow(height), n = narrow(order);
  // Both routines run at a tenth of a product's speed or less.
  const double flops = 20.0 * m * n * n;
  const Index fewest =
      std::max(tuning::kSmallestQrBatch, height * order / tuning::kEntriesPerBatchedQr);
  if (order <= tuning::kLargestBatchedQr && f.count >= fewest) {
    check(cudaMemsetAsync(infos, 0, f.count * sizeof(int), queue), "cudaMemsetAsync");
    in_pieces(queue, f.count, flops, kLargestBatch, [&](Index first, Index count) {
      int info = 0;  // This routine's is on the host.
      check(cublasDgeqrfBatched(queue.blas(), m, n, f.table.data + first, m,
                                scalar_table.data + first, &info, narrow(count)),
            "cublasDgeqrfBatched");
      check_infos({&info, 1}, "geqrfBatched");
    });
    return;
  }
  const int length = narrow(std::min<Index>(f.workspace.size, std::numeric_limits<int>::max()));
  in_pieces(queue, f.count, flops, 1, [&](Index index, Index) {
    check(cusolverDnDgeqrf(queue.solver(), m, n, matrices + index * height * order, m,
                           spanning(scalars, order), f.workspace.data, length, infos + index),
          "cusolverDnDgeqrf");
  });
}

Index eigen_workspace(const Queue& queue, Index order, Index count) {
  const std::size_t bytes =
      std::max(eigen_bytes(queue, order, 1).device,
               eigen_bytes(queue, order, eigenproblems_at_once(order, count)).device);
  return static_cast<Index>(bytes / sizeof(double)) + 1;
}

void diagonalise(Queue& queue, Index order, Factored f, Reals values) {
  double* matrices = spanning(f.matrices, f.count * order * order);
  double* eigenvalues = spanning(values, f.count * order);
  int* infos = spanning(f.infos, f.count);
  for (Index first = 0, count = 0; first < f.count; first += count) {
    count = eigenproblems_at_once(order, f.count - first);
    EigenBytes bytes = eigen_bytes(queue, order, count);
    // Nothing promises that a smaller batch needs less.
    if (bytes.device > f.workspace.size * sizeof(double))
      bytes = eigen_bytes(queue, order, count = 1);
    std::vector<char> host(bytes.host);
    double *a = matrices + first * order * order, *w = eigenvalues + first * order;
    cusolverStatus_t status;
    if (count == 1) {
      status =
          cusolverDnXsyevd(queue.solver(), queue.solver_options(), CUSOLVER_EIG_MODE_VECTOR, kLower,
                           order, CUDA_R_64F, a, order, CUDA_R_64F, w, CUDA_R_64F, f.workspace.data,
                           bytes.device, host.data(), bytes.host, infos + first);
    } else {
      // cuSOLVER 11.7.1 reads this workspace before it writes it.
      check(cudaMemsetAsync(f.workspace.data, 0, bytes.device, queue), "cudaMemsetAsync");
      status = cusolverDnXsyevBatched(queue.solver(), queue.solver_options(),
                                      CUSOLVER_EIG_MODE_VECTOR, kLower, order, CUDA_R_64F, a, order,
                                      CUDA_R_64F, w, CUDA_R_64F, f.workspace.data, bytes.device,
                                      host.data(), bytes.host, infos + first, count);
    }
    check(status, count == 1 ? "cusolverDnXsyevd" : "cusolverDnXsyevBatched");
    queue.wait();  // The host's workspace must outlive the work.
  }
}

void check_infos(std::span<const int> infos, const char* routine) {
  for (const int info : infos) {
    if (info >= 0) continue;
    throw std::runtime_error(std::string(routine) + " rejected its argument " +
                             std::to_string(-info));
  }
}

}  // namespace rdmcore::cuda
