// The routines of cuBLAS and cuSOLVER that are used. Every matrix is column-major. A call that
// would keep the device from Ctrl-C for long, or exceed a limit on the batch, is made in pieces.
#pragma once

#include <span>

#include "queue.hpp"

namespace rdmcore::cuda {

// The size of equal pieces of at most `largest`. A short last one would leave the device idle.
inline Index even_piece(Index total, Index largest) {
  return total <= largest ? total : (total - 1) / ((total - 1) / largest + 1) + 1;
}

// A matrix, or a batch of them that lie `stride` entries apart. A complex entry counts as one.
struct Matrices {
  Reals entries;
  Index leading;
  Index stride = 0;
};

struct Product {
  cublasOperation_t left, right;
  Index rows, columns, inner;
  Index batch = 1;
  double scale = 1, keep = 0;
};

inline constexpr cublasOperation_t kPlain = CUBLAS_OP_N, kTransposed = CUBLAS_OP_T,
                                   kAdjoint = CUBLAS_OP_C;

// result ← scale · op(left) op(right) + keep · result. A batch may share its left operand if the
// other two are each one matrix, side by side.
void multiply(Queue& queue, Product product, Matrices left, Matrices right, Matrices result);
void multiply_complex(Queue& queue, Product product, Matrices left, Matrices right,
                      Matrices result);

struct Solve {
  cublasFillMode_t fill;
  cublasOperation_t operation;
  Index order, columns;
};

inline constexpr cublasFillMode_t kLower = CUBLAS_FILL_MODE_LOWER, kUpper = CUBLAS_FILL_MODE_UPPER;

// sides ← op(triangle)⁻¹ sides, for matrices without gaps. A batch is given by its addresses.
void solve(Queue& queue, Solve problem, Reals triangle, Reals sides);
void solve(Queue& queue, Solve problem, View<double*> triangles, View<double*> sides, Index batch);

// The first `count` of a batch of matrices without gaps, which `table` points at.
struct Factored {
  Reals matrices;
  View<double*> table;
  Index count;
  View<int> infos;
  Reals workspace;
};

// Each replaces the matrices by their factors. The others give the workspace, in doubles.
Index cholesky_workspace(const Queue& queue, Index order);
void factor_cholesky(Queue& queue, Index order, Factored batch);
Index qr_workspace(const Queue& queue, Index height, Index order);
// `scalars` has `order` entries for each matrix, and `scalar_table` points at them.
void factor_qr(Queue& queue, Index height, Index order, Factored batch, Reals scalars,
               View<double*> scalar_table);
Index eigen_workspace(const Queue& queue, Index order, Index count);
// The eigenvalues ascend. The call waits.
void diagonalise(Queue& queue, Index order, Factored batch, Reals values);

// A negative `info` names a bad argument. A positive one is left to the caller.
void check_infos(std::span<const int> infos, const char* routine);

}  // namespace rdmcore::cuda
