// The devices, and the checks that turn every status into an exception.
#pragma once

#include <cublas_v2.h>
#include <cusolverDn.h>

#include <new>
#include <string>

#include "view.hpp"

namespace rdmcore::cuda {

class OutOfMemory : public std::bad_alloc {
 public:
  explicit OutOfMemory(const std::string& what);
  const char* what() const noexcept override { return message_.c_str(); }

 private:
  std::string message_;
};

void check(cublasStatus_t status, const char* call);
void check(cusolverStatus_t status, const char* call);

// The libraries count in 32 bits. A larger size is a failure of the GPU, which the CPU may not
// share.
int narrow(Index size);

// Empty if the current device can be used.
std::string unavailable_reason();

// The current device is a property of each host thread.
int device_count();
int current_device();
void set_device(int device);

struct DeviceFacts {
  std::string name;
  Index bytes;
  int multiprocessors;
  int double_slowdown;  // How many times slower double precision is than single.
};

DeviceFacts device_facts();

// The free memory, less a share for the libraries, which allocate as they go.
Index usable_bytes();

}  // namespace rdmcore::cuda
