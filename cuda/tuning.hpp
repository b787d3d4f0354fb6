// Constants that trade one cost against another. Timings are of single routines on an H100.
#pragma once

#include "support/types.hpp"

// The tests make these variable, to reach with small windows what only large ones would.
#ifndef RDMCORE_TUNED
#define RDMCORE_TUNED constexpr
#endif

namespace rdmcore::cuda::tuning {

// A Gram matrix is used while ‖G‖ ‖G⁻¹‖ is below this, so a solve with it keeps seven digits.
inline constexpr double kLargestGramCondition = 1e9;

// While it stays below this, the next group keeps the triangle. geqrf takes a fifth of a group's
// time with 575 unknowns.
inline constexpr double kGramConditionToKeep = 1e4;

// Half a second on a GPU with slow double precision, and far longer than a wait on a fast one.
inline RDMCORE_TUNED double kFlopsBetweenWaits = 2.5e11;

// potrfBatched takes 0.42 ms against potrf's 0.93 ms at order 2,024, and 5.9 against 3.2 at 4,899.
inline RDMCORE_TUNED Index kLargestBatchedCholesky = 2500;

// geqrfBatched takes 7.6 µs for 198 × 99 and 28 ms for 1,150 × 575, where geqrf takes 5 µs a
// column. Those are shares of a batch, which took up to 19 ns · rows · columns² as a whole. So a
// batch must also have a matrix for every 256 entries of one.
inline constexpr Index kLargestBatchedQr = 200, kSmallestQrBatch = 64, kEntriesPerBatchedQr = 256;

// One eigenproblem of a larger order keeps the device busy by itself.
inline constexpr Index kLargestBatchedEigenproblem = 2048;

// What the matrices of one batch may take. Other processes may share the device.
inline constexpr Index kBatchBytes = Index{8} << 30;

// Windows that are factored on their own, or share a field-free factor, at once.
inline constexpr Index kMostOwnFactors = 512, kMostSteadyWindows = 4096;
// The order of the triangular system that advances a field-free stretch: 128 MiB.
inline RDMCORE_TUNED Index kLargestRecursion = 4096;

// With fewer states, the host's step of a propagator costs less than a tenth of the window's.
inline RDMCORE_TUNED Index kStatesWorthDevice = 20;

// Complex entries of propagators, and of their products with the operators, that are made at once.
inline constexpr Index kPropagatorEntries = Index{1} << 21, kProductEntries = Index{1} << 23;

}  // namespace rdmcore::cuda::tuning
