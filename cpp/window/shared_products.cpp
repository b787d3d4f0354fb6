#include "window/shared_products.hpp"

#include <algorithm>
#include <bit>

#include "support/quad.hpp"

namespace rdmcore {
namespace {

// A triangular solve is a wave of tasks, each of which finds this many unknowns.
constexpr Index kBand = 64;

Index bands_of(const Block& a, const Team& team) {
  return std::clamp<Index>(2 * a.rows * a.columns / tuning::kEntriesPerTask, 1, team.size());
}

PackedTriangle diagonal_block(const PackedTriangle& r, Index first) {
  return {r.data + first, r.offsets + first, std::min(kBand, r.order - first)};
}

// Calls work(a, count, pitch, row) for the rows `first` … `last` − 1 from `column` on, in the runs
// that have one pitch.
template <class Work>
void for_each_line(const PackedTriangle& r, Index first, Index last, Index column, Work work) {
  for (Index row = first; row < last; row += kLine) {
    work(r.data + r.offsets[row] + column, std::min(kLine, last - row),
         r.offsets[row + 1] - r.offsets[row], row);
  }
}

}  // namespace

void multiply(const Kernels& kernels, Team& team, Block a, const Quad* x, Quad* y) {
  if (!is_worth_sharing(a)) return kernels.multiply(a.entries, a.rows, a.columns, a.pitch, x, y);
  const Index bands = bands_of(a, team);
  team.for_each(bands, [&](Index band, int) {
    const Index first = a.rows * band / bands, last = a.rows * (band + 1) / bands;
    kernels.multiply(a.entries + first * a.pitch, last - first, a.columns, a.pitch, x, y + first);
  });
}

void add_transposed(const Kernels& kernels, Team& team, Block a, const Quad* y, Quad* x) {
  if (!is_worth_sharing(a))
    return kernels.add_transposed(a.entries, a.rows, a.columns, a.pitch, y, x);
  const Index bands = bands_of(a, team);
  team.for_each(bands, [&](Index band, int) {
    const Index first = cut(a.columns, kLine, band, bands);
    const Index last = cut(a.columns, kLine, band + 1, bands);
    kernels.add_transposed(a.entries + first, a.rows, last - first, a.pitch, y, x + first);
  });
}

// A task takes in the finished unknowns in runs that halve as they come nearer, so that little is
// left to do when its turn comes.
void solve(const Kernels& kernels, Team& team, PackedTriangle r, const double* reciprocals, Quad* x,
           Quad* applied) {
  if (r.order < tuning::kUnknownsWorthWaves) return kernels.sweep_up(r, reciprocals, x, applied);
  if (applied != nullptr) kernels.sweep_up(r, reciprocals, nullptr, applied);
  const Index bands = ceil_div(r.order, kBand);
  Turn finished;
  team.for_each(bands, [&](Index task, int) {
    const Index first = (bands - 1 - task) * kBand;
    for (auto away = static_cast<Index>(std::bit_floor<std::size_t>(task)); away > 0; away /= 2) {
      const Index from = first + away * kBand, to = std::min(from + away * kBand, r.order);
      team.await(finished, task - away + 1);
      for_each_line(r, first, first + kBand, from,
                    [&](double* a, Index count, Index pitch, Index row) {
                      Quad known[kLine];
                      kernels.multiply(a, count, to - from, pitch, x + from, known);
                      for (Index i = 0; i < count; ++i) x[row + i] -= known[i];
                    });
    }
    kernels.sweep_up(diagonal_block(r, first), reciprocals + first, x + first, nullptr);
    finished.pass_to(task + 1);
  });
}

// Here a task reads columns, which stream from memory only in long runs: its band is wider.
void solve_transposed(const Kernels& kernels, Team& team, PackedTriangle r,
                      const double* reciprocals, Quad* x, Quad* applied) {
  if (r.order < tuning::kUnknownsWorthWaves) return kernels.sweep_down(r, reciprocals, x, applied);
  if (applied != nullptr) kernels.sweep_down(r, reciprocals, nullptr, applied);
  const Index width = std::clamp<Index>(padded(r.order / 16), 96, 256);
  Turn finished;
  team.for_each(ceil_div(r.order, width), [&](Index task, int) {
    const Index first = task * width, columns = std::min(width, r.order - first);
    for_each_line(r, 0, first, first, [&](double* a, Index count, Index pitch, Index row) {
      team.await(finished, row / width + 1);
      Quad negated[kLine];
      for (Index i = 0; i < count; ++i) negated[i] = -1 * x[row + i];
      kernels.add_transposed(a, count, columns, pitch, negated, x + first);
    });
    kernels.sweep_down({r.data + first, r.offsets + first, columns}, reciprocals + first, x + first,
                       nullptr);
    finished.pass_to(task + 1);
  });
}

}  // namespace rdmcore
