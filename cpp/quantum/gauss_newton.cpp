#include "quantum/gauss_newton.hpp"

#include <algorithm>
#include <cmath>

#include "window/start_vectors.hpp"

namespace rdmcore {
namespace {

// A shorter step leaves a second-order term below rounding, so the Jacobians are kept.
constexpr double kLinearStep = 1e-9;
// Gauss-Newton converges only while step × condition is small. Past that, a step of rounding's
// making would feed on its own second-order term, so a short one also stays linear.
constexpr double kConvergentStep = 0.03, kLongestLinearStep = 1e-5;
constexpr double kLongestStep = 0.3;
constexpr int kMaxIterations = 12;
constexpr double kRounding = 4e-16;

}  // namespace

PureLane::PureLane(const Geometry& geometry, const Segment& segment, const Tangent& guess,
                   Index index, Team& team)
    : tangent(guess),
      fit(geometry, segment.layout.blocks, team),
      cache(segment.layout.blocks + 2),
      generator(static_cast<unsigned>(index) + 1) {
  for (Entry& entry : cache) {
    entry.jacobian = Buffer<double>(segment.observables * geometry.pitch);
    entry.values = Buffer<double>(segment.observables);
  }
}

GaussNewton::GaussNewton(const Geometry& geometry, const Segment& segment,
                         const Operators& operators, const std::vector<Propagator>& propagators,
                         Jacobians& jacobians, Team& team)
    : geometry_(geometry),
      segment_(segment),
      propagators_(propagators),
      jacobians_(jacobians),
      batch_(std::min(segment.layout.blocks + 1,
                      Jacobians::batch_times(operators.states, operators.count, 0)),
             operators),
      folder_(geometry, team),
      factor_(geometry, segment.r_tol),
      moved_(operators.states),
      step_(geometry.unknowns),
      misfits_(segment.layout.blocks * geometry.block_rows),
      directions_(2 * geometry.order),
      unseen_(segment.observables) {}

void GaussNewton::advance(Index window, PureLane& lane) {
  double residual = 0;
  for (int iteration = 1;; ++iteration) {
    linearise(window, lane);
    residual = solve(window, lane);
    Quad* step = lane.fit.solution();
    const double length =
        std::sqrt(geometry_.kernels.squared_norm(step, geometry_.order).column[kData]);
    if (!(length > kLinearStep)) break;
    if (length < kLongestLinearStep && length * factor_.condition() > kConvergentStep) break;

    displace(lane, std::min(1.0, kLongestStep / length), moved_.data());
    lane.tangent = Tangent(moved_);
    for (Index i = 0; i < geometry_.unknowns; ++i) step[i].column[kData] = 0;
    for (PureLane::Entry& entry : lane.cache) entry.time = -1;
    if (iteration < kMaxIterations) continue;
    linearise(window, lane);
    break;  // The residual shows that nothing fits.
  }
  predict(window, lane);

  const Diagnostics& out = segment_.diagnostics;
  out.residual[window] = residual;
  out.rank[window] = factor_.rank();
  out.condition[window] = factor_.condition();
  if (out.fits == nullptr) return;
  displace(lane, 1, reinterpret_cast<Complex*>(out.fits + window * segment_.unknowns));
}

PureLane::Entry& GaussNewton::entry(Index time, Index window, PureLane& lane) const {
  const Layout& layout = segment_.layout;
  const bool own = (time - window) % layout.stride == 0;
  return lane.cache[own ? time / layout.stride % (layout.blocks + 1) : layout.blocks + 1];
}

// Brings the entries of the window's times, and of the time that it predicts, up to date.
void GaussNewton::linearise(Index window, PureLane& lane) {
  const Layout& layout = segment_.layout;
  stale_.clear();
  for (Index i = 0; i <= layout.blocks; ++i) {
    const Index time = window + std::min(i * layout.stride, layout.span());
    PureLane::Entry& found = entry(time, window, lane);
    if (found.time == time) continue;
    found.time = time;
    stale_.push_back({&propagators_[time % std::ssize(propagators_)], &lane.tangent,
                      found.jacobian.data(), found.values.data()});
  }
  jacobians_.linearise(stale_, batch_);
}

double GaussNewton::solve(Index window, PureLane& lane) {
  const Index rows = geometry_.block_rows;
  blocks_.clear();
  for (Index i = 0; i < segment_.layout.blocks; ++i) {
    const Index time = window + i * segment_.layout.stride;
    const PureLane::Entry& found = entry(time, window, lane);
    blocks_.push_back(found.jacobian.data());
    for (Index m = 0; m < rows; ++m) {
      misfits_[i * rows + m] = segment_.values_at(time)[m];
      misfits_[i * rows + m].column[kData] -= found.values[m];
    }
  }
  factor_.factorise(blocks_, folder_);
  const Window view{blocks_, misfits_.data(), rows};
  lane.fit.anchor(view);
  return lane.fit.fit(factor_, view);
}

void GaussNewton::displace(PureLane& lane, double share, Complex* state) {
  const Quad* solution = lane.fit.solution();
  for (Index i = 0; i < geometry_.unknowns; ++i) step_[i] = share * solution[i].column[kData];
  lane.tangent.displace(step_.data(), state);
}

void GaussNewton::predict(Index window, PureLane& lane) {
  const Geometry& g = geometry_;
  const Index time = window + segment_.layout.span(), rows = segment_.observables;
  const PureLane::Entry& target = entry(time, window, lane);
  Quad* values = segment_.values_at(time);
  g.kernels.multiply(target.jacobian.data(), rows, g.order, g.pitch, lane.fit.solution(), values);
  for (Index m = 0; m < rows; ++m) {
    values[m].column[kData] += target.values[m];
    values[m].column[kFirstProbe] += kRounding * uniform(lane.generator);
    values[m].column[kSecondProbe] += kRounding * uniform(lane.generator);
  }
  Quad errors = g.kernels.squared_norm(values, rows);
  if (factor_.truncates()) {
    const Quad unseen = unseen_part(target.jacobian.data(), lane.generator);
    for (const int c : {kFirstProbe, kSecondProbe}) errors.column[c] += unseen.column[c];
  }
  segment_.record_errors(window, errors);
}

// What the prediction would change by, squared, along random directions that the window misses.
Quad GaussNewton::unseen_part(const double* jacobian, std::minstd_rand& generator) {
  const Geometry& g = geometry_;
  directions_.clear();
  Quad *missed = directions_.data(), *direction = missed + g.order;
  const double size = std::sqrt(3.0 / static_cast<double>(g.unknowns));
  for (Index i = 0; i < g.unknowns; ++i) {
    for (double& entry : direction[i].column) entry = size * uniform(generator);
  }
  factor_.correct(missed, direction, scratch_, folder_.team());
  g.kernels.multiply(jacobian, unseen_.size(), g.order, g.pitch, missed, unseen_.data());
  return g.kernels.squared_norm(unseen_.data(), unseen_.size());
}

}  // namespace rdmcore
