// Lanes advance by exchanges, in stages. One whose triangle has drifted starts from a fresh one. If
// that would not pay, as where windows lack rank, the lane takes passes of merges for a while.
#include "window/sliding.hpp"

#include <algorithm>
#include <limits>

#include "support/tuning.hpp"
#include "window/exchanging.hpp"
#include "window/merging.hpp"

namespace rdmcore {
namespace {

// The windows of all lanes in a stage of exchanges. The blocks of two stages are held beside a
// window's, and many lanes take shorter stages to make room for their triangles.
Index stage_length(Layout layout) {
  const Index least = std::min(tuning::kRoundsPerStage, ceil_div(layout.blocks, 4));
  const Index rounds = std::max(least, ceil_div(tuning::kWindowsPerStage, layout.stride));
  return std::min(rounds, ceil_div(layout.blocks, 2)) * layout.stride;
}

class SlidingRun {
 public:
  SlidingRun(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team)
      : fits_(segment, source, kernels, team),
        layout_(segment.layout),
        windows_(segment.windows()),
        stage_(stage_length(layout_)),
        exchanging_(fits_),
        merging_(fits_),
        pauses_(fits_.lanes()) {
    if (layout_.blocks < tuning::kBlocksWorthExchanges ||
        Factor::is_wide(fits_.geometry, layout_.blocks)) {
      for (Pause& pause : pauses_) pause.passes_left = std::numeric_limits<Index>::max();
    }
  }

  void run() {
    while (fits_.oldest() < windows_) {
      const Index limit = fits_.begin_stage();
      if (is_merging(fits_.oldest())) {
        merge(limit);
      } else {
        exchange(limit);
      }
    }
  }

 private:
  // A lane's pause from exchanges. It doubles each time that they fail at once again.
  struct Pause {
    Index passes_left = 0;
    Index next_length = 1;
  };

  bool is_merging(Index window) const { return pauses_[fits_.lane_of(window)].passes_left > 0; }

  // The next window of each lane that is before `end`, and is or is not merging.
  std::vector<Index> first_windows(Index end, bool merging) const {
    std::vector<Index> firsts;
    for (Index lane = 0; lane < fits_.lanes(); ++lane) {
      if (fits_.next(lane) < end && is_merging(lane) == merging) firsts.push_back(fits_.next(lane));
    }
    std::ranges::sort(firsts);
    return firsts;
  }

  // A short pass folds as many rows for its suffixes as a long one, so lanes that are ahead wait.
  void merge(Index limit) {
    const std::vector firsts = first_windows(std::min(fits_.oldest() + stage_, limit), true);
    fits_.build_blocks(limit);
    merging_.run(firsts, limit);
    for (const Index window : firsts) --pauses_[fits_.lane_of(window)].passes_left;
  }

  void exchange(Index limit) {
    end_ = std::min(std::max(end_, fits_.oldest()) + stage_, limit);
    fits_.build_blocks(end_);
    exchanging_.run(first_windows(end_, false), end_, std::min(end_ + stage_, limit));
    for (Index lane = 0; lane < fits_.lanes(); ++lane) {
      const Index chain = fits_.chain_of(lane);
      if (!exchanging_.has_stopped(chain)) continue;
      // All lanes of a chain must decide alike.
      const Index next = layout_.aligned() ? fits_.next(lane) : fits_.oldest();
      const Index expected = std::min(exchanging_.lasted(chain), fits_.count(next, windows_));
      Pause& pause = pauses_[lane];
      if (tuning::kFoldsSavedByExchange * expected >= layout_.blocks) {
        pause.next_length = 1;
      } else {
        pause.passes_left = pause.next_length;
        pause.next_length *= 2;
      }
    }
  }

  SlidingFits fits_;
  const Layout layout_;
  const Index windows_, stage_;
  Exchanging exchanging_;
  Merging merging_;
  std::vector<Pause> pauses_;
  Index end_ = 0;  // Of the last stage of exchanges.
};

}  // namespace

void run_sliding(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team) {
  SlidingRun(segment, source, kernels, team).run();
}

double sliding_workspace(Layout layout, double unknowns, double observables, int threads) {
  const double pitch = unknowns + kLine, rows = observables * layout.blocks;
  const double blocks = observables * blocks_held(layout) * pitch;
  const double lanes = layout.stride * kColumns * (rows + observables + 26 * pitch);
  const double decomposition =
      (Factor::workspace(rows, unknowns) + Folder::workspace(unknowns)) / 8;
  if (rows < unknowns) return 8 * (blocks + lanes + threads * decomposition);

  const double triangle = pitch * (pitch + kLine) / 2;
  const Index merged = Merging::group_size(layout, unknowns, observables);
  // Otherwise exchanges stay in the lane's own triangle.
  const Index exchanged = Exchanging::runs_ahead(layout, unknowns, threads)
                              ? Exchanging::group_size(layout, unknowns, triangle, threads)
                              : 0;
  const double stored = layout.stride + Merging::triangles(layout, merged, triangle, threads);
  // A factor that is merged may also hold its singular vectors.
  const double of_worker = (2 * merged + std::max(merged, exchanged)) * (triangle + 20 * pitch);
  return 8 * (blocks + lanes + stored * triangle + threads * (of_worker + decomposition));
}

}  // namespace rdmcore
