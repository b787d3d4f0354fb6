// Factors of sliding windows, each from the one before it in its lane: one pass over the triangle
// folds in the block that enters and takes out the one that leaves.
//
// A task finds a few factors and hands the lane's triangle on, so that the next task can fold while
// this one estimates and fits. Each factor is judged in the order of the fits. A chain stops at the
// first that has drifted or may lack rank, and what was folded beyond it is dropped. So nothing
// depends on how the windows are cut into tasks, or on the threads.
#pragma once

#include <atomic>
#include <deque>
#include <optional>

#include "window/drift.hpp"
#include "window/fits.hpp"

namespace rdmcore {

class Exchanging {
 public:
  explicit Exchanging(SlidingFits& fits);

  // Fits the lanes from the ascending windows `firsts` on, up to `end` or until their chains stop.
  // Meanwhile it builds the blocks of the windows before `next_end`.
  void run(std::span<const Index> firsts, Index end, Index next_end);

  // Whether a chain stopped in the last `run`, and after how many exchanges.
  bool has_stopped(Index chain) const { return chains_[chain].has_stopped; }
  Index lasted(Index chain) const { return chains_[chain].lasted; }

  // Whether there are too few lanes for the threads, so that tasks of one lane must overlap. A
  // small lane would lose more by moving between cores.
  static bool runs_ahead(Layout layout, double unknowns, int threads) {
    return layout.stride < threads && unknowns >= tuning::kUnknownsWorthThreads;
  }
  // The windows in a task.
  static Index group_size(Layout layout, double unknowns, double triangle_size, int threads);

 private:
  struct LaneFactor {
    LaneFactor(const Geometry& geometry, Team& team) : drift(geometry, team) {}

    std::optional<Factor> factor;  // With the last triangle that was folded.
    Index fresh_window = 0;        // The last one that is factored from its rows.
    Turn turn;                     // For that triangle.
    Drift drift;
  };
  struct Chain {
    std::atomic<bool> has_stopped = false;
    Index lasted = 0;
  };

  LaneFactor& lane_of(Index window) { return lanes_[fits_.lane_of(window)]; }
  Chain& chain_of(Index window) { return chains_[fits_.chain_of(window)]; }

  void prefetch_blocks(Index first, Index count) const;
  void run_ahead(Index first, Index count, int worker);
  void run_in_place(Index first, Index count, int worker);
  void fold(Index window, const double* source, double* triangle, int worker);
  void settle(Index window, const Factor& factor, int worker);

  SlidingFits& fits_;
  const Index stride_, group_;
  const bool runs_ahead_;
  std::deque<LaneFactor> lanes_;
  std::deque<Chain> chains_;
};

}  // namespace rdmcore
