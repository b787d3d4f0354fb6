#include <cstdlib>
#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <set>
#include <tuple>
#include <utility>

#include "double.hpp"
#include "tuning.hpp"

struct CUstream_st {
  int device;
  std::deque<std::function<void()>> pending;
};

namespace stand_in {
namespace {

// One lock serves all state, and is held while a stream's work runs.
std::recursive_mutex mutex;
std::map<std::uintptr_t, long long> allocations;
std::set<cudaStream_t> streams;
std::map<std::string, long long> counters{{"capacity", 1LL << 31}, {"devices", 1}};
std::map<std::string, std::pair<long long, long long>> faults;  // Calls to let pass, then to fail.
std::map<std::string, void*> routines;
std::string violations;
thread_local bool waited = true;
thread_local int current_device = 0;

namespace tuning = rdmcore::cuda::tuning;
auto tuned = std::tie(tuning::kFlopsBetweenWaits, tuning::kLargestBatchedCholesky,
                      tuning::kLargestRecursion, tuning::kStatesWorthDevice);
const std::tuple<double, long, long, long> usual_tuning = tuned;

template <class Body>
cudaError_t runtime_call(const char* call, Body&& body) {
  const std::lock_guard lock(mutex);
  return guarded(call, cudaErrorInvalidValue, cudaErrorLaunchFailure, body);
}

void drain(cudaStream_t stream) {
  require(streams.contains(stream), "the stream is the default one, or is destroyed");
  for (const auto& work : std::exchange(stream->pending, {})) work();
  counters["flops"] += std::exchange(kernel_flops, 0);
  counters["longest queue"] =
      std::max(counters["longest queue"], std::exchange(counters["queued"], 0));
}

// Releases must go through whatever fault is pending, as the driver's do.
void finish_quietly(cudaStream_t stream) {
  try {
    drain(stream);
  } catch (const Violation& violation) {
    record_violation("a stream's work", violation.what());
  }
}

}  // namespace

void* host_address(const void* pointer, long long bytes) {
  const std::lock_guard lock(mutex);
  require(on_device(pointer), "a host pointer was given where a device pointer is due");
  const std::uintptr_t address = reinterpret_cast<std::uintptr_t>(pointer) ^ kDeviceBit;
  auto after = allocations.upper_bound(address);
  require(after != allocations.begin(), "a device pointer lies in no allocation");
  const auto [start, size] = *--after;
  require(static_cast<long long>(address - start) + bytes <= size,
          "an array reaches past the end of its allocation");
  return reinterpret_cast<void*>(address);
}

void violate(const char* rule) { throw Violation(rule); }

void enqueue(cudaStream_t stream, double flops, std::function<void()> work) {
  const std::lock_guard lock(mutex);
  require(streams.contains(stream), "work was put on the default stream, or on a destroyed one");
  require(stream->device == current_device, "the stream is not the current device's");
  stream->pending.push_back(std::move(work));
  waited = false;
  ++counters["launches"];
  ++counters["launches on " + std::to_string(current_device)];
  for (const char* name : {"flops", "queued"}) counters[name] += static_cast<long long>(flops);
}

cudaError_t launch(cudaStream_t stream, std::function<void()> kernel) {
  return runtime_call("a launch", [&] { enqueue(stream, 0, std::move(kernel)); });
}

void acquired() {
  const std::lock_guard lock(mutex);
  ++counters["resources"];
}

void released() {
  const std::lock_guard lock(mutex);
  --counters["resources"];
}

void record_violation(const std::string& call, const char* rule) {
  const std::lock_guard lock(mutex);
  violations += call + ": " + rule + "\n";
}

bool fault(const std::string& name) {
  const std::lock_guard lock(mutex);
  ++counters[name];
  auto& [passing, failing] = faults[name];
  return passing-- <= 0 && failing > 0 && failing-- > 0;
}

void* routine(const char* name) {
  const std::lock_guard lock(mutex);
  return routines.at(name);
}

}  // namespace stand_in

using namespace stand_in;

#pragma GCC visibility push(default)
extern "C" {

void stand_in_install(const char* name, void* address) { routines[name] = address; }
void stand_in_inject(const char* name, long long passing, long long failing) {
  faults[name] = {passing, failing};
}
long long stand_in_counter(const char* name) { return counters[name]; }
const char* stand_in_violations() { return violations.c_str(); }
void stand_in_reset(long long capacity, long long devices) {
  counters = {{"capacity", capacity},
              {"devices", devices},
              {"resources", counters["resources"]},
              {"used", counters["used"]}};
  faults.clear();
  violations.clear();
  tuned = usual_tuning;
}
void stand_in_treat_as_large(double flops_between_waits) {
  tuned = std::tuple(flops_between_waits, 0, 100, 0);
}

cudaError_t cudaMalloc(void** pointer, size_t size) {
  const std::lock_guard lock(mutex);
  const auto bytes = static_cast<long long>(size);
  if (fault("malloc") || counters["used"] + bytes > counters["capacity"]) {
    return cudaErrorMemoryAllocation;
  }
  return runtime_call("cudaMalloc", [&] {
    void* memory = std::memset(std::malloc(size), 0xFF, size);  // Every double is a NaN.
    allocations[reinterpret_cast<std::uintptr_t>(memory)] = bytes;
    counters["peak"] = std::max(counters["peak"], counters["used"] += bytes);
    acquired();
    *pointer = reinterpret_cast<void*>(reinterpret_cast<std::uintptr_t>(memory) | kDeviceBit);
  });
}

cudaError_t cudaDeviceSynchronize() {
  const std::lock_guard lock(mutex);
  ++counters["waits"];
  for (const cudaStream_t stream : streams) finish_quietly(stream);
  waited = true;
  return cudaSuccess;
}

// The documentation does not promise that it waits.
cudaError_t cudaFree(void* pointer) {
  const std::lock_guard lock(mutex);
  if (!waited) record_violation("cudaFree", "this thread's work may still be running");
  const auto found = allocations.find(reinterpret_cast<std::uintptr_t>(pointer) ^ kDeviceBit);
  if (found == allocations.end()) {
    record_violation("cudaFree", "the pointer is not that of a live allocation");
    return cudaErrorInvalidValue;
  }
  counters["used"] -= found->second;
  std::free(reinterpret_cast<void*>(found->first));
  allocations.erase(found);
  released();
  return cudaSuccess;
}

cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t size, cudaMemcpyKind kind,
                            cudaStream_t stream) {
  return runtime_call("cudaMemcpyAsync", [&] {
    const auto address = [&](const void* pointer, bool device) {
      require(device || !on_device(pointer), "a device pointer was given where a host one is due");
      return device ? host_address(pointer, static_cast<long long>(size))
                    : const_cast<void*>(pointer);
    };
    void* destination = address(to, kind != cudaMemcpyDeviceToHost);
    const void* source = address(from, kind != cudaMemcpyHostToDevice);
    enqueue(stream, 0, [=] { std::memcpy(destination, source, size); });
  });
}

cudaError_t cudaMemsetAsync(void* to, int value, size_t size, cudaStream_t stream) {
  return runtime_call("cudaMemsetAsync", [&] {
    void* destination = host_address(to, static_cast<long long>(size));
    enqueue(stream, 0, [=] { std::memset(destination, value, size); });
  });
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned) {
  return runtime_call("cudaStreamCreateWithFlags", [&] {
    streams.insert(*stream = new CUstream_st{current_device, {}});
    acquired();
  });
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const std::lock_guard lock(mutex);
  finish_quietly(stream);
  streams.erase(stream);
  delete stream;
  released();
  return cudaSuccess;
}

// A failed wait drops the stream's work, which may refer to host memory that is about to go.
cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const std::lock_guard lock(mutex);
  ++counters["waits"];
  const cudaError_t status = runtime_call("cudaStreamSynchronize", [&] { drain(stream); });
  if (status != cudaSuccess && streams.contains(stream)) stream->pending.clear();
  return status;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  return runtime_call("cudaMemGetInfo", [&] {
    *total = counters["capacity"];
    *free = counters["capacity"] - counters["used"];
  });
}

cudaError_t cudaGetDeviceCount(int* count) {
  if (fault("driver")) return cudaErrorInsufficientDriver;
  if (fault("fork")) return cudaErrorInitializationError;
  const std::lock_guard lock(mutex);
  *count = static_cast<int>(counters["devices"]);
  return cudaSuccess;
}

cudaError_t cudaGetDevice(int* device) {
  return runtime_call("cudaGetDevice", [&] { *device = current_device; });
}

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int) {
  return runtime_call("cudaDeviceGetAttribute", [&] {
    if (attribute == cudaDevAttrSingleToDoublePrecisionPerfRatio) {
      *value = fault("slow doubles") ? 64 : 2;
    } else {
      *value = attribute != cudaDevAttrComputeCapabilityMajor ? 0 : fault("volta") ? 7 : 9;
    }
  });
}

// It starts the device's context, which fails if another program has the device to itself.
cudaError_t cudaSetDevice(int device) {
  if (device == 0 && fault("first device taken")) return cudaErrorDevicesUnavailable;
  return runtime_call("cudaSetDevice", [&] {
    require(device >= 0 && device < counters["devices"], "there is no such device");
    current_device = device;
  });
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  return runtime_call("cudaGetDeviceProperties", [&] {
    std::strcpy(properties->name, "host stand-in");
    properties->multiProcessorCount = 132;
    properties->totalGlobalMem = counters["capacity"];
  });
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

const char* cudaGetErrorString(cudaError_t status) {
  return status == cudaErrorMemoryAllocation ? "out of memory" : "an error of the stand-in";
}
}
#pragma GCC visibility pop
