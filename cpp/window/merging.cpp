#include "window/merging.hpp"

#include <algorithm>
#include <cmath>

#include "support/tuning.hpp"

namespace rdmcore {
namespace {

// How many lanes have their suffixes and prefixes in memory at once.
Index batch_size(Layout layout, double lane_bytes, int threads) {
  if (!layout.aligned()) return layout.stride;
  const auto fitting = static_cast<Index>(tuning::kMergedBytes / lane_bytes);
  return std::min(layout.stride, std::max(fitting, ceil_div(threads, 2)));
}

}  // namespace

// It does not depend on the threads, so neither does any bit of the result.
Index Merging::group_size(Layout layout, double unknowns, double block_rows) {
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

// A shorter pass takes fewer for each lane, and more lanes only within `kMergedBytes`.
double Merging::triangles(Layout layout, Index group, double triangle_size, int threads) {
  const double of_lane = 2.0 * ceil_div(layout.blocks, group);
  const double of_batch = of_lane * batch_size(layout, 8 * of_lane * triangle_size, threads);
  return std::max(of_batch, tuning::kMergedBytes / (8 * triangle_size));
}

Merging::Merging(SlidingFits& fits)
    : fits_(fits),
      layout_(fits.layout),
      geometry_(fits.geometry),
      wide_(Factor::is_wide(geometry_, layout_.blocks)),
      group_(wide_ ? 1 : group_size(layout_, geometry_.unknowns, geometry_.block_rows)) {}

void Merging::run(std::span<const Index> firsts, Index end) {
  end_ = end;
  groups_ = ceil_div(fits_.count(firsts.front(), end), group_);
  const Index of_lane = 2 * groups_ * geometry_.triangle_size;
  const Index batch = batch_size(layout_, 8.0 * of_lane, fits_.team.size());
  if (!wide_ && triangles_.size() < batch * of_lane) {
    triangles_ = {};  // The old ones go first.
    triangles_ = Buffer<double>(batch * of_lane);
  }
  for (Index done = 0; done < std::ssize(firsts); done += batch) {
    firsts_ = firsts.subspan(done, std::min(batch, std::ssize(firsts) - done));
    run_batch();
  }
}

void Merging::run_batch() {
  const Index slots = std::ssize(firsts_);
  if (!wide_) {
    fits_.team.for_each(2 * slots, [&](Index task, int worker) {
      Folder& folder = fits_.folder(worker);
      if (task < slots) {
        build_suffixes(task, folder);
      } else {
        build_prefixes(task - slots, folder);
      }
      folder.finish();
    });
  }
  fits_.team.for_each(ceil_div(window_count(0), group_) * slots, [&](Index task, int worker) {
    run_group(task % slots, task / slots, worker);
  });
}

// A group's suffix starts at the oldest block of its last window.
void Merging::build_suffixes(Index slot, Folder& folder) {
  const Index count = window_count(slot);
  Index end = layout_.blocks;
  for (Index group = ceil_div(count, group_) - 1; group >= 0; --group) {
    const Index start = std::min((group + 1) * group_, count) - 1;
    folder.add_blocks(suffix(slot, group),
                      end == layout_.blocks ? nullptr : suffix(slot, group + 1),
                      blocks(slot, start, end));
    end = start;
  }
}

// A group's prefix ends with the newest block of its first window. The first group has none.
void Merging::build_prefixes(Index slot, Folder& folder) {
  for (Index group = 1; group * group_ < window_count(slot); ++group) {
    const Index end = layout_.blocks + group * group_;
    folder.add_blocks(prefix(slot, group), group == 1 ? nullptr : prefix(slot, group - 1),
                      blocks(slot, end - group_, end));
  }
}

// The factor of what the windows `first` … `last` − 1 have in common.
void Merging::merge(Index slot, Index first, Index last, double* triangle, Folder& folder) {
  const Index group = first / group_;
  const Blocks older = blocks(slot, last - 1, layout_.blocks);
  const Blocks newer = blocks(slot, layout_.blocks, layout_.blocks + first);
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

void Merging::bisect(Index slot, Index first, Index last, int worker) {
  if (last - first == 1) return;
  const Index middle = (first + last) / 2;
  double* older = fits_.factor(worker, first % group_).triangle();
  double* newer = fits_.factor(worker, middle % group_).triangle();
  Folder& folder = fits_.folder(worker);
  folder.add_blocks(newer, older, blocks(slot, layout_.blocks + first, layout_.blocks + middle));
  folder.add_blocks(older, older, blocks(slot, middle - 1, last - 1));
  bisect(slot, first, middle, worker);
  bisect(slot, middle, last, worker);
}

void Merging::run_group(Index slot, Index group, int worker) {
  const Index first = group * group_, last = std::min(first + group_, window_count(slot));
  if (first >= last) return;
  Team& team = fits_.team;
  Folder& folder = fits_.folder(worker);
  if (wide_) {
    fits_.factor(worker, 0).factorise(fits_.blocks(window_index(slot, first)), folder);
  } else {
    merge(slot, first, last, fits_.factor(worker, 0).triangle(), folder);
    bisect(slot, first, last, worker);
    folder.finish();
    team.for_each_run(last - first, geometry_.triangle_size,
                      [&](Index i, int) { fits_.factor(worker, i).finish(team); });
  }

  fits_.await_turn(window_index(slot, first));
  for (Index i = first; i < last; ++i) {
    fits_.fit(window_index(slot, i), fits_.factor(worker, i - first), 0, worker);
  }
  fits_.pass_turn(window_index(slot, last - 1));
}

}  // namespace rdmcore
