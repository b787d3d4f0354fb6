#include "queue.hpp"

#include <chrono>
#include <cstring>
#include <map>
#include <type_traits>

#include "tuning.hpp"

namespace rdmcore::cuda {

template <auto Destroy>
struct Releaser {
  // A failure here follows an error that has been raised already.
  void operator()(auto* resource) const { static_cast<void>(Destroy(resource)); }
};

template <class Handle, auto Destroy>
using Owned = std::unique_ptr<std::remove_pointer_t<Handle>, Releaser<Destroy>>;

template <class Owner, class Create>
void create(Owner& owner, const char* call, Create&& create) {
  typename Owner::pointer handle = nullptr;
  check(create(&handle), call);
  owner.reset(handle);
}

struct Handles {
  Handles() {
    create(stream, "cudaStreamCreateWithFlags", [](cudaStream_t* made) {
      return cudaStreamCreateWithFlags(made, cudaStreamNonBlocking);
    });
    create(blas, "cublasCreate", cublasCreate);
    check(cublasSetStream(blas.get(), stream.get()), "cublasSetStream");
    create(solver, "cusolverDnCreate", cusolverDnCreate);
    check(cusolverDnSetStream(solver.get(), stream.get()), "cusolverDnSetStream");
    create(options, "cusolverDnCreateParams", cusolverDnCreateParams);
  }

  Owned<cudaStream_t, cudaStreamDestroy> stream;
  Owned<cublasHandle_t, cublasDestroy> blas;
  Owned<cusolverDnHandle_t, cusolverDnDestroy> solver;
  Owned<cusolverDnParams_t, cusolverDnDestroyParams> options;
};

namespace {

struct Seat {
  std::timed_mutex turn;
  std::unique_ptr<Handles> handles;
};

// Never destroyed: at exit the driver may be gone already.
std::mutex seats_mutex;
std::map<int, Seat>& seats = *new std::map<int, Seat>;

Seat& seat(int device) {
  const std::lock_guard lock(seats_mutex);
  return seats[device];
}

}  // namespace

void release_handles() {
  const std::lock_guard lock(seats_mutex);
  for (auto& [device, place] : seats) {
    const std::unique_lock idle(place.turn, std::try_to_lock);
    if (idle) place.handles.reset();
  }
}

Queue::Queue(Team& team)
    : team_(team), device_(current_device()), turn_(seat(device_).turn, std::defer_lock) {
  while (!turn_.try_lock_for(std::chrono::milliseconds(20))) team.check();
  handles_ = std::move(seat(device_).handles);
  if (!handles_) handles_ = std::make_unique<Handles>();
}

// After a failure the handles are not trusted, and transfers may still be under way.
Queue::~Queue() {
  if (std::uncaught_exceptions() == exceptions_) {
    seat(device_).handles = std::move(handles_);
  } else {
    static_cast<void>(cudaDeviceSynchronize());
  }
}

Queue::operator cudaStream_t() const { return handles_->stream.get(); }
cublasHandle_t Queue::blas() const { return handles_->blas.get(); }
cusolverDnHandle_t Queue::solver() const { return handles_->solver.get(); }
cusolverDnParams_t Queue::solver_options() const { return handles_->options.get(); }

void Queue::upload_bytes(const void* source, std::size_t size, void* to) {
  if (size == 0) return;
  transfers_.push_back({std::make_unique_for_overwrite<char[]>(size), size, nullptr});
  const void* staged = std::memcpy(transfers_.back().bytes.get(), source, size);
  check(cudaMemcpyAsync(to, staged, size, cudaMemcpyHostToDevice, *this), "cudaMemcpyAsync");
}

void Queue::download_bytes(const void* from, std::size_t size, void* destination) {
  if (size == 0) return;
  transfers_.push_back({std::make_unique_for_overwrite<char[]>(size), size, destination});
  check(cudaMemcpyAsync(transfers_.back().bytes.get(), from, size, cudaMemcpyDeviceToHost, *this),
        "cudaMemcpyAsync");
}

void Queue::wait() {
  check(cudaStreamSynchronize(*this), "cudaStreamSynchronize");
  for (const Transfer& transfer : transfers_) {
    if (transfer.destination)
      std::memcpy(transfer.destination, transfer.bytes.get(), transfer.size);
  }
  transfers_.clear();
  flops_ = 0;
  team_.check();
}

void Queue::queued(double flops) {
  flops_ += flops;
  if (flops_ >= tuning::kFlopsBetweenWaits) wait();
}

void Arena::allocate() {
  if (const Index usable = usable_bytes(); bytes_ > usable) {
    throw OutOfMemory("one window needs " + std::to_string((bytes_ >> 20) + 1) + " MiB more, and " +
                      std::to_string(usable >> 20) + " MiB can be had");
  }
  void* memory = nullptr;
  check(cudaMalloc(&memory, bytes_), "cudaMalloc");
  memory_ = memory;
  for (const auto& place : placements_) place(static_cast<char*>(memory));
}

// Work that uses the memory may still be queued, and cudaFree is not promised to wait for it.
Arena::~Arena() {
  if (memory_ == nullptr) return;
  static_cast<void>(cudaDeviceSynchronize());
  static_cast<void>(cudaFree(memory_));
}

}  // namespace rdmcore::cuda
