#include "device.hpp"

#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <limits>
#include <stdexcept>

namespace rdmcore::cuda {
namespace {

[[noreturn]] void fail(const char* call, const std::string& reason, bool out_of_memory) {
  static_cast<void>(cudaGetLastError());  // Or a later launch would report it again.
  if (out_of_memory) throw OutOfMemory(std::string(call) + " failed: " + reason);
  throw std::runtime_error(std::string(call) + " failed on the GPU: " + reason);
}

std::string explain(cudaError_t status) {
  const std::string text = cudaGetErrorString(status);
  if (status != cudaErrorInitializationError) return text;
  return text + "; CUDA does not survive a fork, so start worker processes with \"spawn\"";
}

int device_attribute(cudaDeviceAttr name) {
  int value = 0;
  check(cudaDeviceGetAttribute(&value, name, current_device()), "cudaDeviceGetAttribute");
  return value;
}

std::string unsupported_reason() {
  const int major = device_attribute(cudaDevAttrComputeCapabilityMajor);
  const int minor = device_attribute(cudaDevAttrComputeCapabilityMinor);
  if (10 * major + minor >= 75) return "";
  return "CUDA 13 needs a GPU of compute capability 7.5 or more, and this one has " +
         std::to_string(major) + "." + std::to_string(minor);
}

}  // namespace

OutOfMemory::OutOfMemory(const std::string& what)
    : message_("the GPU is out of memory (" + what + ")") {}

void check(cudaError_t status, const char* call) {
  if (status == cudaSuccess) return;
  fail(call, explain(status), status == cudaErrorMemoryAllocation);
}

void check(cublasStatus_t status, const char* call) {
  if (status == CUBLAS_STATUS_SUCCESS) return;
  fail(call, cublasGetStatusName(status), status == CUBLAS_STATUS_ALLOC_FAILED);
}

void check(cusolverStatus_t status, const char* call) {
  if (status == CUSOLVER_STATUS_SUCCESS) return;
  fail(call, "cuSOLVER status " + std::to_string(status), status == CUSOLVER_STATUS_ALLOC_FAILED);
}

int narrow(Index size) {
  if (size > std::numeric_limits<int>::max()) {
    throw std::runtime_error("a size of " + std::to_string(size) +
                             " exceeds the 32 bits of the GPU's libraries; reduce the delay");
  }
  return static_cast<int>(size);
}

std::string unavailable_reason() {
  // A forked process inherits the runtime's state, so its first calls are not sure to fail.
  static std::atomic<pid_t> owner{0};
  if (owner != 0 && owner != getpid()) return explain(cudaErrorInitializationError);
  int count = 0;  // Without a driver the call leaves it unset.
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaSuccess) {
    owner = getpid();
    return count > 0 ? unsupported_reason() : "no CUDA device was found";
  }
  static_cast<void>(cudaGetLastError());
  const std::string detail = " (" + explain(status) + ")";
  if (status == cudaErrorInsufficientDriver) {
    return "there is no NVIDIA driver, or it is too old for CUDA " +
           std::to_string(CUDART_VERSION / 1000) + detail;
  }
  return "no CUDA device can be used" + detail;
}

int device_count() {
  int count = 0;
  check(cudaGetDeviceCount(&count), "cudaGetDeviceCount");
  return count;
}

int current_device() {
  int device = 0;
  check(cudaGetDevice(&device), "cudaGetDevice");
  return device;
}

void set_device(int device) { check(cudaSetDevice(device), "cudaSetDevice"); }

DeviceFacts device_facts() {
  cudaDeviceProp properties{};
  check(cudaGetDeviceProperties(&properties, current_device()), "cudaGetDeviceProperties");
  return {properties.name, static_cast<Index>(properties.totalGlobalMem),
          properties.multiProcessorCount,
          device_attribute(cudaDevAttrSingleToDoublePrecisionPerfRatio)};
}

Index usable_bytes() {
  std::size_t free = 0, total = 0;
  check(cudaMemGetInfo(&free, &total), "cudaMemGetInfo");
  return static_cast<Index>(free - std::min(free / 4, std::size_t{1} << 30));
}

}  // namespace rdmcore::cuda
