#include "support/lapack.hpp"

#include <pthread.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdint>
#include <limits>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

#include "support/buffer.hpp"

namespace rdmcore::lapack {
namespace {

Routines installed;

// OpenBLAS has a fixed pool of buffers, and crashes when a few hundred threads are inside it.
class Admission {
 public:
  Admission() {
    while (inside_.fetch_add(1) >= kMostCallers) {
      --inside_;
      std::this_thread::sleep_for(std::chrono::microseconds(200));
    }
  }
  Admission(const Admission&) = delete;
  ~Admission() { --inside_; }

  static void forget_callers() { inside_ = 0; }

 private:
  static constexpr int kMostCallers = 32;
  static inline std::atomic<int> inside_{0};
};

template <class Int>
Int narrow(double value) {
  if (value >= static_cast<double>(std::numeric_limits<Int>::max())) {
    throw std::length_error("the window's matrix is too large for this LAPACK's integers");
  }
  return static_cast<Int>(value);
}

template <class Int>
Int narrow(Index value) {
  return narrow<Int>(static_cast<double>(value));
}

// LAPACK reads our rows as columns, so the vectors wanted are the left ones of a tall matrix.
template <class Int>
void singular_vectors(const double* matrix, Index rows, Index columns, Index pitch, double* values,
                      double* vectors) {
  using Gesdd = void(const char*, Int*, Int*, double*, Int*, double*, double*, Int*, double*, Int*,
                     double*, Int*, Int*, Int*);
  using Gesvd = void(const char*, const char*, Int*, Int*, double*, Int*, double*, double*, Int*,
                     double*, Int*, double*, Int*, Int*);
  Int m = narrow<Int>(columns), n = narrow<Int>(rows), ld = narrow<Int>(pitch), info = 0;
  narrow<Int>(5 * rows * rows + 8 * rows + columns * rows);  // The query itself would overflow.
  std::vector<double> scratch(matrix, matrix + rows * pitch), other_side(rows * rows);
  std::vector<Int> integers(8 * rows);

  const auto with_workspace = [&](auto&& routine) {
    double wanted = 0;
    Int length = -1;
    routine(&wanted, &length);
    length = narrow<Int>(wanted);
    std::vector<double> work(length);
    routine(work.data(), &length);
  };
  with_workspace([&](double* work, Int* length) {
    reinterpret_cast<Gesdd*>(installed.dgesdd)("S", &m, &n, scratch.data(), &ld, values, vectors,
                                               &ld, other_side.data(), &n, work, length,
                                               integers.data(), &info);
  });
  if (info == 0) return;

  // Divide and conquer can fail to converge on graded matrices, where QR iteration succeeds.
  std::copy_n(matrix, rows * pitch, scratch.begin());
  with_workspace([&](double* work, Int* length) {
    reinterpret_cast<Gesvd*>(installed.dgesvd)("S", "N", &m, &n, scratch.data(), &ld, values,
                                               vectors, &ld, other_side.data(), &n, work, length,
                                               &info);
  });
  if (info != 0) {
    throw std::runtime_error(
        "the SVD of a window did not converge (dgesvd, info = " + std::to_string(info) + ")");
  }
}

// Calls work(Int{}) with this LAPACK's type of integer.
template <class Work>
auto admitted(Work work) {
  const Admission admission;
  return installed.wide_integers ? work(std::int64_t{}) : work(std::int32_t{});
}

}  // namespace

void install(const Routines& routines) {
  installed = routines;
  pthread_atfork(nullptr, nullptr, Admission::forget_callers);
}

void right_singular_vectors(const double* matrix, Index rows, Index columns, Index pitch,
                            double* values, double* vectors) {
  admitted([&]<class Int>(Int) {
    singular_vectors<Int>(matrix, rows, columns, pitch, values, vectors);
  });
}

// The right vectors of a lower bidiagonal matrix are the left ones of its transpose.
bool bidiagonal_vectors(double* diagonal, double* below, Index size, double* vectors, Index pitch) {
  return admitted([&]<class Int>(Int info) {
    using Bdsdc = void(const char*, const char*, Int*, double*, double*, double*, Int*, double*,
                       Int*, double*, Int*, double*, Int*, Int*);
    Int n = narrow<Int>(size), ld = narrow<Int>(pitch);
    Buffer<double> other_side(size * size), work(narrow<Int>(3 * size * size + 4 * size));
    std::vector<Int> integers(8 * size);
    reinterpret_cast<Bdsdc*>(installed.dbdsdc)("U", "I", &n, diagonal, below, vectors, &ld,
                                               other_side.data(), &n, nullptr, nullptr, work.data(),
                                               integers.data(), &info);
    return info == 0;
  });
}

Reflectors::Reflectors(const double* rows, const double* scales, Index count, Index columns,
                       Index pitch)
    : rows_(rows),
      count_(count),
      columns_(columns),
      pitch_(pitch),
      block_(std::min<Index>(count, count < 256 ? 16 : 32)),
      triangles_(block_ * count) {
  admitted([&]<class Int>(Int) {
    using Larft = void(const char*, const char*, Int*, Int*, const double*, Int*, const double*,
                       double*, Int*);
    Int ld = narrow<Int>(pitch), block = narrow<Int>(block_);
    for (Index k = 0; k < count; k += block_) {
      Int length = narrow<Int>(columns - k), width = narrow<Int>(std::min(block_, count - k));
      reinterpret_cast<Larft*>(installed.dlarft)("F", "C", &length, &width, rows + k * pitch + k,
                                                 &ld, scales + k, &triangles_[k * block_], &block);
    }
  });
}

void Reflectors::apply(double* vectors, Index count) const {
  std::vector<double> work(count * block_);
  admitted([&]<class Int>(Int info) {
    using Gemqrt = void(const char*, const char*, Int*, Int*, Int*, Int*, const double*, Int*,
                        const double*, Int*, double*, Int*, double*, Int*);
    Int m = narrow<Int>(columns_), n = narrow<Int>(count), k = narrow<Int>(count_);
    Int block = narrow<Int>(block_), ld = narrow<Int>(pitch_);
    reinterpret_cast<Gemqrt*>(installed.dgemqrt)("L", "N", &m, &n, &k, &block, rows_, &ld,
                                                 triangles_.data(), &block, vectors, &ld,
                                                 work.data(), &info);
  });
}

bool invert_upper(double* matrix, Index size, Index pitch) {
  return admitted([&]<class Int>(Int info) {
    using Trtri = void(const char*, const char*, Int*, double*, Int*, Int*);
    Int n = narrow<Int>(size), ld = narrow<Int>(pitch);
    reinterpret_cast<Trtri*>(installed.dtrtri)("L", "N", &n, matrix, &ld, &info);
    return info == 0;
  });
}

}  // namespace rdmcore::lapack
