#include "window/exchanging.hpp"

#include <algorithm>

#include "support/tuning.hpp"

namespace rdmcore {

// Wide triangles do not stay in cache anyway. Their group is a pipeline for the idle threads.
Index Exchanging::group_size(Layout layout, double unknowns, double triangle_size, int threads) {
  if (!layout.aligned()) return 1;  // Consecutive windows then lie in different lanes.
  const auto cached = static_cast<Index>(tuning::kExchangedEntries / triangle_size);
  if (unknowns < tuning::kUnknownsWorthThreads) return std::max<Index>(cached, 1);
  const Index least = runs_ahead(layout, unknowns, threads) ? ceil_div(threads, layout.stride)
                                                            : tuning::kExchangesPerTask;
  return std::min(std::max(cached, least), tuning::kLargestGroup);
}

Exchanging::Exchanging(SlidingFits& fits)
    : fits_(fits),
      stride_(fits.layout.stride),
      group_(group_size(fits.layout, fits.geometry.unknowns, fits.geometry.triangle_size,
                        fits.team.size())),
      runs_ahead_(runs_ahead(fits.layout, fits.geometry.unknowns, fits.team.size())),
      chains_(fits.lanes()) {
  for (Index lane = 0; lane < fits.lanes(); ++lane) lanes_.emplace_back(fits.geometry, fits.team);
}

void Exchanging::run(std::span<const Index> firsts, Index end, Index next_end) {
  for (Chain& chain : chains_) chain.has_stopped = false;
  for (const Index window : firsts) {
    LaneFactor& lane = lane_of(window);
    lane.turn.pass_to(window);
    if (lane.factor) continue;
    lane.factor.emplace(fits_.geometry, fits_.segment.r_tol);
    lane.fresh_window = window;
  }
  std::vector<Index> starts;
  for (const Index first : firsts) {
    for (Index window = first; window < end; window += group_ * stride_) starts.push_back(window);
  }
  std::ranges::sort(starts);

  fits_.team.for_each(1 + std::ssize(starts), [&](Index task, int worker) {
    if (task == 0) return fits_.build_blocks(next_end);
    const Index first = starts[task - 1];
    const Index count = std::min(group_, fits_.count(first, end));
    if (runs_ahead_) prefetch_blocks(first, count);
    fits_.team.await(lane_of(first).turn, first);
    if (runs_ahead_) {
      run_ahead(first, count, worker);
    } else {
      run_in_place(first, count, worker);
    }
  });
  for (Index lane = 0; lane < fits_.lanes(); ++lane) {
    if (has_stopped(fits_.chain_of(lane))) lanes_[lane].factor.reset();
  }
}

// Another core built them, and their way here should not hold up the lane's folds.
void Exchanging::prefetch_blocks(Index first, Index count) const {
  const Index entries = fits_.geometry.block_rows * fits_.geometry.pitch;
  for (Index window = first; window < first + count * stride_; window += stride_) {
    prefetch(fits_.blocks(window).back(), entries);
    if (window >= stride_) prefetch(fits_.leaving(window), entries);
  }
}

// The lane's next task folds while this one estimates and fits.
void Exchanging::run_ahead(Index first, Index count, int worker) {
  LaneFactor& lane = lane_of(first);
  const Chain& chain = chain_of(first);
  if (!chain.has_stopped) {
    const double* source = lane.factor->triangle();
    for (Index i = 0; i < count; ++i) {
      double* triangle = fits_.factor(worker, i).triangle();
      fold(first + i * stride_, source, triangle, worker);
      source = triangle;
    }
    fits_.folder(worker).finish();
    std::copy_n(source, fits_.geometry.triangle_size, lane.factor->triangle());
  }
  lane.turn.pass_to(first + count * stride_);

  for (Index i = 0; i < count && !chain.has_stopped; ++i) {
    fits_.factor(worker, i).estimate(fits_.team);
  }
  for (Index i = 0; i < count; ++i) settle(first + i * stride_, fits_.factor(worker, i), worker);
}

// One triangle stays in cache.
void Exchanging::run_in_place(Index first, Index count, int worker) {
  LaneFactor& lane = lane_of(first);
  Factor& factor = *lane.factor;
  for (Index window = first; window < first + count * stride_; window += stride_) {
    if (!chain_of(first).has_stopped) {
      fold(window, factor.triangle(), factor.triangle(), worker);
      fits_.folder(worker).finish();
      factor.estimate(fits_.team);
    }
    settle(window, factor, worker);
  }
  lane.turn.pass_to(first + count * stride_);
}

void Exchanging::fold(Index window, const double* source, double* triangle, int worker) {
  Folder& folder = fits_.folder(worker);
  if (window == lane_of(window).fresh_window) {
    folder.add_blocks(triangle, nullptr, fits_.blocks(window));
  } else {
    folder.exchange(triangle, source, fits_.blocks(window).last(1), fits_.leaving(window));
  }
}

// In the window's turn, fits it or stops its chain.
void Exchanging::settle(Index window, const Factor& factor, int worker) {
  Chain& chain = chain_of(window);
  fits_.await_turn(window);
  if (!chain.has_stopped) {
    LaneFactor& lane = lane_of(window);
    const Index exchanges = (window - lane.fresh_window) / stride_;
    if (exchanges == 0) lane.drift.restart(factor);
    const double drift = exchanges == 0 ? 0 : lane.drift.after(fits_.leaving(window), factor);
    if (factor.is_regular() && drift < kLargestDrift) {
      fits_.fit(window, factor, drift, worker);
    } else {
      chain.lasted = exchanges;
      chain.has_stopped = true;
    }
  }
  fits_.pass_turn(window);
}

}  // namespace rdmcore
