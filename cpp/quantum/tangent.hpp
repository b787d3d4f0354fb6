// The pure scheme as a linear one: coordinates around a state, and data relative to that state.
// All of it is inline, for the CPU and CUDA back ends alike.
#pragma once

#include <algorithm>
#include <cmath>
#include <span>
#include <vector>

#include "quantum/complex_matrix.hpp"
#include "support/quad.hpp"
#include "window/segment.hpp"

namespace rdmcore {

// The 2n − 2 directions in which a unit vector a can move, apart from its phase. The reflector
// H = 1 − w w† / (1 + |a₀|), with w = a + (a₀ / |a₀|) e₀, takes a to a multiple of e₀. The
// coordinates of v are the real and imaginary parts of (Hv)₁ … (Hv)ₙ₋₁, interleaved.
class Tangent {
 public:
  // The anchor is `state`, normalised.
  explicit Tangent(std::span<const Complex> state) : anchor_(state.begin(), state.end()) {
    double squares = 0;
    for (const Complex entry : anchor_) squares += std::norm(entry);
    for (Complex& entry : anchor_) entry /= std::sqrt(squares);
    phase_ = std::polar(1.0, std::arg(anchor_[0]));
    weight_ = 1 / (1 + std::abs(anchor_[0]));
  }

  std::span<const Complex> anchor() const { return anchor_; }
  Index size() const { return std::ssize(anchor_); }
  Complex phase() const { return phase_; }   // a₀ / |a₀|, or 1.
  double weight() const { return weight_; }  // 1 / (1 + |a₀|)

  // For image(j) = (Oa)ⱼ with a Hermitian O, writes the gradient of a†Oa and returns its value.
  template <class Image>
  double gradient(Image image, double* coordinates) const {
    Complex value = 0;
    for (Index j = 0; j < size(); ++j) value += times(std::conj(anchor_[j]), image(j));
    const Complex overlap = weight_ * (value + times(std::conj(phase_), image(0)));
    for (Index j = 1; j < size(); ++j) {
      const Complex reflected = image(j) - times(anchor_[j], overlap);
      *coordinates++ = 2 * reflected.real();
      *coordinates++ = 2 * reflected.imag();
    }
    return value.real();
  }

  // Writes the anchor plus the step with these coordinates.
  void displace(const double* coordinates, Complex* state) const {
    Complex overlap = 0;
    for (Index j = 1; j < size(); ++j, coordinates += 2) {
      state[j] = {coordinates[0], coordinates[1]};
      overlap += weight_ * times(std::conj(anchor_[j]), state[j]);
    }
    state[0] = anchor_[0] - times(anchor_[0] + phase_, overlap);
    for (Index j = 1; j < size(); ++j) {
      state[j] = anchor_[j] + (state[j] - times(anchor_[j], overlap));
    }
  }

 private:
  std::vector<Complex> anchor_;
  Complex phase_;
  double weight_;
};

// Time t belongs to the anchor t modulo their number.
class Anchors {
 public:
  Anchors(const Complex* states, Index count, Index size) {
    for (Index i = 0; i < count; ++i) tangents_.emplace_back(std::span(states + i * size, size));
  }

  Index count() const { return std::ssize(tangents_); }
  const Tangent& at(Index time) const { return tangents_[time % count()]; }

  // Turns each window's step, (windows, 2n − 2), into its state, (windows, n).
  void displace(const double* steps, Index windows, Complex* states) const {
    const Index n = tangents_[0].size();
    for (Index w = 0; w < windows; ++w) at(w).displace(steps + w * (2 * n - 2), states + w * n);
  }

 private:
  std::vector<Tangent> tangents_;
};

// The caller's values are y itself and perturbations of it. The solver's are y less its value at
// the anchor, and the probes' perturbations plus their images J·probe.
class Offsets {
 public:
  explicit Offsets(const Segment& segment)
      : segment_(segment),
        given_(segment.values, segment.values_at(segment.layout.span())),
        offsets_(segment.windows() * segment.observables) {}

  // Call once for each time, before the first fit that needs it. Times may come from any thread.
  void subtract(Index time, const double* at_anchor, const Quad* probe_images) {
    const Index window = time - segment_.layout.span();
    for (Index m = 0; m < segment_.observables; ++m) {
      Quad offset = -1 * probe_images[m];
      offset.column[kData] = at_anchor[m];
      if (window < 0) {
        segment_.values_at(time)[m] -= offset;
      } else {
        offsets_[window * segment_.observables + m] = offset;
      }
    }
  }

  void restore() const {
    Quad* predicted = std::ranges::copy(given_, segment_.values).out;
    for (Index i = 0; i < offsets_.size(); ++i) predicted[i] += offsets_[i];
  }

 private:
  const Segment& segment_;
  const std::vector<Quad> given_;
  Buffer<Quad> offsets_;
};

}  // namespace rdmcore
