#include "whitened.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "tuning.hpp"

namespace rdmcore::cuda {
namespace {

// Each gains six digits or more, and the first window's own fit is one pass more.
constexpr int kAnchorPasses = 2;

}  // namespace

Index WhitenedWindows::bytes_per_batched_window(const Shape& shape) {
  return (shape.square() + 2 * sides_size(shape)) * Index{sizeof(double)};
}

WhitenedWindows::WhitenedWindows(Queue& queue, Record& record, Ring ring, Index largest_group,
                                 Index batch)
    : queue_(queue),
      record_(record),
      ring_(ring),
      shape_(record.shape),
      batch_(batch),
      norms_(arena_, shape_.unknowns, batch),
      host_infos_(batch + 1),
      host_diagonals_(batch) {
  const Group largest{shape_, 0, largest_group};
  const Index p = shape_.unknowns, vector = shape_.vector();
  const Index rows = largest.lanes() * largest.lane_rows();
  arena_.reserve(triangle_, shape_.square());
  arena_.reserve(scalars_, p);
  // Nothing promises that fewer rows need less.
  Index workspace = cholesky_workspace(queue, p);
  for (Index slots = shape_.blocks; slots <= largest.slots(); ++slots) {
    workspace = std::max(workspace, qr_workspace(queue, slots * shape_.observed, p));
  }
  arena_.reserve(workspace_, workspace);
  arena_.reserve(lanes_, rows * p);
  arena_.reserve(latest_grams_, largest.lanes() * shape_.square());
  arena_.reserve(start_, vector);
  arena_.reserve(large_start_, vector);
  arena_.reserve(side_starts_, kGains * p);
  arena_.reserve(anchors_, largest.chains() * vector);
  arena_.reserve(fits_, largest_group * vector);
  arena_.reserve(fitted_norms_, largest_group);
  arena_.reserve(squares_, largest.lanes() * largest.slots());
  arena_.reserve(deviations_, rows);
  arena_.reserve(misfits_, largest.chains() * 2 * shape_.observed);
  arena_.reserve(grams_, batch * shape_.square());
  arena_.reserve(changes_, batch * 2 * shape_.observed * p);
  arena_.reserve(sides_, batch * sides_size(shape_));
  arena_.reserve(iterates_, batch * vector);
  arena_.reserve(images_, batch * vector);
  arena_.reserve(diagonals_, batch);
  arena_.reserve(gram_table_, batch);
  arena_.reserve(side_table_, batch);
  arena_.reserve(iterate_table_, batch);
  arena_.reserve(infos_, batch + 1);  // geqrf's, then those of potrf.
  arena_.allocate();

  upload_start_vectors(queue, p, start_);
  fill(queue, {side_starts_.from(kFirstFit * p), 0}, vector, 1, 0);
  point_at(queue, {grams_, shape_.square()}, gram_table_);
  point_at(queue, {sides_, sides_size(shape_)}, side_table_);
  point_at(queue, {iterates_, vector}, iterate_table_);
}

WhitenedWindows::Outcome WhitenedWindows::advance(Index first, Index count) {
  const Group group{shape_, first, count};
  const bool kept = keeps_triangle_;
  if (!kept) find_triangle(group);
  const Outcome outcome = attempt(group);
  const bool whole = outcome.accepted == count;
  keeping_has_failed_ |= kept && !whole;
  keeps_triangle_ =
      whole && !keeping_has_failed_ && worst_gram_condition_ < tuning::kGramConditionToKeep;
  return kept && outcome.accepted == 0 ? advance(first, count) : outcome;
}

// The windows after a failed one are computed too, so that nothing waits, and are then dropped.
WhitenedWindows::Outcome WhitenedWindows::attempt(Group group) {
  const Index count = group.count;
  whiten(group);
  Outcome outcome{0, false};
  const Index size = std::max(even_piece(count, batch_), group.lanes());
  for (Index start = 0; start < count && outcome.accepted == start; start += size) {
    const Batch batch{start, std::min(size, count - start)};
    const Reals fits = fits_.from(start * shape_.vector());
    factor(group, batch);
    if (start == 0 && !anchored_) find_anchors(group);
    solve_sides(group, batch);
    estimate_smallest(batch.count);
    sweep(queue_, group, batch, lanes_, deviations_, sides_, misfits_, fits_);
    apply_factors(queue_, grams_, fits, shape_.unknowns, batch.count, images_);
    data_norms(queue_, images_, shape_.unknowns, batch.count, fitted_norms_.from(start));
    outcome = judge(group, batch);
  }
  if (outcome.accepted > 0) predict(group, outcome.accepted);
  return outcome;
}

void WhitenedWindows::find_triangle(Group group) {
  const Index p = shape_.unknowns, height = group.lane_rows(), middle = (group.lanes() - 1) / 2;
  const Index blocks = shape_.blocks + (group.count - 1 - middle) / shape_.stride;
  stack_blocks(queue_, ring_,
               {group.first + middle, 1, blocks, shape_.stride, shape_.observed, height}, lanes_);
  factor_qr(queue_, height, p, {lanes_, {}, 1, infos_, workspace_}, scalars_, {});
  take_triangles(queue_, lanes_, height, p, 1, triangle_);

  // A window's triangle is LᵀR, so all windows share the first step of each power method.
  multiply(queue_, {kPlain, kPlain, p, kColumns, p}, {triangle_, p}, {start_, p},
           {large_start_, p});
  copy(queue_, {start_, 0}, {side_starts_, shape_.vector()}, shape_.vector(), 2);
  solve(queue_, {kUpper, kTransposed, p, kColumns}, triangle_, side_starts_.from(kSmallest * p));
}

void WhitenedWindows::whiten(Group group) {
  const Index p = shape_.unknowns, height = group.lane_rows();
  gather_lanes(queue_, group, ring_, lanes_);
  solve(queue_, {kUpper, kTransposed, p, group.lanes() * height}, triangle_, lanes_);
  const Matrices windows{lanes_, p, height * p};
  multiply(queue_, {kPlain, kTransposed, p, p, shape_.rows(), group.lanes()}, windows, windows,
           {latest_grams_, p, shape_.square()});
  largest_diagonal_ = 1;
  worst_gram_condition_ = 0;
}

void WhitenedWindows::factor(Group group, Batch batch) {
  const Index p = shape_.unknowns, changed = 2 * shape_.observed;
  gather_changes(queue_, group, batch, lanes_, changes_, sides_);
  multiply(queue_, {kPlain, kTransposed, p, p, changed, batch.count}, {changes_, p, changed * p},
           {sides_.from(kGains * p), p, sides_size(shape_)}, {grams_, p, shape_.square()});
  accumulate_grams(queue_, shape_, batch, latest_grams_, grams_);
  largest_diagonals(queue_, grams_, p, batch.count, diagonals_);
  estimate_largest(batch.count);
  factor_cholesky(queue_, p, {grams_, gram_table_, batch.count, infos_.from(1), workspace_});
}

void WhitenedWindows::estimate_largest(Index count) {
  const Index p = shape_.unknowns, vector = shape_.vector();
  const Matrices grams{grams_, p, shape_.square()}, triangle{triangle_, p};
  const Matrices iterates{iterates_, p, vector}, images{images_, p, vector};
  const Product plain{kPlain, kPlain, p, kColumns, p, count};
  copy(queue_, {large_start_, 0}, {iterates_, vector}, vector, count);
  multiply(queue_, plain, grams, iterates, images);
  multiply(queue_, {kTransposed, kPlain, p, kColumns, p, count}, triangle, images, iterates);
  norms_.measure(queue_, Norms::kLargeBefore, {iterates_, vector}, count);
  multiply(queue_, plain, triangle, iterates, images);
  multiply(queue_, plain, grams, images, iterates);
  norms_.measure(queue_, Norms::kLargeAfter, {iterates_, vector}, {images_, vector}, count);
}

void WhitenedWindows::solve_grams(View<double*> sides, Index columns, Index count) {
  solve(queue_, {kLower, kPlain, shape_.unknowns, columns}, gram_table_, sides, count);
  solve(queue_, {kLower, kTransposed, shape_.unknowns, columns}, gram_table_, sides, count);
}

// Zᵀd, over the given values.
void WhitenedWindows::project_first_windows(Group group, Index lanes, Strided out) {
  const Index p = shape_.unknowns, height = group.lane_rows();
  deviate(queue_, group, ring_, record_.values, anchors_, shape_.span(), deviations_);
  multiply(queue_, {kPlain, kTransposed, p, kColumns, shape_.rows(), lanes},
           {lanes_, p, height * p}, {as_reals(deviations_), kColumns, kColumns * height},
           {out.entries, p, out.stride});
}

void WhitenedWindows::find_anchors(Group group) {
  const Index chains = group.chains(), size = chains * shape_.vector();
  fill(queue_, {anchors_, 0}, size, 1, 0);
  for (int pass = 0; pass < kAnchorPasses; ++pass) {
    project_first_windows(group, chains, {iterates_, shape_.vector()});
    solve_grams(iterate_table_, kColumns, chains);
    solve(queue_, {kUpper, kPlain, shape_.unknowns, kColumns * chains}, triangle_, iterates_);
    copy(queue_, {iterates_, 0}, {anchors_, 0}, size, 1, 1);
  }
}

void WhitenedWindows::solve_sides(Group group, Batch batch) {
  const Index p = shape_.unknowns, size = sides_size(shape_);
  copy(queue_, {side_starts_, 0}, {sides_, size}, side_starts_.size, batch.count);
  if (batch.first == 0) {
    project_first_windows(group, group.lanes(), {sides_.from(kFirstFit * p), size});
  }
  solve_grams(side_table_, kGains + (shape_.aligned() ? 1 : 2) * shape_.observed, batch.count);
  norms_.measure(queue_, Norms::kInverseGram, {sides_.from(kRandom * p), size}, batch.count);
}

void WhitenedWindows::estimate_smallest(Index count) {
  const Index p = shape_.unknowns, vector = shape_.vector();
  const Strided iterates{iterates_, vector};
  copy(queue_, {sides_.from(kSmallest * p), sides_size(shape_)}, iterates, vector, count);
  solve(queue_, {kUpper, kPlain, p, kColumns * count}, triangle_, iterates_);
  norms_.measure(queue_, Norms::kSmallBefore, iterates, count);
  solve(queue_, {kUpper, kTransposed, p, kColumns * count}, triangle_, iterates_);
  solve(queue_, {kLower, kPlain, p, kColumns}, gram_table_, iterate_table_, count);
  norms_.measure(queue_, Norms::kSmallAfter, iterates, count);
}

WhitenedWindows::Outcome WhitenedWindows::judge(Group group, Batch batch) {
  norms_.download(queue_);
  queue_.download(infos_, batch.count + 1, host_infos_.data());
  queue_.download(diagonals_, batch.count, host_diagonals_.data());
  queue_.wait();
  check_infos(std::span(host_infos_).first(1), "geqrf");
  check_infos(std::span(host_infos_).subspan(1, batch.count), "potrf");

  for (Index i = 0; i < batch.count; ++i) {
    // G carries the rounding of the largest sum so far. The start vectors have a variance of 1/3.
    largest_diagonal_ = std::max(largest_diagonal_, host_diagonals_[i]);
    const auto& squares = norms_.of(Norms::kInverseGram, i).column;
    const double inverse =
        std::sqrt(std::accumulate(squares, squares + kColumns, 0.0) * 3 / kColumns);
    const bool is_safe =
        host_infos_[i + 1] == 0 && inverse * largest_diagonal_ < tuning::kLargestGramCondition;
    worst_gram_condition_ = std::max(worst_gram_condition_, inverse * largest_diagonal_);
    const double condition = norms_.condition(i);
    if (!is_safe || !cuts_nothing(condition, record_.r_tol)) return {batch.first + i, is_safe};
    record_.report(group.first + batch.first + i, {shape_.unknowns, condition});
  }
  return {batch.first + batch.count, false};
}

void WhitenedWindows::predict(Group group, Index count) {
  const Index vector = shape_.vector(), chains = shape_.chains();
  solve(queue_, {kUpper, kPlain, shape_.unknowns, kColumns * count}, triangle_, fits_);
  add_anchors(queue_, shape_, anchors_, count, fits_);
  apply_blocks(queue_, ring_, group.first + shape_.span(), count, {fits_, vector},
               record_.predictions(group.first));
  record_.keep(group.first, count, fits_);

  const Index known = Group{shape_, group.first, count}.times();
  deviate(queue_, group, ring_, record_.values, anchors_, known, deviations_);
  take_residuals(queue_, group, count, deviations_, fitted_norms_, squares_,
                 record_.residuals.from(group.first));
  anchored_ = count >= chains;
  if (!anchored_) return;
  copy(queue_, {fits_.from((count - chains) * vector), 0}, {anchors_, 0}, chains * vector, 1);
}

}  // namespace rdmcore::cuda
