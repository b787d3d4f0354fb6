#include <cusolverDn.h>

#include <algorithm>
#include <climits>
#include <cmath>

#include "double.hpp"

struct cusolverDnContext {
  cudaStream_t stream = nullptr;
};

struct cusolverDnParams {};

using namespace stand_in;
using Index = std::ptrdiff_t;

namespace {

template <class Body>
cusolverStatus_t solver_call(const char* call, Body&& body) {
  return guarded(call, CUSOLVER_STATUS_INVALID_VALUE, CUSOLVER_STATUS_EXECUTION_FAILED, body);
}

// Each routine asks for another length, so that one query cannot pass for all, and geqrf's does
// not grow steadily with the rows.
int geqrf_length(int m, int n) { return 64 * n + m + m % 7 * 200; }
int potrf_length(int n) { return 3 * n + 1; }
std::size_t syev_bytes(Index n, Index batch) { return (3 * n * n + 70 * n + 1) * batch * 8; }
constexpr std::size_t kHostBytes = 96;

double* workspace(double* work, Index length, Index needed) {
  require(length >= needed, "lwork is below what the routine's bufferSize gave");
  return resolve(work, length);
}

char letter(cublasFillMode_t fill) { return fill == CUBLAS_FILL_MODE_UPPER ? 'U' : 'L'; }

// The other triangle is documented as workspace, and a failure leaves no factor.
void cholesky(cublasFillMode_t fill, int n, double* a, int lda, int* info, bool injected) {
  call("dpotrf", letter(fill), n, a, lda, info);
  if (injected) *info = n / 2 + 1;
  for (Index j = 0; j < n; ++j) {
    for (Index i = 0; i < n; ++i) {
      const bool unused = fill == CUBLAS_FILL_MODE_UPPER ? i > j : i < j;
      // The factor of an injected failure looks fine, so only `info` can tell.
      if (unused || (*info != 0 && !injected)) a[i + j * lda] = std::nan("");
    }
  }
}

void require_eigenproblem(cusolverDnParams_t options, cusolverEigMode_t job, Index n, Index lda,
                          Index batch, std::initializer_list<cudaDataType> types) {
  require(options != nullptr && job == CUSOLVER_EIG_MODE_VECTOR, "the stand-in gives eigenvectors");
  require(std::ranges::count(types, CUDA_R_64F) == 3, "the stand-in has only real doubles");
  require(n >= 0 && lda >= std::max<Index>(n, 1) && batch >= 1, "a size is invalid");
  require(n * lda * batch <= INT_MAX, "n · lda · batchSize exceeds INT32_MAX");
  require(batch < 32768, "syevBatched has refused so large a batch");
}

void enqueue_syev(cusolverDnHandle_t handle, cublasFillMode_t fill, int n, void* matrices, int lda,
                  void* values, void* device_work, std::size_t device_bytes, void* host_work,
                  std::size_t host_bytes, int* info, Index batch) {
  require(device_bytes >= syev_bytes(n, batch) && host_bytes >= kHostBytes &&
              host_work != nullptr && !on_device(host_work),
          "a workspace is below what the routine's bufferSize gave");
  double* a = resolve_matrix(static_cast<double*>(matrices), n, n * batch, lda);
  double* w = resolve(static_cast<double*>(values), n * batch);
  double* work = resolve(static_cast<double*>(device_work), device_bytes / 8);
  info = resolve(info, batch);
  enqueue(handle->stream, 9.0 * n * n * n * batch, [=, failed = fault("syev")] {
    const int length = static_cast<int>(syev_bytes(n, 1) / 8);
    std::vector<int> integers(5 * n + 3);
    for (Index i = 0; i < batch; ++i) {
      double* matrix = a + i * lda * n;
      const bool is_stuck = matrix[0] == 0 && fault("syev at zero");
      call("dsyevd", 'V', letter(fill), n, matrix, lda, w + i * n, work, length, integers.data(),
           5 * n + 3, info + i);
      if (is_stuck) {
        info[i] = 1;
        std::fill_n(matrix, lda * n, std::nan(""));
      }
      if (batch > 1 && fault("wrong eigenvalue")) w[(i + 1) * n - 1] *= 1e3;
    }
    if (failed) info[batch - 1] = 1;
  });
}

}  // namespace

extern "C" {

cusolverStatus_t cusolverDnCreate(cusolverDnHandle_t* handle) {
  return solver_call("cusolverDnCreate", [&] {
    *handle = new cusolverDnContext;
    acquired();
  });
}

cusolverStatus_t cusolverDnDestroy(cusolverDnHandle_t handle) {
  delete handle;
  released();
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnSetStream(cusolverDnHandle_t handle, cudaStream_t stream) {
  return solver_call("cusolverDnSetStream", [&] { handle->stream = stream; });
}

cusolverStatus_t cusolverDnCreateParams(cusolverDnParams_t* options) {
  return solver_call("cusolverDnCreateParams", [&] {
    *options = new cusolverDnParams;
    acquired();
  });
}

cusolverStatus_t cusolverDnDestroyParams(cusolverDnParams_t options) {
  delete options;
  released();
  return CUSOLVER_STATUS_SUCCESS;
}

cusolverStatus_t cusolverDnDgeqrf_bufferSize(cusolverDnHandle_t, int m, int n, double*, int lda,
                                             int* length) {
  return solver_call("cusolverDnDgeqrf_bufferSize", [&] {
    require(m >= 0 && n >= 0 && lda >= std::max(m, 1), "a size is invalid");
    *length = fault("overflowing workspace") ? INT_MIN : geqrf_length(m, n);
  });
}

cusolverStatus_t cusolverDnDgeqrf(cusolverDnHandle_t handle, int m, int n, double* a, int lda,
                                  double* tau, double* work, int length, int* info) {
  return solver_call("cusolverDnDgeqrf", [&] {
    a = resolve_matrix(a, m, n, lda);
    tau = resolve(tau, std::min(m, n));
    work = workspace(work, length, geqrf_length(m, n));
    info = resolve(info, 1);
    enqueue(handle->stream, 2.0 * n * n * (m - n / 3.0), [=, rejected = fault("geqrf")] {
      call("dgeqrf", m, n, a, lda, tau, work, length, info);
      if (rejected) *info = -4;
    });
  });
}

cusolverStatus_t cusolverDnDpotrf_bufferSize(cusolverDnHandle_t, cublasFillMode_t, int n, double*,
                                             int, int* length) {
  return solver_call("cusolverDnDpotrf_bufferSize", [&] { *length = potrf_length(n); });
}

cusolverStatus_t cusolverDnDpotrf(cusolverDnHandle_t handle, cublasFillMode_t fill, int n,
                                  double* a, int lda, double* work, int length, int* info) {
  return solver_call("cusolverDnDpotrf", [&] {
    a = resolve_matrix(a, n, n, lda);
    workspace(work, length, potrf_length(n));
    info = resolve(info, 1);
    enqueue(handle->stream, n / 3.0 * n * n,
            [=, injected = fault("potrf")] { cholesky(fill, n, a, lda, info, injected); });
  });
}

cusolverStatus_t cusolverDnDpotrfBatched(cusolverDnHandle_t handle, cublasFillMode_t fill, int n,
                                         double* a[], int lda, int* infos, int batch) {
  return solver_call("cusolverDnDpotrfBatched", [&] {
    require(batch >= 1 && batch <= 65535, "batchSize is below 1, or exceeds a grid");
    a = resolve(a, batch);
    infos = resolve(infos, batch);
    fault("potrfBatched");
    enqueue(handle->stream, n / 3.0 * n * n * batch, [=] {
      const auto matrices = resolve_batch<double>(a, batch, n, n, lda);
      for (int i = 0; i < batch; ++i)
        cholesky(fill, n, matrices[i], lda, infos + i, fault("potrf"));
    });
  });
}

cusolverStatus_t cusolverDnXsyevd_bufferSize(cusolverDnHandle_t, cusolverDnParams_t options,
                                             cusolverEigMode_t job, cublasFillMode_t, int64_t n,
                                             cudaDataType a_type, const void*, int64_t lda,
                                             cudaDataType w_type, const void*, cudaDataType type,
                                             size_t* device_bytes, size_t* host_bytes) {
  return solver_call("cusolverDnXsyevd_bufferSize", [&] {
    require_eigenproblem(options, job, n, lda, 1, {a_type, w_type, type});
    *device_bytes = syev_bytes(n, 1);
    *host_bytes = kHostBytes;
  });
}

cusolverStatus_t cusolverDnXsyevd(cusolverDnHandle_t handle, cusolverDnParams_t options,
                                  cusolverEigMode_t job, cublasFillMode_t fill, int64_t n,
                                  cudaDataType a_type, void* a, int64_t lda, cudaDataType w_type,
                                  void* w, cudaDataType type, void* device_work,
                                  size_t device_bytes, void* host_work, size_t host_bytes,
                                  int* info) {
  return solver_call("cusolverDnXsyevd", [&] {
    require_eigenproblem(options, job, n, lda, 1, {a_type, w_type, type});
    enqueue_syev(handle, fill, n, a, lda, w, device_work, device_bytes, host_work, host_bytes, info,
                 1);
  });
}

cusolverStatus_t cusolverDnXsyevBatched_bufferSize(cusolverDnHandle_t, cusolverDnParams_t options,
                                                   cusolverEigMode_t job, cublasFillMode_t,
                                                   int64_t n, cudaDataType a_type, const void*,
                                                   int64_t lda, cudaDataType w_type, const void*,
                                                   cudaDataType type, size_t* device_bytes,
                                                   size_t* host_bytes, int64_t batch) {
  return solver_call("cusolverDnXsyevBatched_bufferSize", [&] {
    require_eigenproblem(options, job, n, lda, batch, {a_type, w_type, type});
    *device_bytes = syev_bytes(n, batch);
    *host_bytes = kHostBytes;
  });
}

cusolverStatus_t cusolverDnXsyevBatched(cusolverDnHandle_t handle, cusolverDnParams_t options,
                                        cusolverEigMode_t job, cublasFillMode_t fill, int64_t n,
                                        cudaDataType a_type, void* a, int64_t lda,
                                        cudaDataType w_type, void* w, cudaDataType type,
                                        void* device_work, size_t device_bytes, void* host_work,
                                        size_t host_bytes, int* info, int64_t batch) {
  return solver_call("cusolverDnXsyevBatched", [&] {
    require_eigenproblem(options, job, n, lda, batch, {a_type, w_type, type});
    fault("syevBatched");
    enqueue_syev(handle, fill, n, a, lda, w, device_work, device_bytes, host_work, host_bytes, info,
                 batch);
  });
}
}
