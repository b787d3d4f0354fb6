// Zeroed storage that starts on a cache line.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <memory>
#include <new>
#include <type_traits>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "support/types.hpp"

namespace rdmcore {

constexpr Index ceil_div(Index count, Index size) { return (count + size - 1) / size; }
constexpr Index padded(Index count) { return ceil_div(count, kLine) * kLine; }

// Where part `index` of `parts` starts, if `size` is cut at multiples of `unit`.
constexpr Index cut(Index size, Index unit, Index index, Index parts) {
  return std::min(size, ceil_div(size, unit) * index / parts * unit);
}

// Asks for entries that other work will soon use. The processor foresees long runs by itself.
inline void prefetch(const double* entries, Index count) {
  constexpr Index kLongRun = 8192;
  if (count > kLongRun) return;
  for (Index i = 0; i < count; i += kLine) __builtin_prefetch(entries + i, 0, 2);
}

template <class T>
class Buffer {
  static_assert(std::is_trivially_copyable_v<T>);

 public:
  Buffer() = default;

  // calloc maps large blocks lazily, so each page is first touched by the thread that fills it.
  explicit Buffer(Index size) : size_(size) {
    if (static_cast<std::size_t>(size) > PTRDIFF_MAX / sizeof(T)) throw std::bad_alloc();
    const std::size_t bytes = static_cast<std::size_t>(size) * sizeof(T);
    const std::size_t alignment = bytes >= kHugePage ? kHugePage : kLine * sizeof(double);
    std::size_t room = bytes + alignment;
    storage_.reset(std::calloc(room, 1));
    void* start = storage_.get();
    if (start == nullptr) throw std::bad_alloc();
    data_ = static_cast<T*>(std::align(alignment, bytes, start, room));
#if defined(MADV_HUGEPAGE)
    if (alignment == kHugePage) madvise(data_, bytes, MADV_HUGEPAGE);  // A hint: failure is fine.
#endif
  }

  Index size() const { return size_; }
  T* data() { return data_; }
  const T* data() const { return data_; }
  T& operator[](Index i) { return data_[i]; }
  const T& operator[](Index i) const { return data_[i]; }

  void clear() { std::memset(data_, 0, static_cast<std::size_t>(size_) * sizeof(T)); }
  void copy_from(const Buffer& other) {
    std::memcpy(data_, other.data_, static_cast<std::size_t>(size_) * sizeof(T));
  }

 private:
  static constexpr std::size_t kHugePage = std::size_t{2} << 20;
  struct Free {
    void operator()(void* pointer) const { std::free(pointer); }
  };

  std::unique_ptr<void, Free> storage_;
  T* data_ = nullptr;
  Index size_ = 0;
};

}  // namespace rdmcore
