// What both ways of factoring sliding windows share: the blocks, and the lanes that are fitted.
//
// A lane is the times that are equal modulo the stride.
#pragma once

#include <deque>
#include <vector>

#include "window/lane.hpp"
#include "window/sliding.hpp"

namespace rdmcore {

class SlidingFits {
 public:
  SlidingFits(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team);

  Index lanes() const { return std::ssize(next_); }
  Index lane_of(Index window) const { return window % layout.stride; }
  Index chain_of(Index window) const { return window % layout.chains(); }
  // The first window that is not yet fitted: of a lane, and of all.
  Index next(Index lane) const { return next_[lane]; }
  Index oldest() const { return std::ranges::min(next_); }
  // How many windows of its lane there are from `window` on, before `end`.
  Index count(Index window, Index end) const { return ceil_div(end - window, layout.stride); }

  // Starts a stage of the work. Returns the end of the windows whose blocks can be held in it.
  Index begin_stage();
  // Builds the blocks of all windows before `end`. Fits of earlier ones may go on meanwhile.
  void build_blocks(Index end);
  // The blocks `first` … `last` − 1 of a lane, counted from the oldest one of `window`.
  Blocks blocks(Index window, Index first, Index last) const {
    return Blocks(table_).subspan(place(window) + first, last - first);
  }
  Blocks blocks(Index window) const { return blocks(window, 0, layout.blocks); }
  // The block that the lane's window before this one held, and this one does not.
  const double* leaving(Index window) const { return table_[place(window) - 1]; }

  // A task fits its windows between these two calls. `last` is the last of them.
  void await_turn(Index window) { team.await(turns_[chain_of(window)], window); }
  void pass_turn(Index last) { turns_[chain_of(last)].pass_to(last + layout.chains()); }
  void fit(Index window, const Factor& factor, double drift, int worker);

  // A worker's own means of factoring.
  Folder& folder(int worker) { return workers_[worker].folder; }
  Factor& factor(int worker, Index i);

  const Segment& segment;
  const Layout layout;
  const Geometry geometry;
  Team& team;

 private:
  struct Worker {
    Folder folder;
    Buffer<Quad> rows;  // One for each observable.
    std::deque<Factor> factors;
  };

  Index place(Index time) const { return time % layout.stride * rounds_ + time / layout.stride; }
  Block whole_block(Index time) const {
    return geometry.block(table_[place(time)], segment.observables);
  }

  void start_probes(Index time, int worker);
  void predict(Index window, const Quad* solution, int worker);
  void report(Index window, const Factor& factor, double residual, const Quad* solution) const;

  BlockSource& source_;
  const Index rounds_;  // The most times of one lane.
  Buffer<double> storage_;
  std::vector<double*> unused_;  // The last one is taken first, so that few pages are touched.
  std::vector<double*> table_;   // Each time's block, lane after lane.
  Index released_ = 0, built_ = 0;

  Buffer<Quad> truth_;
  std::vector<Index> next_;
  std::vector<Turn> turns_;
  std::deque<Lane> lanes_;
  std::deque<Worker> workers_;
};

// The most blocks that `SlidingFits` holds: those of a window's length of windows in every lane,
// and the one that leaves each lane first.
inline Index blocks_held(Layout layout) { return (2 * layout.blocks + 1) * layout.stride; }

}  // namespace rdmcore
