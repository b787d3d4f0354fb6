// Arrays in device memory, and the sizes of a problem, as the host and the kernels both see them.
#pragma once

#include <cuda_runtime_api.h>

#include "support/types.hpp"

#define RDMCORE_SHARED __host__ __device__

namespace rdmcore::cuda {

// Throws unless the call succeeded.
void check(cudaError_t status, const char* call);

template <class T>
struct View {
  T* data = nullptr;
  Index size = 0;

  RDMCORE_SHARED View from(Index offset) const { return {data + offset, size - offset}; }
};

using Reals = View<double>;
using Quads = View<Quad>;

// Quads as a column-major matrix of kColumns rows.
inline Reals as_reals(Quads quads) {
  return {reinterpret_cast<double*>(quads.data), quads.size * kColumns};
}

// Arrays that lie `stride` entries apart. With a stride of zero they are all the same one.
struct Strided {
  Reals entries;
  Index stride;
};

// The sizes in a `Segment`. Vectors of unknowns are column-major matrices (unknowns, kColumns).
struct Shape {
  Index unknowns, observed, observables;
  Index blocks, stride, lead;

  RDMCORE_SHARED Index span() const { return lead + (blocks - 1) * stride; }
  RDMCORE_SHARED bool aligned() const { return lead == stride; }
  // Recursions that never meet. Window w belongs to number w % chains().
  RDMCORE_SHARED Index chains() const { return aligned() ? stride : 1; }
  RDMCORE_SHARED Index rows() const { return blocks * observed; }
  // A window's matrix gets rows of zeros until it is at least square.
  RDMCORE_SHARED Index height() const { return rows() > unknowns ? rows() : unknowns; }
  RDMCORE_SHARED Index square() const { return unknowns * unknowns; }
  RDMCORE_SHARED Index vector() const { return unknowns * kColumns; }
  RDMCORE_SHARED Index block() const { return observables * unknowns; }
};

// The blocks of the last `times` times, as (times, observables, unknowns).
struct Ring {
  Reals entries;
  Index times, observables, unknowns;

  RDMCORE_SHARED Reals row(Index time, Index index) const {
    return entries.from((time % times * observables + index) * unknowns);
  }
};

}  // namespace rdmcore::cuda
