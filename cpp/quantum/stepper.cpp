#include "quantum/stepper.hpp"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <stdexcept>
#include <utility>

#include "support/tuning.hpp"

namespace rdmcore {
namespace {

// Term d of the Chebyshev series is about (reach / 2)^d / d!, as a Bessel function is.
constexpr double kLongestReach = 4;
Index chebyshev_terms(double reach) { return terms_needed(reach / 2) + 1; }

// A piece of every term stays in the first cache while it serves several steps.
constexpr Index kPiece = 128, kStepsPerReading = 6;

ComplexMatrix& allocated(std::optional<ComplexMatrix>& matrix, Index rows, Index columns) {
  return matrix ? *matrix : matrix.emplace(rows, columns);
}

}  // namespace

bool Hamiltonian::is_free(Index step) const {
  return std::ranges::all_of(coefficients_at(step), [](double value) { return value == 0; });
}

Stepper::Stepper(const Hamiltonian& hamiltonian, Index rows, const Kernels& kernels, Team& team)
    : hamiltonian_(hamiltonian),
      size_(hamiltonian.states),
      rows_(rows),
      multiplier_(kernels, team) {
  if (hamiltonian.propagators) return;
  for (Index a = 0; a < size_; ++a) {
    const double angle = hamiltonian.angles[a], half = std::sin(angle / 2);
    largest_angle_ = std::max(largest_angle_, std::abs(angle));
    free_increments_.emplace_back(-2 * half * half, -std::sin(angle));
  }
  for (Index q = 0; q < hamiltonian.generator_count; ++q) {
    Generator generator{ComplexMatrix(size_, size_), 0, true};
    const Complex* entry = hamiltonian.generators + q * size_ * size_;
    for (Index a = 0; a < size_; ++a) {
      double row_sum = 0;
      for (Index b = 0; b < size_; ++b, ++entry) {
        generator.transposed.set(a, b, std::conj(*entry));
        generator.is_real &= entry->imag() == 0;
        row_sum += entry->imag() == 0 ? std::abs(entry->real()) : std::abs(*entry);
      }
      generator.norm = std::max(generator.norm, row_sum);
    }
    generators_.push_back(std::move(generator));
  }
  if (hamiltonian.generator_count == 1 && hamiltonian.steps > 0) tabulate();
}

double Stepper::workspace(double size, double generators, int threads) {
  const double matrix = 16 * size * (size + kLine);
  const double series =
      std::min(chebyshev_terms(kLongestReach) * matrix, tuning::kLargestSeriesBytes);
  return (generators + Exponential::kMatrices + 4) * matrix + series +
         threads * Multiplier::kWorkspace;
}

Stepper::Bound Stepper::bound(std::span<const double> coefficients) const {
  Bound result{largest_angle_, true};
  for (std::size_t q = 0; q < coefficients.size(); ++q) {
    result.norm += std::abs(coefficients[q]) * generators_[q].norm;
    result.is_real &= coefficients[q] == 0 || generators_[q].is_real;
  }
  if (!std::isfinite(result.norm)) {
    throw std::overflow_error("the Hamiltonian times dt is not finite");
  }
  return result;
}

void Stepper::sum_generators(std::span<const double> coefficients) {
  allocated(exponent_, size_, size_).entries().clear();
  for (std::size_t q = 0; q < coefficients.size(); ++q) {
    if (coefficients[q] != 0) exponent_->add(generators_[q].transposed, coefficients[q]);
  }
}

void Stepper::compute_increment(std::span<const double> coefficients) {
  const auto [norm, is_real] = bound(coefficients);
  sum_generators(coefficients);
  for (Index a = 0; a < size_; ++a) {
    exponent_->set(a, a, (*exponent_)(a, a) + hamiltonian_.angles[a]);
  }
  if (!exponential_) exponential_.emplace(size_, multiplier_);
  exponential_->compute(*exponent_, is_real, norm, allocated(increment_, size_, size_));
  multiplier_.team.check();
}

// The unit of both costs is a pass over one real matrix. Short rows have a cost of their own.
double Stepper::cost_of_series(Bound bound) const {
  return TaylorAction::passes(rows_, bound.is_real, bound.norm) * (1 + 2.0 * kLine / size_);
}

double Stepper::cost_of_matrix(double products) const {
  return (products * size_ + 3.0 * rows_) / tuning::kRowsPerPass + 2 * products;
}

void Stepper::tabulate() {
  const std::span all(hamiltonian_.coefficients, hamiltonian_.steps);
  const auto [lowest, highest] = std::ranges::minmax(all);
  centre_ = (lowest + highest) / 2;
  radius_ = (highest - lowest) / 2;
  const double reach = radius_ * generators_[0].norm, strongest = std::abs(centre_) + radius_;
  if (!(reach > 0 && reach < kLongestReach)) return;
  const Index terms = chebyshev_terms(reach), length = 2 * size_ * padded(size_);
  const Bound largest = bound({&strongest, 1});
  const double fresh = cost_of_matrix(Exponential::products(largest.is_real, largest.norm));
  const double driven = static_cast<double>(std::ssize(all) - std::ranges::count(all, 0.0));
  const double tabulated = (terms + 1) * fresh + driven * (terms + cost_of_matrix(0));
  if (8.0 * terms * length > tuning::kLargestSeriesBytes ||
      tabulated > driven * std::min(fresh, cost_of_series(largest))) {
    return;
  }

  // The series is fitted to the change from the centre. Rounding in the larger, constant part would
  // otherwise enter every term.
  series_ = Buffer<double>(terms * length);
  compute_increment({&centre_, 1});
  Buffer<double> central(length);
  central.copy_from(increment_->entries());
  std::vector<double> transform(terms * terms);
  for (Index node = 0; node < terms; ++node) {
    const double angle = std::numbers::pi * (node + 0.5) / static_cast<double>(terms);
    const double coefficient = centre_ + radius_ * std::cos(angle);
    compute_increment({&coefficient, 1});
    const Buffer<double>& increment = increment_->entries();
    for (Index i = 0; i < length; ++i) series_[node * length + i] = increment[i] - central[i];
    for (Index d = 0; d < terms; ++d) {
      transform[d * terms + node] = (d == 0 ? 1 : 2) * std::cos(d * angle) / terms;
    }
  }
  multiplier_.team.for_each_run(ceil_div(length, kPiece), kPiece * terms, [&](Index piece, int) {
    const Index count = std::min(kPiece, length - piece * kPiece);
    double* start = series_.data() + piece * kPiece;
    Buffer<double> nodes(terms * count);
    for (Index d = 0; d < terms; ++d) std::copy_n(start + d * length, count, &nodes[d * count]);
    for (Index d = 0; d < terms; ++d) {
      multiplier_.kernels.combine(&transform[d * terms], terms, nodes.data(), count, count,
                                  start + d * length);
    }
  });
  for (Index i = 0; i < length; ++i) series_[i] += central[i];
  exponential_.reset();
  exponent_.reset();
  increment_.reset();
  terms_ = terms;
  weights_.assign(kStepsPerReading * terms, 1.0);
  increments_ = Buffer<double>(kStepsPerReading * length);
}

Planes Stepper::interpolated(Index step) {
  const Index pitch = padded(size_), length = 2 * size_ * pitch;
  if (step < first_interpolated_ || step >= first_interpolated_ + interpolated_) {
    first_interpolated_ = step;
    interpolated_ = std::min(kStepsPerReading, hamiltonian_.steps - step);
    for (Index i = 0; i < interpolated_; ++i) {
      double* weights = &weights_[i * terms_];
      const double x = weights[1] = (hamiltonian_.coefficients[step + i] - centre_) / radius_;
      for (Index d = 2; d < terms_; ++d) weights[d] = 2 * x * weights[d - 1] - weights[d - 2];
    }
    multiplier_.team.for_each_run(ceil_div(length, kPiece), kPiece * terms_, [&](Index piece, int) {
      const Index first = piece * kPiece, count = std::min(kPiece, length - first);
      for (Index i = 0; i < interpolated_; ++i) {
        multiplier_.kernels.combine(&weights_[i * terms_], terms_, &series_[first], length, count,
                                    &increments_[i * length + first]);
      }
    });
  }
  double* real = &increments_[(step - first_interpolated_) * length];
  return {real, real + length / 2, pitch};
}

void Stepper::rotate(const ComplexMatrix& states, ComplexMatrix& result) const {
  for (Index row = 0; row < rows_; ++row) {
    for (Index a = 0; a < size_; ++a) {
      result.set(row, a, states(row, a) + times(states(row, a), free_increments_[a]));
    }
  }
}

void Stepper::apply_series(std::span<const double> coefficients, const ComplexMatrix& states,
                           ComplexMatrix& result) {
  const auto [norm, is_real] = bound(coefficients);
  const auto acts = [](double coefficient) { return coefficient != 0; };
  SplitExponent exponent{hamiltonian_.angles, {}, 1, norm};
  if (std::ranges::count_if(coefficients, acts) == 1) {
    const auto only = std::ranges::find_if(coefficients, acts);
    exponent.coupling = generators_[only - coefficients.begin()].transposed.planes();
    exponent.weight = *only;
  } else {
    sum_generators(coefficients);
    exponent.coupling = exponent_->planes();
  }
  if (is_real) exponent.coupling = real_part(exponent.coupling);
  if (!action_) action_.emplace(rows_, size_, multiplier_.kernels, multiplier_.team);
  action_->apply(exponent, states, result);
}

void Stepper::advance(Index step, const ComplexMatrix& states, ComplexMatrix& result) {
  if (hamiltonian_.propagators) {
    return result.read(hamiltonian_.propagators + (step + 1) * size_ * size_);
  }
  if (hamiltonian_.is_free(step)) return rotate(states, result);
  const std::span coefficients = hamiltonian_.coefficients_at(step);
  if (terms_ == 0 && !std::ranges::equal(coefficients, increment_is_for_)) {
    const Bound now = bound(coefficients);
    if (cost_of_series(now) < cost_of_matrix(Exponential::products(now.is_real, now.norm))) {
      return apply_series(coefficients, states, result);
    }
    compute_increment(coefficients);
    increment_is_for_ = coefficients;
  }
  multiplier_.multiply({rows_, size_, states.pitch(), states.planes(),
                        terms_ > 0 ? interpolated(step) : increment_->planes(), states.planes(),
                        result.planes()});
}

void Stepper::advance(Index step, ComplexMatrix& states) {
  advance(step, states, allocated(spare_, rows_, size_));
  std::swap(states, *spare_);
}

void evolve(const Hamiltonian& hamiltonian, const Complex* initial, Index rows,
            std::span<const std::int64_t> times, Complex* states, const Kernels& kernels,
            Team& team) {
  Stepper stepper(hamiltonian, rows, kernels, team);
  ComplexMatrix current(rows, hamiltonian.states);
  current.read(initial);
  Index step = 0;
  for (const Index time : times) {
    for (; step < time; ++step) {
      stepper.advance(step, current);
      team.count_steps(1);
      if (step % 16 == 15) team.check();
    }
    current.write(states);
    states += rows * hamiltonian.states;
  }
}

}  // namespace rdmcore
