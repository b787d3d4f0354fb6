#include "quantum/exponential.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

namespace rdmcore {
namespace {

int squarings_needed(double norm) { return norm > 1 ? std::ilogb(norm) + 1 : 0; }

Index degree_in_the_square(double norm) {
  return std::max<Index>(terms_needed(std::ldexp(norm, -squarings_needed(norm))) / 2, 1);
}

}  // namespace

Index terms_needed(double x) {
  Index terms = 1;
  for (double term = x; term > 1e-18 * x; term *= x / static_cast<double>(terms)) ++terms;
  return terms;
}

Exponential::Exponential(Index size, Multiplier& multiplier)
    : size_(size),
      pitch_(padded(size)),
      plane_(size * pitch_),
      multiplier_(multiplier),
      powers_(kPowers * 2 * plane_),
      cosine_(2 * plane_),
      sine_(2 * plane_),
      group_(2 * plane_),
      spare_(2 * plane_) {}

double Exponential::products(bool is_real, double norm) {
  const Index degree = degree_in_the_square(norm);
  const Index series = std::min<Index>(degree, kPowers) + 2 * ceil_div(degree, kPowers) - 1;
  return (is_real ? 1.0 : 3.0) * series + 3.0 * squarings_needed(norm);
}

Planes Exponential::planes(const double* entries) const {
  double* real = const_cast<double*>(entries);
  return {real, is_real_ || real == nullptr ? nullptr : real + plane_, pitch_};
}

void Exponential::multiply(const double* left, const double* right, const double* addend,
                           double* result) {
  multiplier_.multiply(
      {size_, size_, pitch_, planes(left), planes(right), planes(addend), planes(result)});
}

// sum ← Σ (−W²)^k / (2k + offset)! for k from 1 to `degree`, by Horner's rule in the last power.
void Exponential::sum_series(Index degree, int offset, Buffer<double>& sum) {
  double weights[16];
  double weight = 1;
  for (Index k = 1; k <= degree; ++k) {
    weights[k - 1] = weight /= -static_cast<double>((2 * k + offset - 1) * (2 * k + offset));
  }
  const Index length = is_real_ ? plane_ : 2 * plane_;
  Index first = (degree - 1) / kPowers * kPowers;
  multiplier_.combine(weights + first, degree - first, powers_.data(), 2 * plane_, length,
                      sum.data());
  while ((first -= kPowers) >= 0) {
    multiplier_.combine(weights + first, kPowers, powers_.data(), 2 * plane_, length,
                        group_.data());
    multiply(sum.data(), powers_.data() + (kPowers - 1) * 2 * plane_, group_.data(), spare_.data());
    std::swap(sum, spare_);
  }
}

void Exponential::compute(ComplexMatrix& exponent, bool is_real, double norm,
                          ComplexMatrix& increment) {
  const int squarings = squarings_needed(norm);
  const Index degree = degree_in_the_square(norm);
  if (squarings > 0) exponent.scale(std::ldexp(1.0, -squarings));
  is_real_ = is_real;

  const double* w = exponent.entries().data();
  double* square = powers_.data();
  multiply(w, w, nullptr, square);
  for (Index k = 1; k < std::min<Index>(degree, kPowers); ++k) {
    multiply(square + (k - 1) * 2 * plane_, square, nullptr, square + k * 2 * plane_);
  }
  sum_series(degree, 0, cosine_);
  sum_series(degree, 1, sine_);
  multiply(sine_.data(), w, w, spare_.data());

  const double *cosine = cosine_.data(), *sine = spare_.data();
  double* result = increment.entries().data();
  for (Index i = 0; i < plane_; ++i) {
    result[i] = is_real ? cosine[i] : cosine[i] + sine[plane_ + i];
    result[plane_ + i] = is_real ? -sine[i] : cosine[plane_ + i] - sine[i];
  }
  is_real_ = false;
  for (int i = 0; i < squarings; ++i) {
    multiply(result, result, nullptr, spare_.data());
    for (Index j = 0; j < 2 * plane_; ++j) result[j] = 2 * result[j] + spare_[j];
  }
}

}  // namespace rdmcore
