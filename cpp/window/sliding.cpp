// A lane is the times that are equal modulo the stride. A pass takes the next L = ℓ + 1 windows of
// every lane, which span its blocks 0 … 2L − 2. Window i is a suffix of the first L blocks and a
// prefix of the rest, so two chains of updates give every suffix and prefix factor, and one merge
// gives a window's. Neighbouring windows share that merge, and add their own blocks by bisection.
// None of this depends on the data, so it runs in parallel; only the fits take turns.
#include "window/sliding.hpp"

#include <algorithm>
#include <cmath>
#include <deque>

#include "support/tuning.hpp"
#include "window/lane.hpp"

namespace rdmcore {
namespace {

// It does not depend on the threads, so neither does any bit of the result.
Index group_size(Layout layout, double unknowns, double block_rows) {
  if (!layout.aligned()) return 1;  // Consecutive windows then lie in different lanes.
  const auto rows_per_window = [&](double group) {
    const double updates = 3 / group + 2 * (group - 1) / group;
    return unknowns / 3 / group + block_rows * std::log2(group) +
           tuning::kUpdateOverheadRows * updates;
  };
  Index group = 1;
  while (2 * group <= std::min(tuning::kLargestGroup, layout.blocks / 4) &&
         rows_per_window(2.0 * group) < rows_per_window(group)) {
    group *= 2;
  }
  return group;
}

// How many lanes have their chains in memory at once.
Index batch_size(Layout layout, double chain_bytes, int threads) {
  if (!layout.aligned()) return layout.stride;
  const auto fitting = static_cast<Index>(tuning::kChainBytes / chain_bytes);
  return std::min(layout.stride, std::max(fitting, ceil_div(threads, 2)));
}

class SlidingRun {
 public:
  SlidingRun(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team)
      : segment_(segment),
        source_(source),
        team_(team),
        geometry_(kernels, segment.unknowns, segment.observed),
        window_blocks_(segment.layout.blocks),
        stride_(segment.layout.stride),
        wide_(Factor::is_wide(geometry_, window_blocks_)),
        group_(wide_ ? 1 : group_size(segment.layout, segment.unknowns, segment.observed)),
        groups_(ceil_div(std::min(window_blocks_, ceil_div(segment.windows(), stride_)), group_)),
        batch_(batch_size(segment.layout, 16.0 * groups_ * geometry_.triangle_size, team.size())),
        ring_size_(std::min(2 * window_blocks_ * stride_, segment.times)),
        ring_(ring_size_ * segment.observables * geometry_.pitch),
        chains_(wide_ ? 0 : 2 * batch_ * groups_ * geometry_.triangle_size),
        truth_(geometry_.order),
        tables_(batch_ * 2 * window_blocks_),
        turns_(segment.layout.aligned() ? stride_ : 1) {
    std::copy_n(segment.probes, segment.unknowns, truth_.data());
    for (Index lane = 0; lane < std::ssize(turns_); ++lane) turns_[lane].pass_to(lane);
    for (Index lane = 0; lane < std::min(stride_, segment.windows()); ++lane) {
      lanes_.emplace_back(geometry_, window_blocks_, team, segment.data_is_relative);
    }
    for (int worker = 0; worker < team.size(); ++worker) {
      workers_.push_back({Folder(geometry_, team), Predictor(geometry_, segment, team), {}});
      for (Index i = 0; i < group_; ++i) {
        workers_.back().factors.emplace_back(geometry_, segment.r_tol);
      }
    }
  }

  void run() {
    for (pass_start_ = 0; pass_start_ < segment_.windows(); pass_start_ = pass_end_) {
      pass_end_ = std::min(pass_start_ + window_blocks_ * stride_, segment_.windows());
      build_blocks(pass_end_ + segment_.layout.span());
      const Index lanes = std::min(stride_, pass_end_ - pass_start_);
      for (first_lane_ = 0; first_lane_ < lanes; first_lane_ += batch_) {
        run_batch(std::min(batch_, lanes - first_lane_));
      }
    }
  }

 private:
  struct Worker {
    Folder folder;
    Predictor predictor;
    std::deque<Factor> factors;
  };

  double* block(Index time) {
    return ring_.data() + time % ring_size_ * segment_.observables * geometry_.pitch;
  }

  // `slot` numbers the lanes of the current batch.
  Index window_index(Index slot, Index i) const {
    return pass_start_ + first_lane_ + slot + i * stride_;
  }
  Index window_count(Index slot) const {
    return ceil_div(pass_end_ - window_index(slot, 0), stride_);
  }
  Blocks blocks(Index slot, Index first, Index last) const {
    return Blocks(tables_).subspan(slot * 2 * window_blocks_ + first, last - first);
  }
  double* suffix(Index slot, Index group) {
    return chains_.data() + (2 * slot * groups_ + group) * geometry_.triangle_size;
  }
  double* prefix(Index slot, Index group) { return suffix(slot, groups_ + group); }

  void build_blocks(Index end) {
    std::vector<double*> blocks;
    for (Index time = built_; time < end; ++time) blocks.push_back(block(time));
    source_.build(built_, blocks);
    if (built_ == 0 && segment_.start_probes) {
      const Index entries = segment_.observables * geometry_.pitch;
      team_.for_each_run(segment_.layout.span(), entries, [&](Index time, int worker) {
        workers_[worker].predictor.start_probes(time, block(time), truth_.data());
      });
    }
    built_ = end;
  }

  void run_batch(Index slots) {
    for (Index slot = 0; slot < slots; ++slot) {
      for (Index i = 0; i < 2 * window_blocks_; ++i) {
        tables_[slot * 2 * window_blocks_ + i] = block(window_index(slot, i));
      }
    }
    if (!wide_) {
      team_.for_each(2 * slots, [&](Index task, int worker) {
        if (task < slots) {
          build_suffixes(task, workers_[worker].folder);
        } else {
          build_prefixes(task - slots, workers_[worker].folder);
        }
        workers_[worker].folder.finish();
      });
    }
    team_.for_each(ceil_div(window_count(0), group_) * slots, [&](Index task, int worker) {
      run_group(task % slots, task / slots, workers_[worker]);
    });
  }

  // A group's suffix starts at the oldest block of its last window.
  void build_suffixes(Index slot, Folder& folder) {
    const Index count = window_count(slot);
    Index end = window_blocks_;
    for (Index group = ceil_div(count, group_) - 1; group >= 0; --group) {
      const Index start = std::min((group + 1) * group_, count) - 1;
      folder.add_blocks(suffix(slot, group),
                        end == window_blocks_ ? nullptr : suffix(slot, group + 1),
                        blocks(slot, start, end));
      end = start;
    }
  }

  // A group's prefix ends with the newest block of its first window. The first group has none.
  void build_prefixes(Index slot, Folder& folder) {
    for (Index group = 1; group * group_ < window_count(slot); ++group) {
      const Index end = window_blocks_ + group * group_;
      folder.add_blocks(prefix(slot, group), group == 1 ? nullptr : prefix(slot, group - 1),
                        blocks(slot, end - group_, end));
    }
  }

  // The factor of what the windows `first` … `last` − 1 have in common.
  void merge(Index slot, Index first, Index last, double* triangle, Folder& folder) {
    const Index group = first / group_;
    const Blocks older = blocks(slot, last - 1, window_blocks_);
    const Blocks newer = blocks(slot, window_blocks_, window_blocks_ + first);
    const bool older_is_longer = older.size() >= newer.size();
    const Blocks shorter = older_is_longer ? newer : older;
    const double* longer = older_is_longer ? suffix(slot, group) : prefix(slot, group);
    if (3 * std::ssize(shorter) * geometry_.block_rows <= geometry_.unknowns) {
      folder.add_blocks(triangle, longer, shorter);
    } else {
      folder.add_triangle(triangle, longer,
                          older_is_longer ? prefix(slot, group) : suffix(slot, group));
    }
  }

  void bisect(Index slot, Index first, Index last, Worker& worker) {
    if (last - first == 1) return;
    Factor& older = worker.factors[first % group_];
    const Index middle = (first + last) / 2;
    Factor& newer = worker.factors[middle % group_];
    const double* common = older.triangle();
    worker.folder.add_blocks(newer.triangle(), common,
                             blocks(slot, window_blocks_ + first, window_blocks_ + middle));
    worker.folder.add_blocks(older.triangle(), common, blocks(slot, middle - 1, last - 1));
    bisect(slot, first, middle, worker);
    bisect(slot, middle, last, worker);
  }

  void run_group(Index slot, Index group, Worker& worker) {
    const Index first = group * group_, last = std::min(first + group_, window_count(slot));
    if (first >= last) return;
    if (wide_) {
      worker.factors[0].factorise(blocks(slot, first, first + window_blocks_), worker.folder);
    } else {
      merge(slot, first, last, worker.factors[0].triangle(), worker.folder);
      bisect(slot, first, last, worker);
      worker.folder.finish();
      team_.for_each_run(last - first, geometry_.triangle_size,
                         [&](Index i, int) { worker.factors[i].finish(team_); });
    }

    const bool aligned = segment_.layout.aligned();
    Turn& turn = turns_[aligned ? first_lane_ + slot : 0];
    team_.await(turn, window_index(slot, first));
    for (Index i = first; i < last; ++i) advance(slot, i, worker);
    turn.pass_to(aligned ? window_index(slot, last) : window_index(slot, first) + 1);
    team_.count_steps(last - first);
  }

  void advance(Index slot, Index i, Worker& worker) {
    const Index index = window_index(slot, i);
    const Window window = worker.predictor.window(index, blocks(slot, i, i + window_blocks_));
    const Factor& factor = worker.factors[i % group_];
    Lane& lane = lanes_[first_lane_ + slot];
    if (i == 0) {
      lane.anchor(window);
    } else {
      lane.slide(blocks(slot, i - 1, i).front(), window);
    }
    const double residual = lane.fit(factor, window);
    worker.predictor.predict(index, block(index + segment_.layout.span()), lane.solution(),
                             truth_.data());
    worker.predictor.report(index, factor, residual, lane.solution());
  }

  const Segment& segment_;
  BlockSource& source_;
  Team& team_;
  const Geometry geometry_;
  const Index window_blocks_, stride_;
  const bool wide_;
  const Index group_, groups_, batch_, ring_size_;
  Buffer<double> ring_, chains_;
  Buffer<Quad> truth_;
  std::vector<const double*> tables_;
  std::vector<Turn> turns_;
  std::deque<Lane> lanes_;
  std::deque<Worker> workers_;
  Index built_ = 0, pass_start_ = 0, pass_end_ = 0, first_lane_ = 0;
};

}  // namespace

void run_sliding(const Segment& segment, BlockSource& source, const Kernels& kernels, Team& team) {
  SlidingRun(segment, source, kernels, team).run();
}

double sliding_workspace(Layout layout, double unknowns, double observables, int threads) {
  const double pitch = unknowns + kLine, rows = observables * layout.blocks;
  const double ring = 2 * rows * layout.stride * pitch;
  const double lanes = layout.stride * kColumns * (rows + 20 * pitch);
  const double decomposition =
      (Factor::workspace(rows, unknowns) + Folder::workspace(unknowns)) / 8;
  if (rows < unknowns) return 8 * (ring + lanes + threads * decomposition);

  const Index group = group_size(layout, unknowns, observables);
  const double triangle = pitch * (pitch + kLine) / 2;
  const double chain = 2 * triangle * ceil_div(layout.blocks, group);
  const double chains = chain * batch_size(layout, 8 * chain, threads);
  return 8 *
         (ring + lanes + chains + threads * (group * (3 * triangle + 20 * pitch) + decomposition));
}

}  // namespace rdmcore
