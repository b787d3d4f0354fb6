#include "window/fits.hpp"

#include <algorithm>
#include <cmath>

#include "window/shared_products.hpp"

namespace rdmcore {

SlidingFits::SlidingFits(const Segment& segment, BlockSource& source, const Kernels& kernels,
                         Team& team)
    : segment(segment),
      layout(segment.layout),
      geometry(kernels, segment.unknowns, segment.observed),
      team(team),
      source_(source),
      rounds_(ceil_div(segment.times, layout.stride)),
      table_(rounds_ * layout.stride),
      truth_(geometry.order),
      turns_(layout.chains()) {
  const Index held = std::min(blocks_held(layout), segment.times);
  const Index block_size = segment.observables * geometry.pitch;
  storage_ = Buffer<double>(held * block_size);
  for (Index i = held - 1; i >= 0; --i) unused_.push_back(storage_.data() + i * block_size);
  std::copy_n(segment.probes, segment.unknowns, truth_.data());
  for (Index lane = 0; lane < std::min(layout.stride, segment.windows()); ++lane) {
    next_.push_back(lane);
    lanes_.emplace_back(geometry, layout.blocks, team, segment.data_is_relative);
  }
  for (int worker = 0; worker < team.size(); ++worker) {
    workers_.push_back({Folder(geometry, team), Buffer<Quad>(segment.observables), {}});
  }
}

Index SlidingFits::begin_stage() {
  const Index first = oldest();
  for (; released_ < first - layout.stride; ++released_) {
    unused_.push_back(table_[place(released_)]);
  }
  if (layout.aligned()) {
    for (Index lane = 0; lane < lanes(); ++lane) turns_[lane].pass_to(next_[lane]);
  } else {
    turns_[0].pass_to(first);
  }
  return std::min(first + layout.blocks * layout.stride, segment.windows());
}

void SlidingFits::build_blocks(Index end) {
  std::vector<double*> blocks;
  for (Index time = built_; time < end + layout.span(); ++time) {
    blocks.push_back(table_[place(time)] = unused_.back());
    unused_.pop_back();
  }
  if (blocks.empty()) return;
  source_.build(built_, blocks);
  if (built_ == 0 && segment.start_probes) {
    const Index entries = segment.observables * geometry.pitch;
    team.for_each_run(layout.span(), entries,
                      [&](Index time, int worker) { start_probes(time, worker); });
  }
  built_ += std::ssize(blocks);
}

void SlidingFits::start_probes(Index time, int worker) {
  const Block block = whole_block(time);
  Quad* values = workers_[worker].rows.data();
  geometry.kernels.multiply(block.entries, block.rows, block.columns, block.pitch, truth_.data(),
                            values);
  segment.start_probes_at(time, values);
}

void SlidingFits::fit(Index window, const Factor& factor, double drift, int worker) {
  prefetch(table_[place(window + layout.span())], segment.observables * geometry.pitch);
  const Window held{blocks(window), segment.values_at(window), layout.stride * segment.observables};
  Lane& lane = lanes_[lane_of(window)];
  if (window / layout.stride % anchor_period(layout) == 0) {
    lane.anchor(held);
  } else {
    lane.slide(leaving(window), held);
  }
  const double residual = lane.fit(factor, held, drift);
  predict(window, lane.solution(), worker);
  report(window, factor, residual, lane.solution());
  next_[lane_of(window)] = window + layout.stride;
  team.count_steps(1);
}

void SlidingFits::predict(Index window, const Quad* solution, int worker) {
  const Kernels& kernels = geometry.kernels;
  const Block block = whole_block(window + layout.span());
  Quad* values = segment.values_at(window + layout.span());
  Quad* errors = workers_[worker].rows.data();
  if (!is_worth_sharing(block)) {
    return segment.record_errors(window,
                                 kernels.predict(block, solution, truth_.data(), values, errors));
  }
  const Index bands = std::min<Index>(team.size(), ceil_div(block.rows, kLine));
  team.for_each(bands, [&](Index band, int) {
    const Index last = cut(block.rows, kLine, band + 1, bands);
    for (Index row = cut(block.rows, kLine, band, bands); row < last; row += kLine) {
      kernels.predict(
          geometry.block(block.entries + row * block.pitch, std::min(kLine, last - row)), solution,
          truth_.data(), values + row, errors + row);
    }
  });
  segment.record_errors(window, kernels.squared_norm(errors, block.rows));
}

void SlidingFits::report(Index window, const Factor& factor, double residual,
                         const Quad* solution) const {
  const Diagnostics& out = segment.diagnostics;
  out.residual[window] = residual;
  out.rank[window] = factor.rank();
  out.condition[window] = factor.condition();
  if (out.step_length != nullptr) {
    out.step_length[window] =
        std::sqrt(geometry.kernels.squared_norm(solution, geometry.order).column[kData]);
  }
  if (out.fits == nullptr) return;
  for (Index i = 0; i < segment.unknowns; ++i) {
    out.fits[window * segment.unknowns + i] = solution[i].column[kData];
  }
}

Factor& SlidingFits::factor(int worker, Index i) {
  std::deque<Factor>& factors = workers_[worker].factors;
  while (std::ssize(factors) <= i) factors.emplace_back(geometry, segment.r_tol);
  return factors[i];
}

}  // namespace rdmcore
