// One segment's use of a device: its stream, its library handles, its transfers and its memory.
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "device.hpp"
#include "support/team.hpp"

namespace rdmcore::cuda {

struct Handles;

// A segment sizes itself to the free memory, so those of concurrent runs take turns on a device.
class Queue {
 public:
  explicit Queue(Team& team);
  Queue(const Queue&) = delete;
  ~Queue();

  Team& team() const { return team_; }
  operator cudaStream_t() const;
  cublasHandle_t blas() const;
  cusolverDnHandle_t solver() const;
  cusolverDnParams_t solver_options() const;

  // Neither waits. The source may change at once, and the destination is filled by the next wait.
  template <class T>
  void upload(const T* source, Index count, View<T> to) {
    upload_bytes(source, count * sizeof(T), to.data);
  }
  template <class T>
  void download(View<T> from, Index count, T* destination) {
    download_bytes(from.data, count * sizeof(T), destination);
  }

  void wait();
  // Counts work that has been queued, and waits before so much piles up that Ctrl-C would lag.
  void queued(double flops);

 private:
  struct Transfer {
    std::unique_ptr<char[]> bytes;
    std::size_t size;
    void* destination;  // On the host, or null for an upload.
  };

  void upload_bytes(const void* source, std::size_t size, void* to);
  void download_bytes(const void* from, std::size_t size, void* destination);

  Team& team_;
  const int device_, exceptions_ = std::uncaught_exceptions();
  std::unique_lock<std::timed_mutex> turn_;
  std::unique_ptr<Handles> handles_;
  std::vector<Transfer> transfers_;
  double flops_ = 0;
};

// Library handles take milliseconds to make, so each device keeps its own. This destroys them.
void release_handles();

// One allocation, which several arrays share.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena();

  // The view is valid once `allocate` has been called.
  template <class T>
  void reserve(View<T>& view, Index size) {
    constexpr Index kAlignment = 256;
    placements_.push_back([&view, size, offset = bytes_](char* memory) {
      view = {reinterpret_cast<T*>(memory + offset), size};
    });
    bytes_ += (size * Index{sizeof(T)} / kAlignment + 1) * kAlignment;
  }

  // Throws OutOfMemory.
  void allocate();

 private:
  std::vector<std::function<void(char*)>> placements_;
  Index bytes_ = 0;
  void* memory_ = nullptr;
};

}  // namespace rdmcore::cuda
