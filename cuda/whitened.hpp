// Many windows from one Householder factor.
//
// MᵀM loses everything below 1e-8. But neighbouring windows hold nearly the same rows, so the
// triangle R of all the rows in a group makes each window's Z = M R⁻¹ nearly orthonormal, and
// G = ZᵀZ safe. G slides by two blocks a window, and its Cholesky factors L come in batches.
// The fit is x₀ + R⁻¹z. The anchor x₀ is an earlier fit, and z fits the deviations d = y − M x₀,
// which are so small that the digits lost in G do not matter. As on the CPU, the anchor only guards
// against rounding: the fit depends on the window alone.
#pragma once

#include "kernels/group.hpp"
#include "library.hpp"
#include "record.hpp"

namespace rdmcore::cuda {

class WhitenedWindows {
 public:
  // A group has at most `largest_group` ≤ span windows, so that only given values leave it. A
  // batch has `batch` of them, and holds at least the first window of every lane.
  WhitenedWindows(Queue& queue, Record& record, Ring ring, Index largest_group, Index batch);

  static Index bytes_per_batched_window(const Shape& shape);

  struct Outcome {
    Index accepted;
    bool may_truncate;  // Whether the next window was refused for that, and not for its G.
  };

  // Predicts from up to `count` windows, and stops at the first that fails a test.
  Outcome advance(Index first, Index count);
  // Other windows have been solved in between.
  void start_afresh() { anchored_ = keeps_triangle_ = false; }

 private:
  Outcome attempt(Group group);
  void find_triangle(Group group);
  void whiten(Group group);
  void factor(Group group, Batch batch);
  void estimate_largest(Index count);
  void find_anchors(Group group);
  void project_first_windows(Group group, Index lanes, Strided out);
  void solve_sides(Group group, Batch batch);
  void estimate_smallest(Index count);
  Outcome judge(Group group, Batch batch);
  void predict(Group group, Index count);
  void solve_grams(View<double*> sides, Index columns, Index count);

  Queue& queue_;
  Record& record_;
  const Ring ring_;
  const Shape shape_;
  const Index batch_;
  bool anchored_ = false, keeps_triangle_ = false, keeping_has_failed_ = false;
  double largest_diagonal_ = 1, worst_gram_condition_ = 0;  // Within the group.

  Arena arena_;
  Norms norms_;
  Reals triangle_, scalars_, workspace_, lanes_, latest_grams_;
  Reals start_, large_start_, side_starts_;
  Reals anchors_, fits_, fitted_norms_, squares_;
  Quads deviations_, misfits_;
  Reals grams_, changes_, sides_, iterates_, images_, diagonals_;
  View<double*> gram_table_, side_table_, iterate_table_;
  View<int> infos_;
  std::vector<int> host_infos_;
  std::vector<double> host_diagonals_;
};

}  // namespace rdmcore::cuda
