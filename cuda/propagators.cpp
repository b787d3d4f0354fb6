#include "propagators.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "tuning.hpp"

namespace rdmcore::cuda {

Propagators::Propagators(Queue& queue, const Hamiltonian& h, Index most_at_once,
                         const Kernels& kernels)
    : queue_(queue),
      hamiltonian_(h),
      states_(h.states),
      size_(2 * states_ * states_),
      capacity_(std::clamp<Index>(2 * tuning::kPropagatorEntries / size_, 1, most_at_once)) {
  arena_.reserve(chunk_, capacity_ * size_);
  if (h.propagators != nullptr || states_ < tuning::kStatesWorthDevice) {
    arena_.allocate();
    stepper_.emplace(h, states_, kernels, queue.team());
    current_ = ComplexMatrix::identity(states_);
    return;
  }

  steps_.states = states_;
  steps_.generator_count = h.generator_count;
  arena_.reserve(steps_.angles, states_);
  arena_.reserve(steps_.generators, h.generator_count * size_);
  arena_.reserve(steps_.coefficients, h.steps * h.generator_count);
  arena_.reserve(latest_, size_);
  arena_.reserve(increments_, capacity_ * size_);
  arena_.reserve(spare_, capacity_ * size_);
  arena_.allocate();
  queue.upload(h.angles, states_, steps_.angles);
  queue.upload(reinterpret_cast<const double*>(h.generators), steps_.generators.size,
               steps_.generators);
  queue.upload(h.coefficients, steps_.coefficients.size, steps_.coefficients);

  generator_norms_.resize(h.generator_count);
  for (Index row = 0; row < h.generator_count * states_; ++row) {
    double sum = 0;
    for (Index b = 0; b < states_; ++b) sum += std::abs(h.generators[row * states_ + b]);
    generator_norms_[row / states_] = std::max(generator_norms_[row / states_], sum);
  }
}

Propagators::Chunk Propagators::next(Index wanted) {
  if (taken_ == held_) {
    held_ = stepper_ ? step_on_host() : step_on_device();
    made_ += held_;
    taken_ = 0;
  }
  const Chunk chunk{chunk_.from(taken_ * size_), std::min(wanted, held_ - taken_)};
  taken_ += chunk.count;
  return chunk;
}

// The host holds Uᵀ by rows, which is U by columns.
Index Propagators::step_on_host() {
  const Index count = std::min(capacity_, hamiltonian_.steps + 1 - made_);
  std::vector<Complex> matrices(count * states_ * states_);
  for (Index i = 0; i < count; ++i) {
    if (made_ + i > 0) stepper_->advance(made_ + i - 1, *current_);
    current_->write(matrices.data() + i * states_ * states_);
  }
  queue_.upload(reinterpret_cast<const double*>(matrices.data()), count * size_, chunk_);
  return count;
}

Index Propagators::step_on_device() {
  if (made_ == 0) {
    fill(queue_, {chunk_, 0}, size_, 1, 0);
    fill(queue_, {chunk_, 2 * (states_ + 1)}, 1, states_, 1);
    return 1;
  }
  const Index first = made_ - 1, count = std::min(capacity_, hamiltonian_.steps - first);
  const Index terms = hamiltonian_.generator_count;
  const double* coefficients = hamiltonian_.coefficients + first * terms;
  copy(queue_, {chunk_.from((held_ - 1) * size_), 0}, {latest_, 0}, size_, 1);
  if (std::all_of(coefficients, coefficients + count * terms, [](double c) { return c == 0; })) {
    rotate_propagator(queue_, steps_, latest_, count, chunk_);
    return count;
  }
  exponentiate(first, count);
  accumulate(count);
  for (const Reals copies : {spare_, chunk_})
    copy(queue_, {latest_, 0}, {copies, size_}, size_, count);
  multiply_all(increments_, spare_, chunk_, count, 1, 1);
  return count;
}

// A bound on the norm of H dt.
double Propagators::largest_norm(Index first, Index count) const {
  const Hamiltonian& h = hamiltonian_;
  double free = 0, driven = 0;
  for (Index a = 0; a < states_; ++a) free = std::max(free, std::abs(h.angles[a]));
  for (Index step = first; step < first + count; ++step) {
    double sum = 0;
    for (Index q = 0; q < h.generator_count; ++q) {
      sum += std::abs(h.coefficients[step * h.generator_count + q]) * generator_norms_[q];
    }
    if (!std::isfinite(sum)) throw std::overflow_error("the Hamiltonian times dt is not finite");
    driven = std::max(driven, sum);
  }
  return free + driven;
}

void Propagators::multiply_all(Reals left, Reals right, Reals result, Index count, double scale,
                               double keep) {
  const Index n = states_;
  multiply_complex(queue_, {kPlain, kPlain, n, n, n, count, scale, keep}, {left, n, n * n},
                   {right, n, n * n}, {result, n, n * n});
}

// The increments S = exp(A) − 1, whose rounding shrinks with dt, by Horner's rule and squaring.
void Propagators::exponentiate(Index first, Index count) {
  const double norm = largest_norm(first, count);
  const int squarings = norm > 0.5 ? std::ilogb(norm) + 2 : 0;
  const double scale = std::ldexp(1.0, -squarings);
  int order = 1;
  for (double next = norm * scale / 2; next > 1e-18; next *= norm * scale / (order + 1)) ++order;

  const Reals exponents = chunk_;
  set_exponents(queue_, steps_, first, count, scale, exponents);
  fill(queue_, {increments_, 0}, count * size_, 1, 0);
  const auto update = [&](Reals factor, double product_scale, double factor_scale) {
    copy(queue_, {factor, 0}, {spare_, 0}, count * size_, 1);
    multiply_all(increments_, factor, spare_, count, product_scale, factor_scale);
    std::swap(increments_, spare_);
  };
  for (; order > 0; --order) update(exponents, 1.0 / order, 1.0 / order);
  for (int i = 0; i < squarings; ++i) update(increments_, 1, 2);
}

// Each increment becomes that of all the steps up to its own: (1 + S)(1 + T) − 1 = S + T + S T.
void Propagators::accumulate(Index count) {
  for (Index reach = 1; reach < count; reach *= 2) {
    const Reals later = increments_.from(reach * size_), sums = spare_.from(reach * size_);
    copy(queue_, {increments_, 0}, {spare_, 0}, count * size_, 1);
    copy(queue_, {increments_, 0}, {sums, 0}, (count - reach) * size_, 1, 1);
    multiply_all(later, increments_, sums, count - reach, 1, 1);
    std::swap(increments_, spare_);
  }
}

}  // namespace rdmcore::cuda
