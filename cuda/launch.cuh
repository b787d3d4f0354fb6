// The three ways in which code of our own runs on the device: a thread, a warp or a block for each
// index. No two indices may write to one place, and none may read what another writes.
//
// The tests compile the kernels for the host, with a launch.cuh of their own.
#pragma once

#include <cuda_runtime.h>

#include "view.hpp"

namespace rdmcore::cuda {

inline constexpr int kThreads = 512, kWarp = 32;

template <class T>
__device__ T& at(View<T> view, Index i) {
  return view.data[i];
}

// Threads that all run the same body for the same index.
struct Warp {
  // Calls finish(Σ term(i) over i < length), on one thread.
  template <class Term, class Finish>
  __device__ void sum(Index length, Term term, Finish finish) const {
    Quad total{};
#pragma unroll 4
    for (Index i = threadIdx.x % kWarp; i < length; i += kWarp) {
      const Quad next = term(i);
      for (int c = 0; c < kColumns; ++c) total.column[c] += next.column[c];
    }
    for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      for (int c = 0; c < kColumns; ++c) {
        total.column[c] += __shfl_down_sync(0xffffffffu, total.column[c], distance);
      }
    }
    if (threadIdx.x % kWarp == 0) finish(total);
  }
};

// The threads of a block. A stage ends with a barrier, so the next one sees all that it wrote.
struct Crew {
  template <class Body>
  __device__ void for_each(Index count, Body body) const {
    for (Index i = threadIdx.x; i < count; i += kThreads) body(i);
    __syncthreads();
  }

  template <class Body>
  __device__ void for_each_warp(Index count, Body body) const {
    for (Index i = threadIdx.x / kWarp; i < count; i += kThreads / kWarp) body(i, Warp{});
    __syncthreads();
  }
};

// `Width` threads take each index.
template <int Width, class Body>
__global__ void __launch_bounds__(kThreads) run_body(Index count, Body body) {
  const Index i = (static_cast<Index>(blockIdx.x) * kThreads + threadIdx.x) / Width;
  if (i >= count) return;
  if constexpr (Width == 1) {
    body(i);
  } else if constexpr (Width == kWarp) {
    body(i, Warp{});
  } else {
    body(i, Crew{});
  }
}

template <int Width, class Body>
void launch(cudaStream_t stream, Index count, Body body) {
  if (count <= 0) return;
  const auto blocks = static_cast<unsigned>((count * Width + kThreads - 1) / kThreads);
  static_cast<void>(cudaGetLastError());  // Another library's, which is not this launch's.
  run_body<Width><<<blocks, kThreads, 0, stream>>>(count, body);
  check(cudaGetLastError(), "a kernel's launch");
}

template <class Body>
void for_each(cudaStream_t stream, Index count, Body body) {
  launch<1>(stream, count, body);
}

template <class Body>
void for_each_warp(cudaStream_t stream, Index count, Body body) {
  launch<kWarp>(stream, count, body);
}

template <class Body>
void for_each_crew(cudaStream_t stream, Index count, Body body) {
  launch<kThreads>(stream, count, body);
}

}  // namespace rdmcore::cuda
