// Each lane moves its frame to the start of every pass of L windows. All passes of all lanes then
// see the same 2L blocks, and window i's matrix is the first one's times a rotation.
#include "window/steady.hpp"

#include <algorithm>
#include <deque>

#include "window/lane.hpp"

namespace rdmcore {
namespace {

class SteadyRun {
 public:
  SteadyRun(const Segment& segment, const double* block, const Rotations& rotations,
            const Kernels& kernels, Team& team)
      : segment_(segment),
        rotations_(rotations),
        team_(team),
        geometry_(kernels, segment.unknowns, segment.observed),
        window_blocks_(segment.layout.blocks),
        stride_(segment.layout.stride),
        block_size_(segment.observables * geometry_.pitch),
        blocks_((segment.layout.aligned() ? 2 : 3) * window_blocks_ * block_size_),
        phases_((window_blocks_ + 1) * 2 * rotations.pair_count),
        factor_(geometry_, segment.r_tol) {
    const Index count = blocks_.size() / block_size_;
    for (Index i = 0; i < count; ++i) table_.push_back(blocks_.data() + i * block_size_);
    team.for_each(count, [&](Index i, int) {
      const Index steps = i < 2 * window_blocks_
                              ? i * stride_
                              : (i - 2 * window_blocks_) * stride_ + segment.layout.span();
      rotations.rotate_block(block, segment.observables, segment.unknowns, steps,
                             blocks_.data() + i * block_size_, geometry_.pitch);
      if (i <= window_blocks_) rotations.phases_after(steps, phases_.data() + phase_offset(i));
    });
    Folder folder(geometry_, team);
    factor_.factorise(Blocks(table_).first(window_blocks_), folder);

    for (int worker = 0; worker < team.size(); ++worker)
      predictors_.emplace_back(geometry_, segment, team);
    for (Index lane = 0; lane < stride_; ++lane) start_lane(lane);
  }

  void run() {
    const Index windows = segment_.windows(), pass_length = window_blocks_ * stride_;
    const Index passes = ceil_div(windows, pass_length);
    if (!segment_.layout.aligned()) {
      team_.for_each(passes, [&](Index pass, int worker) {
        team_.await(lanes_.front().turn, pass);
        run_windows(pass * pass_length, std::min((pass + 1) * pass_length, windows), 1, worker);
        lanes_.front().turn.pass_to(pass + 1);
      });
      return;
    }
    // The lanes take turns over a few blocks, which then come from memory once for all of them.
    const Index cached = std::clamp<Index>(tuning::kSteadyBytes / (16 * block_size_), 8, 64);
    const Index task_length = stride_ == 1 ? 256 : stride_ * cached;
    team_.for_each(ceil_div(windows, task_length) * stride_, [&](Index task, int worker) {
      const Index round = task / stride_, lane = task % stride_;
      team_.await(lanes_[lane].turn, round);
      run_windows(round * task_length + lane, std::min((round + 1) * task_length, windows), stride_,
                  worker);
      lanes_[lane].turn.pass_to(round + 1);
    });
  }

 private:
  struct FramedLane {
    FramedLane(const Geometry& geometry, Index blocks, Team& team)
        : lane(geometry, blocks, team), truth(geometry.order), fit(geometry.order) {}

    Lane lane;
    Buffer<Quad> truth, fit;
    Index position = 0;  // Of its next window within the pass.
    Turn turn;
  };

  Index phase_offset(Index i) const { return i * 2 * rotations_.pair_count; }
  Rotation rotation(Index i) const {
    return {phases_.data() + phase_offset(i), rotations_.pair_count};
  }
  void rotate(Rotation by, Quad* x) const {
    geometry_.kernels.rotate(by.phases, 1, by.pairs, 2 * by.pairs, x, nullptr, x);
  }

  void start_lane(Index lane) {
    Quad* truth = lanes_.emplace_back(geometry_, window_blocks_, team_).truth.data();
    std::copy_n(segment_.probes, segment_.unknowns, truth);
    std::vector<double> phases(2 * rotations_.pair_count);
    rotations_.phases_after(lane, phases.data());
    rotate({phases.data(), rotations_.pair_count}, truth);
    if (!segment_.start_probes) return;
    for (Index i = 0; lane + i * stride_ < segment_.layout.span(); ++i) {
      predictors_[0].start_probes(lane + i * stride_, table_[i], truth);
    }
  }

  void run_windows(Index first, Index end, Index step, int worker) {
    Index count = 0;
    FramedLane* lane = nullptr;
    for (Index index = first; index < end; index += step, ++count) {
      if (count == 0 || step != stride_) lane = &lanes_[index % stride_];
      advance(index, *lane, predictors_[worker]);
      if (count % 32 == 31) team_.check();
    }
    team_.count_steps(count);
  }

  void advance(Index index, FramedLane& framed, Predictor& predictor) {
    const Index i = framed.position;
    Lane& lane = framed.lane;
    const Window window = predictor.window(index, Blocks(table_).subspan(i, window_blocks_));
    if (i == 0) {
      lane.anchor(window);
    } else {
      lane.slide(table_[i - 1], window);
    }
    const double residual = lane.fit(factor_, window, rotation(i));
    const double* target = table_[(segment_.layout.aligned() ? 1 : 2) * window_blocks_ + i];
    predictor.predict(index, target, lane.solution(), framed.truth.data());

    if (segment_.diagnostics.fits != nullptr) {
      std::copy_n(lane.solution(), geometry_.order, framed.fit.data());
      rotate(rotation(i), framed.fit.data());
    }
    predictor.report(index, factor_, residual, framed.fit.data());

    if (++framed.position == window_blocks_) {
      framed.position = 0;
      rotate(rotation(window_blocks_), lane.solution());
      rotate(rotation(window_blocks_), framed.truth.data());
    }
  }

  const Segment& segment_;
  const Rotations& rotations_;
  Team& team_;
  const Geometry geometry_;
  const Index window_blocks_, stride_, block_size_;
  Buffer<double> blocks_, phases_;
  std::vector<const double*> table_;
  Factor factor_;
  std::deque<Predictor> predictors_;
  std::deque<FramedLane> lanes_;
};

}  // namespace

void run_steady(const Segment& segment, const double* block, const Rotations& rotations,
                const Kernels& kernels, Team& team) {
  SteadyRun(segment, block, rotations, kernels, team).run();
}

}  // namespace rdmcore
