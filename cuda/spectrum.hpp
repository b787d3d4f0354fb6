// The CPU's estimate of a window's condition number, for a batch of windows at once.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "kernels/windows.hpp"
#include "queue.hpp"
#include "window/start_vectors.hpp"

namespace rdmcore::cuda {

struct Spectrum {
  Index rank;
  double condition;
};

// Whether an estimated condition number shows that r_tol cuts nothing. A NaN does not.
inline bool cuts_nothing(double condition, double r_tol) {
  return condition * kEstimateMargin * r_tol < 1;
}

// The host's Quads, as a column-major matrix (size, kColumns).
inline void upload_vector(Queue& queue, const Quad* vector, Index size, Reals to) {
  std::vector<double> columns(kColumns * size);
  for (Index i = 0; i < size; ++i) {
    for (int c = 0; c < kColumns; ++c) columns[c * size + i] = vector[i].column[c];
  }
  queue.upload(columns.data(), std::ssize(columns), to);
}

inline void upload_start_vectors(Queue& queue, Index size, Reals to) {
  std::vector<Quad> vectors(size);
  fill_start_vectors(vectors.data(), size);
  upload_vector(queue, vectors.data(), size, to);
}

// Squared norms that the power method measures, for a window's triangle T and start vectors s.
class Norms {
 public:
  enum Kind {
    kLargeBefore,  // Tᵀ T s
    kLargeAfter,   // T Tᵀ T s
    kSmallBefore,  // T⁻¹ T⁻ᵀ s
    kSmallAfter,   // T⁻ᵀ T⁻¹ T⁻ᵀ s
    kInverseGram,  // G⁻¹ s, for whitened windows
    kKinds
  };

  Norms(Arena& arena, Index unknowns, Index capacity)
      : unknowns_(unknowns), capacity_(capacity), host_(kKinds * capacity) {
    arena.reserve(device_, kKinds * capacity);
  }

  void measure(Queue& queue, Kind kind, Strided left, Strided right, Index count) const {
    column_products(queue, left, right, unknowns_, count, device_.from(kind * capacity_));
  }
  void measure(Queue& queue, Kind kind, Strided vectors, Index count) const {
    measure(queue, kind, vectors, vectors, count);
  }

  // The rest may be called after the next wait.
  void download(Queue& queue) { queue.download(device_, device_.size, host_.data()); }

  const Quad& of(Kind kind, Index index) const { return host_[kind * capacity_ + index]; }
  double condition(Index i) const {
    const double estimate = std::sqrt(largest_ratio(of(kLargeAfter, i), of(kLargeBefore, i)) *
                                      largest_ratio(of(kSmallAfter, i), of(kSmallBefore, i)));
    return estimate < 1 ? 1 : estimate;
  }

 private:
  const Index unknowns_, capacity_;
  Quads device_;
  std::vector<Quad> host_;
};

}  // namespace rdmcore::cuda
