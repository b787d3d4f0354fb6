// A field-free segment. In the frame of its oldest time every window has the same matrix M and the
// same target W, so a prediction is K = W M⁺ times the window, and those of many steps solve one
// triangular system. An explicit K is not backward stable, so it acts only on the deviations from
// the trajectory of an anchor, which is the fit of the first window of each chain.
#include <algorithm>
#include <optional>

#include "kernels/quantum.hpp"
#include "pseudoinverse.hpp"
#include "segments.hpp"
#include "tuning.hpp"

namespace rdmcore::cuda {
namespace {

struct SteadyArrays {
  // `steps` windows of each chain advance at once.
  SteadyArrays(Queue& queue, const Record& record, const Rotations& host, Index steps,
               Index windows)
      : steps(steps), group(std::min(steps * record.shape.chains(), windows)) {
    const Shape& s = record.shape;
    const Index order = steps * s.observed, times = s.span() + group;
    rotations.unknowns = s.unknowns;
    arena.reserve(rotations.angles, host.states);
    arena.reserve(rotations.pairs, 2 * host.pair_count);
    arena.reserve(block, s.block());
    arena.reserve(blocks, (s.blocks + 1) * s.block());
    arena.reserve(states, times * s.vector());
    arena.reserve(anchored, times * s.observables);
    arena.reserve(deviations, times * s.observables);
    arena.reserve(projected, s.observed * s.unknowns);
    arena.reserve(weights, s.observed * s.height());
    arena.reserve(recursion, order * order);
    arena.reserve(gathered, group * kColumns * s.height());
    arena.reserve(predictions, group * kColumns * s.observed);
    arena.reserve(chains, s.chains() * kColumns * order);
    arena.allocate();
    inverse.emplace(queue, record, 1, std::max(group, s.chains()));
  }

  const Index steps, group;
  Arena arena;
  DeviceRotations rotations{};
  Reals block, blocks, states, projected, weights, recursion, gathered, predictions, chains;
  Quads anchored, deviations;
  std::optional<Pseudoinverses> inverse;
};

class SteadyRun {
 public:
  SteadyRun(const Segment& segment, const double* block, const Rotations& rotations, Team& team)
      : queue_(team), record_(queue_, segment), shape_(record_.shape), windows_(segment.windows()) {
    const Index chains = shape_.chains();
    const Index steps =
        std::min({tuning::kLargestRecursion / shape_.observed, tuning::kMostSteadyWindows / chains,
                  (windows_ - 1) / chains + 1});
    allocate_up_to(std::max<Index>(steps, 1), [&](Index size) {
      arrays_.emplace(queue_, record_, rotations, size, windows_);
    });
    queue_.upload(rotations.angles, rotations.states, arrays_->rotations.angles);
    queue_.upload(rotations.pairs, arrays_->rotations.pairs.size, arrays_->rotations.pairs);
    queue_.upload(block, shape_.block(), arrays_->block);
  }

  void run() {
    invert();
    expect();
    for (Index first = 0; first < windows_; first += arrays_->group) {
      advance(first, std::min(arrays_->group, windows_ - first));
      queue_.team().check();
    }
    record_.finish();
  }

 private:
  Ring ring(Reals blocks, Index times) const {
    return {blocks, times, shape_.observables, shape_.unknowns};
  }
  Reals target() const { return arrays_->blocks.from(shape_.blocks * shape_.block()); }

  void rotate(Reals vectors, Turns turns, Reals out) {
    rotate_vectors(queue_, arrays_->rotations, vectors, turns, out);
  }

  void invert() {
    const Index p = shape_.unknowns, m = shape_.observed, rows = shape_.observables;
    rotate(arrays_->block, {rows, 0, -shape_.stride, shape_.blocks}, arrays_->blocks);
    rotate(arrays_->block, {rows, -shape_.span(), 0, 1}, target());
    Pseudoinverses& inverse = *arrays_->inverse;
    inverse.invert(ring(arrays_->blocks, shape_.blocks), 0, 1, 1);
    for (Index window = 0; window < windows_; ++window) record_.report(window, inverse.spectrum(0));

    multiply(queue_, {kTransposed, kTransposed, m, p, p}, {target(), p}, {inverse.basis(0), p},
             {arrays_->projected, m});
    multiply(queue_, {kPlain, kPlain, m, shape_.height(), p}, {arrays_->projected, m},
             {inverse.orthonormal(0), p}, {arrays_->weights, m});
    fill_recursion(queue_, shape_, arrays_->weights, arrays_->steps, arrays_->recursion);
  }

  void expect() {
    const Index times = windows_ + shape_.span();
    for (Index first = 0; first < times; first += arrays_->group) {
      const Index count = std::min(arrays_->group, times - first);
      rotate(record_.probes, {kColumns, first, 1, count}, arrays_->states);
      record_.expect(ring(arrays_->block, 1), first, count, {arrays_->states, shape_.vector()});
    }
  }

  // The anchors' states and values at every time, and the deviations of the given values.
  void anchor(Index first, Index count) {
    SteadyArrays& a = *arrays_;
    const Index times = shape_.span() + count, size = shape_.observables * kColumns;
    const Index given = shape_.span() * size;
    const Reals deviations = as_reals(a.deviations);
    a.inverse->fit_values({first, shape_.chains(), 0, true});
    rotate(a.inverse->solutions(), {kColumns, 0, 1, times, shape_.chains()}, a.states);
    apply_blocks(queue_, ring(a.block, 1), 0, times, {a.states, shape_.vector()}, a.anchored);
    copy(queue_, {as_reals(a.anchored), 0}, {deviations, 0}, given, 1);
    copy(queue_, {as_reals(record_.values).from(first * size), 0}, {deviations, 0}, given, 1, -1);
    fill(queue_, {deviations.from(given), 0}, count * size, 1, 0);
  }

  // The deviations of the predictions. What r_tol cuts from an anchor's state drives them too.
  void recur(Pseudoinverses::Windows windows) {
    SteadyArrays& a = *arrays_;
    const Index p = shape_.unknowns, m = shape_.observed, height = shape_.height();
    const Index count = windows.count;
    gather_values(queue_, shape_, a.deviations, 0, count, a.gathered);
    multiply(queue_, {kPlain, kPlain, m, kColumns * count, height}, {a.weights, m},
             {a.gathered, height}, {a.predictions, m});
    if (a.inverse->truncates()) {
      a.inverse->apply_cut(windows, a.states, a.gathered, 1, 0);
      multiply(queue_, {kTransposed, kPlain, m, kColumns * count, p, 1, -1, 1}, {target(), p},
               {a.gathered, p}, {a.predictions, m});
    }
    gather_chains(queue_, shape_, a.predictions, count, a.steps, a.chains);
    solve(queue_, {kLower, kPlain, a.steps * m, kColumns * shape_.chains()}, a.recursion, a.chains);
    scatter_chains(queue_, shape_, a.chains, count, a.steps,
                   a.deviations.from(shape_.span() * shape_.observables));
  }

  void advance(Index first, Index count) {
    SteadyArrays& a = *arrays_;
    const Pseudoinverses::Windows windows{first, count, 0, true};
    const Index given = shape_.span() * shape_.observables;
    const Index size = count * shape_.observables * kColumns;
    const Quads values = record_.predictions(first);
    anchor(first, count);
    recur(windows);
    copy(queue_, {as_reals(a.anchored.from(given)), 0}, {as_reals(values), 0}, size, 1);
    copy(queue_, {as_reals(a.deviations.from(given)), 0}, {as_reals(values), 0}, size, 1, 1);

    // The fits give the diagnostics, and the observables that no window holds.
    a.inverse->fit(windows, 1,
                   [&](Reals out) { gather_values(queue_, shape_, a.deviations, 0, count, out); });
    a.inverse->complete(windows, a.states);
    apply_blocks(queue_, ring(target(), 1), 0, count, {a.inverse->solutions(), shape_.vector()},
                 values, shape_.observed);
    record_.keep(first, count, a.inverse->solutions());
  }

  Queue queue_;
  Record record_;
  const Shape shape_;
  const Index windows_;
  std::optional<SteadyArrays> arrays_;
};

}  // namespace

void run_steady(const Segment& segment, const double* block, const Rotations& rotations,
                Team& team) {
  SteadyRun(segment, block, rotations, team).run();
}

}  // namespace rdmcore::cuda
