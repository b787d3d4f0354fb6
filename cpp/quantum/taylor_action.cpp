#include "quantum/taylor_action.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "quantum/exponential.hpp"
#include "support/quad.hpp"
#include "support/tuning.hpp"

namespace rdmcore {
namespace {

Quad times_minus_i(const Quad& x) {
  return {{x.column[1], -x.column[0], x.column[3], -x.column[2]}};
}

double parts_of(double norm) { return std::max(1.0, std::ceil(norm)); }

}  // namespace

TaylorAction::TaylorAction(Index rows, Index size, const Kernels& kernels, Team& team)
    : size_(size),
      pitch_(padded(size)),
      pairs_(ceil_div(rows, 2)),
      kernels_(kernels),
      team_(team),
      start_(pairs_ * pitch_),
      sum_(pairs_ * pitch_),
      next_(pairs_ * pitch_),
      imaginary_(pitch_) {}

double TaylorAction::passes(Index rows, bool is_real, double norm) {
  const double parts = parts_of(norm);
  return parts * terms_needed(norm / parts) * ceil_div(rows, 2) * (is_real ? 1 : 2);
}

// next ← start − i·scale·W·sum, for the amplitudes `first` … `last` − 1.
void TaylorAction::horner_step(const SplitExponent& exponent, double scale, Index first,
                               Index last) {
  const Planes& coupling = exponent.coupling;
  for (Index at = 0; at < pairs_ * pitch_; at += pitch_) {
    const Quad *start = start_.data() + at, *sum = sum_.data() + at;
    Quad* next = next_.data() + at;
    kernels_.multiply(coupling.real + first * pitch_, last - first, pitch_, pitch_, sum,
                      next + first);
    if (coupling.imag != nullptr) {
      kernels_.multiply(coupling.imag + first * pitch_, last - first, pitch_, pitch_, sum,
                        imaginary_.data() + first);
      for (Index a = first; a < last; ++a) next[a] += times_minus_i(imaginary_[a]);
    }
    for (Index a = first; a < last; ++a) {
      next[a] =
          start[a] + scale * times_minus_i(exponent.angles[a] * sum[a] + exponent.weight * next[a]);
    }
  }
}

void TaylorAction::apply(const SplitExponent& exponent, const ComplexMatrix& states,
                         ComplexMatrix& result) {
  const auto amplitude = [&](Index row, Index a) {
    return start_[row / 2 * pitch_ + a].column + row % 2 * 2;
  };
  for (Index row = 0; row < states.rows(); ++row) {
    for (Index a = 0; a < size_; ++a) {
      amplitude(row, a)[0] = states(row, a).real();
      amplitude(row, a)[1] = states(row, a).imag();
    }
  }
  // One band a thread, which then mostly finds its rows in its own cache.
  const Index bands =
      std::clamp<Index>(pairs_ * size_ * pitch_ / tuning::kEntriesPerTask, 1, team_.size());
  const double parts = parts_of(exponent.norm);
  double scale = 0;
  const Team::Task step_band = [&](Index band, int) {
    horner_step(exponent, scale, size_ * band / bands, size_ * (band + 1) / bands);
  };
  for (Index part = 0; part < parts; ++part) {
    sum_.copy_from(start_);
    for (Index order = terms_needed(exponent.norm / parts); order > 0; --order) {
      scale = 1 / (parts * order);
      if (bands == 1) {
        step_band(0, 0);
      } else {
        team_.for_each(bands, step_band);
      }
      std::swap(sum_, next_);
    }
    std::swap(start_, sum_);
    team_.check();
  }
  for (Index row = 0; row < states.rows(); ++row) {
    for (Index a = 0; a < size_; ++a) {
      result.set(row, a, {amplitude(row, a)[0], amplitude(row, a)[1]});
    }
  }
}

}  // namespace rdmcore
