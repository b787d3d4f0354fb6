#include <cublas_v2.h>

#include <array>

#include "double.hpp"

struct cublasContext {
  cudaStream_t stream = nullptr;
};

using namespace stand_in;

namespace {

constexpr int kLargestGrid = 65535;

template <class Body>
cublasStatus_t blas_call(const char* call, Body&& body) {
  return guarded(call, CUBLAS_STATUS_INVALID_VALUE, CUBLAS_STATUS_EXECUTION_FAILED, body);
}

char letter(cublasOperation_t operation) {
  require(operation >= CUBLAS_OP_N && operation <= CUBLAS_OP_C, "an operation is unknown");
  return "NTC"[operation];
}

template <class T>
T host_scalar(const T* scalar) {
  require(!on_device(scalar), "a scalar must be on the host in the default pointer mode");
  return *scalar;
}

template <class T>
void gemm(const char* name, cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b,
          int m, int n, int k, const T* alpha, const T* a, int lda, long long stride_a, const T* b,
          int ldb, long long stride_b, const T* beta, T* c, int ldc, long long stride_c,
          int batch) {
  require(batch >= 0 && batch <= kLargestGrid, "batchCount is negative, or exceeds a grid");
  const long long c_size = static_cast<long long>(ldc) * (n - 1) + m;
  require(batch <= 1 || stride_c >= c_size, "the matrices C overlap");
  require(batch <= 1 || (stride_a != 0 && stride_b != 0),
          "at compute capability 12, cuBLAS 13.1 reads past an operand that a batch shares");
  const char letter_a = letter(op_a), letter_b = letter(op_b);
  const bool plain_a = op_a == CUBLAS_OP_N, plain_b = op_b == CUBLAS_OP_N;
  const T scale = host_scalar(alpha), keep = host_scalar(beta);
  std::vector<std::array<T*, 3>> operands;
  for (int i = 0; i < batch; ++i) {
    T* left = resolve_matrix(a + i * stride_a, plain_a ? m : k, plain_a ? k : m, lda);
    T* right = resolve_matrix(b + i * stride_b, plain_b ? k : n, plain_b ? n : k, ldb);
    T* result = resolve_matrix(c + i * stride_c, m, n, ldc);
    require(result != left && result != right, "C is also an input");
    require(reinterpret_cast<std::uintptr_t>(left) % sizeof(T) == 0, "an operand is misaligned");
    operands.push_back({left, right, result});
  }
  enqueue(handle->stream, (sizeof(T) == 8 ? 2.0 : 8.0) * m * n * k * batch, [=] {
    for (const auto& [left, right, result] : operands) {
      call(name, letter_a, letter_b, m, n, k, scale, left, lda, right, ldb, keep, result, ldc);
    }
  });
}

// The arguments that cublasDtrsm and its batched form share.
struct Trsm {
  Trsm(cublasSideMode_t side, cublasFillMode_t fill, cublasOperation_t operation,
       cublasDiagType_t diagonal, int m, int n, const double* alpha, int lda, int ldb)
      : letters{side == CUBLAS_SIDE_LEFT ? 'L' : 'R', fill == CUBLAS_FILL_MODE_UPPER ? 'U' : 'L',
                letter(operation), diagonal == CUBLAS_DIAG_UNIT ? 'U' : 'N'},
        m(m),
        n(n),
        order(side == CUBLAS_SIDE_LEFT ? m : n),
        lda(lda),
        ldb(ldb),
        scale(host_scalar(alpha)) {
    require(n <= 524280, "trsm has failed with so many columns");
  }

  double flops() const { return 1.0 * m * n * order; }
  void operator()(const double* a, double* b) const {
    call("dtrsm", letters[0], letters[1], letters[2], letters[3], m, n, scale, a, lda, b, ldb);
  }

  char letters[4];
  int m, n, order, lda, ldb;
  double scale;
};

}  // namespace

extern "C" {

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  return blas_call("cublasCreate", [&] {
    *handle = new cublasContext;
    acquired();
  });
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  released();
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  return blas_call("cublasSetStream", [&] { handle->stream = stream; });
}

const char* cublasGetStatusName(cublasStatus_t status) {
  return status == CUBLAS_STATUS_INVALID_VALUE ? "CUBLAS_STATUS_INVALID_VALUE" : "a cuBLAS failure";
}

cublasStatus_t cublasDgemmStridedBatched(cublasHandle_t handle, cublasOperation_t op_a,
                                         cublasOperation_t op_b, int m, int n, int k,
                                         const double* alpha, const double* a, int lda,
                                         long long stride_a, const double* b, int ldb,
                                         long long stride_b, const double* beta, double* c, int ldc,
                                         long long stride_c, int batch) {
  return blas_call("cublasDgemmStridedBatched", [&] {
    gemm("dgemm", handle, op_a, op_b, m, n, k, alpha, a, lda, stride_a, b, ldb, stride_b, beta, c,
         ldc, stride_c, batch);
  });
}

cublasStatus_t cublasZgemmStridedBatched(cublasHandle_t handle, cublasOperation_t op_a,
                                         cublasOperation_t op_b, int m, int n, int k,
                                         const cuDoubleComplex* alpha, const cuDoubleComplex* a,
                                         int lda, long long stride_a, const cuDoubleComplex* b,
                                         int ldb, long long stride_b, const cuDoubleComplex* beta,
                                         cuDoubleComplex* c, int ldc, long long stride_c,
                                         int batch) {
  return blas_call("cublasZgemmStridedBatched", [&] {
    gemm("zgemm", handle, op_a, op_b, m, n, k, alpha, a, lda, stride_a, b, ldb, stride_b, beta, c,
         ldc, stride_c, batch);
  });
}

cublasStatus_t cublasDtrsm(cublasHandle_t handle, cublasSideMode_t side, cublasFillMode_t fill,
                           cublasOperation_t operation, cublasDiagType_t diagonal, int m, int n,
                           const double* alpha, const double* a, int lda, double* b, int ldb) {
  return blas_call("cublasDtrsm", [&] {
    const Trsm trsm(side, fill, operation, diagonal, m, n, alpha, lda, ldb);
    a = resolve_matrix(a, trsm.order, trsm.order, lda);
    b = resolve_matrix(b, m, n, ldb);
    enqueue(handle->stream, trsm.flops(), [=] { trsm(a, b); });
  });
}

cublasStatus_t cublasDtrsmBatched(cublasHandle_t handle, cublasSideMode_t side,
                                  cublasFillMode_t fill, cublasOperation_t operation,
                                  cublasDiagType_t diagonal, int m, int n, const double* alpha,
                                  const double* const a[], int lda, double* const b[], int ldb,
                                  int batch) {
  return blas_call("cublasDtrsmBatched", [&] {
    require(batch >= 0 && batch <= kLargestGrid, "batchCount is negative, or exceeds a grid");
    const Trsm trsm(side, fill, operation, diagonal, m, n, alpha, lda, ldb);
    a = resolve(a, batch);
    b = resolve(b, batch);
    enqueue(handle->stream, trsm.flops() * batch, [=] {
      const auto triangles = resolve_batch<double>(a, batch, trsm.order, trsm.order, lda);
      const auto sides = resolve_batch<double>(b, batch, m, n, ldb);
      for (int i = 0; i < batch; ++i) trsm(triangles[i], sides[i]);
    });
  });
}

cublasStatus_t cublasDgeqrfBatched(cublasHandle_t handle, int m, int n, double* const a[], int lda,
                                   double* const tau[], int* info, int batch) {
  return blas_call("cublasDgeqrfBatched", [&] {
    require(!on_device(info), "geqrfBatched's info must be on the host");
    require(m <= 256 || 512.0 * batch >= 1.0 * m * n, "geqrf is faster for so few tall matrices");
    *info = fault("geqrfBatched") ? -4 : 0;
    a = resolve(a, batch);
    tau = resolve(tau, batch);
    enqueue(handle->stream, 2.0 * n * n * (m - n / 3.0) * batch, [=] {
      const auto matrices = resolve_batch<double>(a, batch, m, n, lda);
      const auto scalars = resolve_batch<double>(tau, batch, std::min(m, n), 1, std::min(m, n));
      std::vector<double> work(64 * n);
      for (int i = 0, status = 0; i < batch; ++i) {
        call("dgeqrf", m, n, matrices[i], lda, scalars[i], work.data(), 64 * n, &status);
      }
    });
  });
}
}
