// In the frame of its oldest time, every window has the same matrix M and the same target W. With
// the deviations d from a lane's reference x, a prediction is W x + K Mᵀd, for the gain
// K = W (MᵀM)⁺. So a step is a few products with one block, and solves nothing. Only the residuals
// need the factor, and the data of four windows share that solve.
#include "window/steady.hpp"

#include <algorithm>
#include <cmath>
#include <deque>

#include "support/quad.hpp"
#include "window/lane.hpp"
#include "window/shared_products.hpp"

namespace rdmcore {
namespace {

constexpr Index kWindowsPerTask = 256;

// Its vectors stay in the frame of its last anchor, so that no rounding of a rotation builds up.
struct SteadyLane {
  SteadyLane(const Geometry& geometry, const Segment& segment, Team& team)
      : sums(geometry, segment.layout.blocks, team),
        truth(geometry.order),
        expected(segment.observables) {}

  Lane sums;
  Buffer<Quad> truth;
  Buffer<Quad> expected;  // The reference's values of the block that enters next.
  Index position = 0;     // The windows since the anchor.
  Turn turn;
};

// One thread's storage.
struct Worker {
  Worker(const Geometry& geometry, Index observables)
      : turned(3 * geometry.order),
        vector(geometry.order),
        rows(2 * observables),
        gathered(2 * geometry.order) {}

  Buffer<Quad> turned;  // A lane's gradient, reference and truth, in the window's own frame.
  Buffer<Quad> vector, rows, scratch;

  // The windows that wait for their residuals. Each has a column for the data of `turned`.
  int waiting = 0;
  Buffer<Quad> gathered;
  Quad squared_deviations{};
  Index windows[kColumns]{};
};

class SteadyRun {
 public:
  SteadyRun(const Segment& segment, const double* block, const Rotations& rotations,
            const Kernels& kernels, Team& team)
      : segment_(segment),
        layout_(segment.layout),
        rotations_(rotations),
        kernels_(kernels),
        team_(team),
        geometry_(kernels, segment.unknowns, segment.observed),
        period_(std::min(anchor_period(layout_), ceil_div(segment.windows(), layout_.stride))),
        factor_(geometry_, segment.r_tol) {
    build_blocks(block);
    Folder folder(geometry_, team);
    factor_.factorise(window_, folder);
    find_gains();
    for (int worker = 0; worker < team.size(); ++worker) {
      workers_.emplace_back(geometry_, segment.observables);
    }
    for (Index lane = 0; lane < layout_.stride; ++lane) start_lane(lane);
  }

  void run() {
    const Index windows = segment_.windows();
    std::fill_n(segment_.diagnostics.rank, windows, factor_.rank());
    std::fill_n(segment_.diagnostics.condition, windows, factor_.condition());
    const Index chains = layout_.chains(), length = kWindowsPerTask * chains;
    const auto run_task = [&](Index round, Index chain, int worker) {
      run_windows(round * length + chain, std::min((round + 1) * length, windows),
                  workers_[worker]);
    };
    if (chains == 1) {
      for (Index round = 0; round * length < windows; ++round) run_task(round, 0, team_.worker());
      return;
    }
    team_.for_each(ceil_div(windows, length) * chains, [&](Index task, int worker) {
      Turn& turn = lanes_[task % chains].turn;
      team_.await(turn, task / chains);
      run_task(task / chains, task % chains, worker);
      turn.pass_to(task / chains + 1);
    });
  }

 private:
  // The block that leaves a window and the one that enters it are stored as one, after the window.
  void build_blocks(const double* block) {
    const Index rows = segment_.observables, pitch = geometry_.pitch, size = rows * pitch;
    blocks_ = Buffer<double>((layout_.blocks + 3) * size);
    const auto build = [&](Index steps, Index count, double* where) {
      rotations_.rotate_block(block, count, segment_.unknowns, steps, where, pitch);
    };
    for (Index i = 0; i < layout_.blocks; ++i) window_.push_back(&blocks_[i * size]);
    team_.for_each_run(layout_.blocks, size,
                       [&](Index i, int) { build(i * layout_.stride, rows, &blocks_[i * size]); });

    double* leaving = &blocks_[layout_.blocks * size];
    double* entering = leaving + segment_.observed * pitch;
    double* target = layout_.aligned() ? entering : entering + size;
    build(0, segment_.observed, leaving);
    build(layout_.blocks * layout_.stride, rows, entering);
    build(layout_.span(), rows, target);
    exchanged_ = geometry_.block(leaving, 2 * segment_.observed);
    entering_ = geometry_.block(entering, segment_.observed);
    target_ = geometry_.block(target, rows);

    phases_ = Buffer<double>((period_ + 1) * 2 * rotations_.pair_count);
    team_.for_each_run(period_ + 1, 8 * pitch, [&](Index i, int) {
      rotations_.phases_after(i * layout_.stride, phases_.data() + i * 2 * rotations_.pair_count);
    });
  }

  // Under truncation, a row of K is followed by what the prediction loses of the reference.
  void find_gains() {
    const Index order = geometry_.order, rows = target_.rows, parts = factor_.truncates() ? 2 : 1;
    const Index pitch = padded(parts * order);
    gain_entries_ = Buffer<double>(rows * pitch);
    gains_ = {gain_entries_.data(), rows, parts * order, pitch};
    team_.for_each(parts * ceil_div(rows, kColumns), [&](Index task, int) {
      const Index part = task % parts, first = task / parts * kColumns;
      const Index count = std::min<Index>(kColumns, rows - first);
      Buffer<Quad> given(2 * order), scratch;
      for (Index c = 0; c < count; ++c) {
        const double* row = target_.entries + (first + c) * target_.pitch;
        for (Index j = 0; j < order; ++j) given[part * order + j].column[c] = row[j];
      }
      factor_.correct(given.data(), given.data() + order, scratch, team_);
      for (Index c = 0; c < count; ++c) {
        double* row = &gain_entries_[(first + c) * pitch + part * order];
        for (Index j = 0; j < segment_.unknowns; ++j) row[j] = given[j].column[c];
      }
    });
  }

  // y ← offset + x after so many windows of a lane, or before them if `sign` is −1.
  void rotate(Index windows, double sign, const Quad* x, const Quad* offset, Quad* y) const {
    const Index pairs = rotations_.pair_count;
    kernels_.rotate(phases_.data() + windows * 2 * pairs, sign, pairs, geometry_.order, x, offset,
                    y);
  }

  void start_lane(Index lane) {
    Quad* truth = lanes_.emplace_back(geometry_, segment_, team_).truth.data();
    std::copy_n(segment_.probes, segment_.unknowns, truth);
    std::vector<double> phases(2 * rotations_.pair_count);
    rotations_.phases_after(lane, phases.data());
    kernels_.rotate(phases.data(), 1, rotations_.pair_count, geometry_.order, truth, nullptr,
                    truth);
    if (!segment_.start_probes) return;
    Quad* values = workers_[0].rows.data();
    for (Index i = 0; lane + i * layout_.stride < layout_.span(); ++i) {
      multiply(kernels_, team_, geometry_.block(window_[i], target_.rows), truth, values);
      segment_.start_probes_at(lane + i * layout_.stride, values);
    }
  }

  void run_windows(Index first, Index end, Worker& worker) {
    Index count = 0;
    SteadyLane* lane = &lanes_[first % layout_.stride];
    for (Index window = first; window < end; window += layout_.chains()) {
      if (!layout_.aligned()) lane = &lanes_[window % layout_.stride];
      if (window >= layout_.stride) slide(window, *lane, worker);
      turn(*lane, worker);
      if (window < layout_.stride || lane->position == period_ || needs_anchor(*lane, worker)) {
        anchor(window, *lane);
        turn(*lane, worker);
      }
      predict(window, *lane, worker);
      gather(window, *lane, worker);
      if (worker.waiting == kColumns) report(worker);
      if (++count % 32 == 0) team_.check();
    }
    if (worker.waiting > 0) report(worker);
    team_.count_steps(count);
  }

  void slide(Index window, SteadyLane& lane, Worker& worker) const {
    const Quad* values = segment_.values_at(window + layout_.span() - layout_.lead);
    lane.sums.exchange_deviations(values, lane.expected.data(), worker.rows.data());
    worker.vector.clear();
    add_transposed(kernels_, team_, exchanged_, worker.rows.data(), worker.vector.data());
    rotate(lane.position++, -1, worker.vector.data(), lane.sums.gradient(), lane.sums.gradient());
  }

  void turn(SteadyLane& lane, Worker& worker) const {
    const Index pairs = rotations_.pair_count;
    kernels_.rotate_each(phases_.data() + lane.position * 2 * pairs, pairs, geometry_.order,
                         {lane.sums.gradient(), lane.sums.reference(), lane.truth.data()},
                         worker.turned.data());
  }

  // The correction is no larger than the deviations, and those are mostly at rounding level.
  bool needs_anchor(const SteadyLane& lane, Worker& worker) const {
    const Split largest{lane.sums.squared_deviations(), {}};
    if (!lane.sums.needs_refinement(largest, factor_.condition())) return false;
    std::copy_n(worker.turned.data(), geometry_.order, worker.vector.data());
    const Split split =
        factor_.measure(worker.vector.data(), &worker.turned[geometry_.order], team_);
    return lane.sums.needs_refinement(split, factor_.condition());
  }

  void anchor(Index window, SteadyLane& lane) const {
    if (lane.position > 0) {
      for (Quad* vector : {lane.sums.gradient(), lane.sums.reference(), lane.truth.data()}) {
        rotate(lane.position, 1, vector, nullptr, vector);
      }
      lane.sums.solve(factor_);
    }
    const Window held{window_, segment_.values_at(window), layout_.stride * segment_.observables};
    lane.sums.anchor(held);
    lane.sums.fit(factor_, held);
    lane.position = 0;
  }

  void predict(Index window, SteadyLane& lane, Worker& worker) const {
    const Quad* gradient = worker.turned.data();
    const Quad* reference = gradient + geometry_.order;
    const Quad* truth = reference + geometry_.order;
    Quad* expected = lane.expected.data();
    Quad* values = segment_.values_at(window + layout_.span());
    const SteadyPrediction prediction{gains_, target_,  gradient, reference,
                                      truth,  expected, values,   worker.rows.data()};
    segment_.record_errors(window, make(prediction));
    if (!layout_.aligned()) multiply(kernels_, team_, entering_, reference, expected);
  }

  // Returns its squared error.
  Quad make(const SteadyPrediction& prediction) const {
    const Index rows = target_.rows;
    if (!is_worth_sharing(target_)) return kernels_.predict_by_gain(prediction, 0, rows);
    const Index bands = std::min<Index>(team_.size(), rows);
    team_.for_each(bands, [&](Index band, int) {
      kernels_.predict_by_gain(prediction, rows * band / bands, rows * (band + 1) / bands);
    });
    return kernels_.squared_norm(prediction.errors, rows);
  }

  void gather(Index window, SteadyLane& lane, Worker& worker) const {
    const int c = worker.waiting++;
    const bool needs_reference = factor_.truncates() || segment_.diagnostics.fits != nullptr;
    const Index count = (needs_reference ? 2 : 1) * geometry_.order;
    for (Index j = 0; j < count; ++j) worker.gathered[j].column[c] = worker.turned[j].column[kData];
    worker.squared_deviations.column[c] = lane.sums.squared_deviations().column[kData];
    worker.windows[c] = window;
  }

  void report(Worker& worker) const {
    const Diagnostics& out = segment_.diagnostics;
    Quad *gradients = worker.gathered.data(), *references = gradients + geometry_.order;
    const Split split = out.fits == nullptr
                            ? factor_.measure(gradients, references, team_)
                            : factor_.correct(gradients, references, worker.scratch, team_);
    const Quad squared_residuals = split.squared_residual(worker.squared_deviations);
    for (int c = 0; c < worker.waiting; ++c) {
      const Index window = worker.windows[c];
      out.residual[window] = residual_from(squared_residuals.column[c]);
      if (out.fits == nullptr) continue;
      for (Index j = 0; j < segment_.unknowns; ++j) {
        out.fits[window * segment_.unknowns + j] = references[j].column[c] + gradients[j].column[c];
      }
    }
    worker.waiting = 0;
  }

  const Segment& segment_;
  const Layout layout_;
  const Rotations& rotations_;
  const Kernels& kernels_;
  Team& team_;
  const Geometry geometry_;
  const Index period_;  // The most windows of a lane from one anchor to the next.
  Buffer<double> blocks_, phases_, gain_entries_;
  std::vector<const double*> window_;
  Block exchanged_{}, entering_{}, target_{}, gains_{};
  Factor factor_;
  std::deque<Worker> workers_;
  std::deque<SteadyLane> lanes_;
};

}  // namespace

void run_steady(const Segment& segment, const double* block, const Rotations& rotations,
                const Kernels& kernels, Team& team) {
  SteadyRun(segment, block, rotations, kernels, team).run();
}

}  // namespace rdmcore
