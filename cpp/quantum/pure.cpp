#include "quantum/pure.hpp"

#include <algorithm>
#include <deque>

#include "quantum/gauss_newton.hpp"
#include "support/tuning.hpp"
#include "window/sliding.hpp"

namespace rdmcore {
namespace {

// A lane's fit needs the propagator of each of its times whenever it moves. Where those of all
// lanes would take too much memory, the lanes run in sweeps, each of which steps through the
// segment.
struct Schedule {
  Schedule(Layout layout, double size, bool is_driven) {
    const double affordable = tuning::kPropagatorBytes / (16 * size * (size + kLine));
    const double most_lanes = is_driven ? affordable / (layout.blocks + 1.0) : layout.stride;
    const auto fitting = static_cast<Index>(std::clamp<double>(most_lanes, 1, layout.stride));
    lanes = layout.aligned() ? ceil_div(layout.stride, ceil_div(layout.stride, fitting))
                             : layout.stride;
    const double spare = affordable / lanes - layout.blocks;
    rounds = static_cast<Index>(std::clamp<double>(spare, 1, ceil_div(64, layout.stride)));
  }

  Index lanes;   // In a sweep.
  Index rounds;  // The windows of each lane from one stretch of stepping to the next.
};

}  // namespace

void run_pure(const Segment& segment, const Hamiltonian& hamiltonian, const Operators& operators,
              const Anchors& guesses, Complex* handover, const Kernels& kernels, Team& team) {
  const Layout layout = segment.layout;
  const Index n = hamiltonian.states, stride = layout.stride, span = layout.span();
  const Index windows = segment.windows();
  const Schedule schedule(layout, n, hamiltonian.generator_count > 0);
  const Index batch = stride * schedule.rounds;
  const Geometry geometry(kernels, 2 * n - 2, segment.observed);

  Propagators propagators(hamiltonian, kernels, team);
  Jacobians jacobians(operators, hamiltonian.angles, kernels, team);
  std::vector<Propagator> ring(std::min(span + batch, segment.times));
  Propagator onward;
  std::deque<std::optional<GaussNewton>> solvers(team.size());
  std::vector<Tangent> fits;
  for (Index lane = 0; lane < stride; ++lane) fits.push_back(guesses.at(lane));

  for (Index lowest = 0; lowest < std::min(stride, windows); lowest += schedule.lanes) {
    const Index count = std::min({schedule.lanes, stride - lowest, windows - lowest});
    std::deque<PureLane> lanes;
    for (Index lane = lowest; lane < lowest + count; ++lane) {
      lanes.emplace_back(geometry, segment, fits[lane], lane, team);
    }
    propagators.restart();
    std::ranges::fill(ring, Propagator{});
    const Index sequences = layout.aligned() ? count : 1, spacing = layout.aligned() ? stride : 1;
    for (Index first = 0, time = 0; first < windows; first += batch) {
      const Index last = std::min(first + batch, windows);
      for (; time < last + span; ++time) {
        Propagator& slot = ring[time % std::ssize(ring)] = {};
        const Index lane = time % stride - lowest;
        if (!layout.aligned() || (0 <= lane && lane < count)) slot = propagators.at(time);
        if (time == windows && lowest == 0) onward = propagators.at(time);
        team.check();
      }
      team.for_each(sequences, [&](Index sequence, int worker) {
        if (!solvers[worker]) {
          solvers[worker].emplace(geometry, segment, operators, ring, jacobians, team);
        }
        for (Index window = first + lowest + sequence; window < last; window += spacing) {
          solvers[worker]->advance(window, lanes[window % stride - lowest]);
          team.count_steps(1);
          team.check();
        }
      });
    }
    for (Index lane = 0; lane < count; ++lane) fits[lowest + lane] = lanes[lane].tangent;
  }

  Jacobians::Batch moved(1, operators);
  for (Index i = 0; i < guesses.count(); ++i) {
    const Index lane = (guesses.count() == 1 ? windows - 1 : windows + i) % stride;
    jacobians.propagate(onward, fits[lane].anchor(), 0, moved, 0);
    moved.states.write(handover + i * n);
  }
}

double pure_workspace(Layout layout, double size, double observables, double generators,
                      int threads) {
  const Schedule schedule(layout, size, generators > 0);
  const int solvers = layout.aligned() ? std::min<Index>(threads, schedule.lanes) : 1;
  const double pitch = 2 * size + kLine, rows = observables * (layout.blocks + 2);
  const double lane = 8 * (rows * (pitch + 1 + kColumns) + 20 * kColumns * pitch);
  const double held = schedule.lanes * static_cast<double>(layout.blocks + schedule.rounds) + 4;
  const double propagators =
      16 * size * (size + kLine) * held + Stepper::workspace(size, generators, threads);
  const double times = Jacobians::batch_times(size, observables, 0);
  return schedule.lanes * lane + (generators > 0 ? propagators : 0) +
         Jacobians::workspace(size, observables, times, solvers + 1, threads) +
         solvers * (Factor::workspace(rows, 2 * size) + 8 * kColumns * (rows + 4 * pitch)) +
         threads * Folder::workspace(2 * size);
}

}  // namespace rdmcore
