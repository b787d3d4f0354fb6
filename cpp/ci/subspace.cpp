#include "ci/subspace.hpp"

#include <algorithm>

namespace rdmcore::ci {
namespace {

// A piece of every target stays in the second cache. It is long enough to stream from memory, or
// with many targets, to pay for the sums across lanes.
constexpr Index kCachedNumbers = 24 << 10;
constexpr Index kPieceUnit = 24;  // Whole tiles of `mix`, in every width.
constexpr Index kShortestPiece = 6 * kPieceUnit;
constexpr Index kLongestPiece = 170 * kPieceUnit;
// Each task has overlaps of its own, so there are few. Their number depends on the length alone.
constexpr Index kMostTasks = 64;
constexpr Index kShortestTask = 2048;
// The sources that are read at once. With 24, memory delivers half as much as with 4. More targets
// hide more of that wait.
constexpr Index kFewestStreams = 4;
constexpr Index kMostStreams = 12;

template <class Pointer>
void point_at(const std::vector<Pointer>& vectors, Index offset, std::vector<Pointer>& pieces) {
  for (Index i = 0; i < std::ssize(vectors); ++i) pieces[i] = vectors[i] + offset;
}

// Goes through `mixed`, since a target may be a source.
void mix_piece(const Recombination& work, const std::vector<const double*>& sources,
               const std::vector<double*>& targets, Index length, double* mixed, Index pitch,
               const Loops& loops) {
  const Index count = std::ssize(sources);
  const Index results = std::ssize(targets);
  for (Index i = 0; work.adds && i < results; ++i)
    std::copy_n(targets[i], length, mixed + i * pitch);
  const Index together = std::clamp(results, kFewestStreams, kMostStreams);
  for (Index first = 0; first < count; first += together) {
    loops.mix({work.mixing + first, count, sources.data() + first,
               std::min(together, count - first), mixed, results, pitch, work.adds || first > 0},
              length);
  }
  for (Index i = 0; i < results; ++i) std::copy_n(mixed + i * pitch, length, targets[i]);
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
      if (sources > 0) mix_piece(work, source_pieces, target_pieces, length, mixed, pitch, loops);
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
