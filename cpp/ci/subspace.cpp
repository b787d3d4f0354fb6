#include "ci/subspace.hpp"

#include <algorithm>

namespace rdmcore::ci {
namespace {

// A piece of every target stays in the second cache. It is long enough to stream from memory, or
// with many targets, to pay for the sums across lanes.
constexpr Index kCachedNumbers = 24 << 10;
constexpr Index kPieceUnit = 24;  // Whole tiles of `add_mixed`, in every width.
constexpr Index kShortestPiece = 6 * kPieceUnit;
constexpr Index kLongestPiece = 170 * kPieceUnit;
// Each task has overlaps of its own, so there are few. Their number depends on the length alone.
constexpr Index kMostTasks = 64;
constexpr Index kShortestTask = 2048;

template <class Pointer>
void point_at(const std::vector<Pointer>& vectors, Index offset, std::vector<Pointer>& pieces) {
  for (Index i = 0; i < std::ssize(vectors); ++i) pieces[i] = vectors[i] + offset;
}

}  // namespace

void recombine(const Recombination& work, double* overlaps, const Loops& loops, Team& team) {
  const Index sources = std::ssize(work.sources);
  const Index targets = std::ssize(work.targets);
  const Index others = std::ssize(work.others);
  const Index fitting = kCachedNumbers / (targets + 1) / kPieceUnit * kPieceUnit;
  const Index piece = std::clamp(fitting, kShortestPiece, kLongestPiece);
  const Index pitch =
      piece | kLine;  // An odd count of cache lines spreads the rows over the cache.
  const Index tasks = std::clamp<Index>(work.length / kShortestTask, 1, kMostTasks);
  const Index entries = targets * others;
  const Index share = padded(entries);
  Buffer<double> shares(tasks * share);
  team.for_each(tasks, [&](Index task, int worker) {
    double* mixed = team.scratch(worker, targets * pitch);
    std::vector<double*> target_pieces(targets);
    std::vector<const double*> source_pieces(sources), other_pieces(others);
    const Index end = cut(work.length, kLine, task + 1, tasks);
    for (Index start = cut(work.length, kLine, task, tasks); start < end; start += piece) {
      const Index length = std::min(piece, end - start);
      point_at(work.targets, start, target_pieces);
      point_at(work.others, start, other_pieces);
      point_at(work.sources, start, source_pieces);
      if (sources > 0) {
        for (Index i = 0; i < targets; ++i) {
          if (work.adds) {
            std::copy_n(target_pieces[i], length, mixed + i * pitch);
          } else {
            std::fill_n(mixed + i * pitch, length, 0.0);
          }
        }
        loops.add_mixed(work.mixing, source_pieces.data(), sources, length, mixed, targets, pitch);
        for (Index i = 0; i < targets; ++i)
          std::copy_n(mixed + i * pitch, length, target_pieces[i]);
      }
      loops.add_dots(target_pieces.data(), targets, other_pieces.data(), others, length,
                     shares.data() + task * share);
      team.check();
    }
  });
  std::fill_n(overlaps, entries, 0.0);
  for (Index task = 0; task < tasks; ++task) {
    for (Index i = 0; i < entries; ++i) overlaps[i] += shares[task * share + i];
  }
}

}  // namespace rdmcore::ci
