// A stand-in for the CUDA runtime, cuBLAS and cuSOLVER that runs on the host and is strict.
//
// A device pointer is a host pointer with a high bit set, so the host crashes if it follows one.
// Work on a stream is put off until something waits for that stream, so a missing wait shows as
// NaN. Every call checks its arguments against the limits in NVIDIA's documentation, and
// launches, waits, allocations and floating-point operations are counted.
#pragma once

#include <cuda_runtime_api.h>

#include <algorithm>
#include <cstdint>
#include <functional>
#include <stdexcept>
#include <string>
#include <vector>

namespace stand_in {

struct Violation : std::runtime_error {
  using std::runtime_error::runtime_error;
};

[[noreturn]] void violate(const char* rule);

inline void require(bool condition, const char* rule) {
  if (!condition) violate(rule);
}

inline constexpr std::uintptr_t kDeviceBit = std::uintptr_t{1} << 55;

inline bool on_device(const void* pointer) {
  return (reinterpret_cast<std::uintptr_t>(pointer) & kDeviceBit) != 0;
}

// Throws unless the bytes lie within one live allocation.
void* host_address(const void* pointer, long long bytes);

template <class T>
T* resolve(const T* pointer, long long count) {
  return static_cast<T*>(host_address(pointer, count * static_cast<long long>(sizeof(T))));
}

template <class T>
T* resolve_matrix(const T* pointer, long long rows, long long columns, long long leading) {
  require(rows >= 0 && columns >= 0, "a dimension is negative");
  require(leading >= rows && leading >= 1, "a leading dimension is below the number of rows");
  return resolve(pointer, columns == 0 ? 0 : leading * (columns - 1) + rows);
}

// The matrices that a table of device addresses points at. Only queued work may read the table.
template <class T>
std::vector<T*> resolve_batch(const T* const* table, int batch, long long rows, long long columns,
                              long long leading) {
  std::vector<T*> matrices;
  for (int i = 0; i < batch; ++i) {
    matrices.push_back(resolve_matrix(table[i], rows, columns, leading));
  }
  std::vector<T*> sorted = matrices;
  std::ranges::sort(sorted);
  for (int i = 1; i < batch; ++i) {
    require(sorted[i] - sorted[i - 1] >= leading * (columns - 1) + rows,
            "a batch's matrices overlap");
  }
  return matrices;
}

// A call of a library counts as one launch, as a kernel or a copy does.
void enqueue(cudaStream_t stream, double flops, std::function<void()> work);
cudaError_t launch(cudaStream_t stream, std::function<void()> kernel);
// An index of a kernel counts as one operation, and a term of a warp's sum as eight.
inline long long kernel_flops = 0;

// Counts a resource that must be given back.
void acquired();
void released();
void record_violation(const std::string& call, const char* rule);
// Tells whether the fault of this name is due.
bool fault(const std::string& name);
// A routine of SciPy's BLAS or LAPACK.
void* routine(const char* name);

// Fortran takes every argument by address.
template <class... Arguments>
void call(const char* name, Arguments... arguments) {
  const auto address = []<class T>(T& argument) -> const void* {
    if constexpr (std::is_pointer_v<T>) {
      return argument;
    } else {
      return &argument;
    }
  };
  reinterpret_cast<void (*)(decltype(address(arguments))...)>(routine(name))(address(arguments)...);
}

// Runs one API call, and turns a broken rule or an injected fault into its status.
template <class Status, class Body>
Status guarded(const char* call, Status invalid, Status failed, Body&& body) {
  if (fault("any")) return failed;
  try {
    body();
    return Status{};
  } catch (const Violation& violation) {
    record_violation(call, violation.what());
    return invalid;
  }
}

}  // namespace stand_in
