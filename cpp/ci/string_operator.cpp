#include "ci/string_operator.hpp"

#include <algorithm>

#include "ci/mirror.hpp"

namespace rdmcore::ci {
namespace {

constexpr Index kTile = 16;   // The rows of a task.
constexpr Index kStrip = 32;  // The numbers in each row of a task that takes columns.
// So many rows of a band are multiplied as one dense block, of at most this width.
constexpr Index kBlockRows = 4;
constexpr Index kBlockColumns = 40;
// With more entries in a row of the left matrix, the rows of ψ that they read outgrow the caches,
// and a strip of columns is the better task.
constexpr Index kEntriesWorthStrips = 32;
// The links that are contracted at once. With 6 or 14, 10 and 12 orbitals take up to 15% longer.
constexpr Index kMostLinks = 10;
// With many orbitals they are fewer, so that their integrals stay in the second cache.
constexpr Index kIntegralBytes = 256 << 10;

Index entries_in_a_row(const SparseMatrix& matrix) {
  return matrix.starts[matrix.size] / matrix.size;
}

// Adds the pair term to `lanes` rows of the result.
template <Index kParts>
class PairProduct {
 public:
  PairProduct(const StringOperator& terms, const double* psi, const Loops& loops)
      : term_(terms.pairs),
        psi_(psi),
        loops_(loops),
        lanes_(loops.lanes),
        rows_(terms.left.size),
        columns_(terms.right.size),
        orbitals_(term_.rows->orbitals()),
        pairs_(orbitals_ * orbitals_),
        has_parity_(terms.parity != 0) {}

  void add_to(double* result, Team& team) const {
    const Index tasks = ceil_div(rows_, lanes_);
    team.for_each(tasks, [&](Index task, int worker) {
      // With a parity the last rows take longest, so they go first.
      add_rows((tasks - 1 - task) * lanes_, result, scratch(team, worker));
    });
  }

 private:
  struct Scratch {
    double *sums, *merged, *amplitudes, *integrals;
  };

  // Real links go in twos.
  static constexpr Index kLinkUnit = 2 / kParts;

  Index links_at_once() const {
    const Index fitting = kIntegralBytes / (pairs_ * lanes_ * Index{sizeof(double)});
    return std::clamp<Index>(fitting, 2, kMostLinks) / kLinkUnit * kLinkUnit;
  }

  // The numbers in one interleaved row. An odd count of cache lines spreads links over the cache.
  Index line() const { return padded(columns_ * kParts * lanes_) | kLine; }

  Scratch scratch(Team& team, int worker) const {
    const Index table = padded(pairs_ * lanes_);
    double* start = team.scratch(worker, (line() + table) * (1 + links_at_once()));
    double* amplitudes = start + line() + table;
    return {start, start + line(), amplitudes, amplitudes + line() * links_at_once()};
  }

  // The lanes beyond the last row repeat it.
  Index row_of(Index first, Index lane) const { return std::min(first + lane, rows_ - 1); }

  const double* integrals_of(Index p, Index q) const {
    return term_.integrals + (p * orbitals_ + q) * pairs_;
  }

  // Σ r†r counts the particles of a column, so a term on the rows alone joins the (pq|rr).
  double share_of_one_body(Index p, Index q) const {
    return term_.one_body[p * orbitals_ + q] / static_cast<double>(term_.columns->particles());
  }

  // The links with p = q all read the row itself, so they act as one, with these integrals.
  void merge_diagonal_links(Index row, double* merged) const {
    std::fill_n(merged, pairs_, 0.0);
    if (term_.one_body != nullptr) std::copy_n(term_.one_body, pairs_, merged);
    for (Index particle = 0; particle < term_.rows->particles(); ++particle) {
      const Index p = term_.rows->occupied(row, particle);
      const double* integrals = integrals_of(p, p);
      for (Index i = 0; i < pairs_; ++i) merged[i] += integrals[i];
      if (term_.one_body == nullptr) continue;
      const double share = share_of_one_body(p, p);
      for (Index r = 0; r < orbitals_; ++r) merged[r * (orbitals_ + 1)] += share;
    }
  }

  // Puts link `number` of each lane's row at `place` among `count` links. After the links with
  // p ≠ q comes the merged one, and any further link is zero.
  void pack(Index first, Index number, Index place, Index count, const Scratch& scratch) const {
    const double *amplitudes[kMostLanes], *integrals[kMostLanes];
    double signs[kMostLanes], shares[kMostLanes] = {};
    const Index off_diagonal = term_.rows->links();
    for (Index lane = 0; lane < lanes_; ++lane) {
      Index source = row_of(first, lane);
      if (number < off_diagonal) {
        const Link link = term_.rows->link(source, number);
        source = link.string;
        integrals[lane] = integrals_of(link.p, link.q);
        signs[lane] = link.sign;
        if (term_.one_body != nullptr) shares[lane] = share_of_one_body(link.p, link.q);
      } else {
        integrals[lane] = scratch.merged + lane * pairs_;
        signs[lane] = number == off_diagonal ? 1.0 : 0.0;
      }
      amplitudes[lane] = psi_ + source * columns_ * kParts;
    }
    const Index pitch = count * lanes_;
    loops_.interleave(amplitudes, columns_ * kParts, scratch.amplitudes + place * line(), lanes_);
    double* table = scratch.integrals + place * lanes_;
    loops_.interleave(integrals, pairs_, table, pitch);
    for (Index r = 0; term_.one_body != nullptr && r < orbitals_; ++r) {
      double* diagonal = table + r * (orbitals_ + 1) * pitch;
      for (Index lane = 0; lane < lanes_; ++lane) diagonal[lane] += shares[lane];
    }
    loops_.apply_signs(signs, orbitals_, table, pitch);
  }

  void add_rows(Index first, double* result, const Scratch& scratch) const {
    const Index last = std::min(first + lanes_, rows_);
    const Index end = has_parity_ ? last : columns_;  // The mirror gives the upper triangle.
    std::fill_n(scratch.sums, end * kParts * lanes_, 0.0);
    for (Index lane = 0; lane < lanes_; ++lane) {
      merge_diagonal_links(row_of(first, lane), scratch.merged + lane * pairs_);
    }
    const Index links = ceil_div(term_.rows->links() + 1, kLinkUnit) * kLinkUnit;
    const Index batches = ceil_div(links, links_at_once());
    for (Index batch = 0; batch < batches; ++batch) {
      const Index start = cut(links, kLinkUnit, batch, batches);
      const Index count = cut(links, kLinkUnit, batch + 1, batches) - start;
      for (Index place = 0; place < count; ++place)
        pack(first, start + place, place, count, scratch);
      const LinkPanel panel{count, orbitals_, line(), scratch.amplitudes, scratch.integrals};
      loops_.contract_links(panel, term_.columns->parents(), end, kParts, scratch.sums);
    }
    for (Index row = first; row < last; ++row) {
      const double* sums = scratch.sums + row - first;
      double* target = result + row * columns_ * kParts;
      const Index whole = (has_parity_ ? row : columns_) * kParts;
      for (Index i = 0; i < whole; ++i) target[i] += sums[i * lanes_];
      if (!has_parity_) continue;
      for (Index i = whole; i < whole + kParts; ++i) target[i] += 0.5 * sums[i * lanes_];
    }
  }

  const PairTerm& term_;
  const double* psi_;
  const Loops& loops_;
  const Index lanes_, rows_, columns_, orbitals_, pairs_;
  const bool has_parity_;
};

template <Index kParts>
class StringProduct {
 public:
  StringProduct(const StringOperator& terms, const double* psi, double* result, const Loops& loops)
      : terms_(terms),
        rows_(terms.left.size),
        columns_(terms.right.size),
        pitch_(columns_ * kParts),
        psi_(psi),
        result_(result),
        loops_(loops) {}

  double run(Team& team) const {
    const bool has_pairs = terms_.pairs.integrals != nullptr;
    const bool by_strips = has_pairs || entries_in_a_row(terms_.left) >= kEntriesWorthStrips;
    if (by_strips) left_side_by_strips(team);
    if (has_pairs) PairProduct<kParts>(terms_, psi_, loops_).add_to(result_, team);
    const SparseMatrix& right = terms_.right;
    const bool has_right_side = terms_.parity == 0 && (right.starts[columns_] > 0 || right.shifts);
    const double overlap = sum_of_tasks(team, ceil_div(rows_, kTile), [&](Index tile, int worker) {
      const Index first = tile * kTile;
      const Index last = std::min(first + kTile, rows_);
      double sum = 0;
      for (Index begin = first; begin < last; begin += kBlockRows) {
        const Index end = std::min(begin + kBlockRows, last);
        if (!by_strips) left_side(begin, end);
        if (!has_right_side) sum += finish_rows(begin, end);
      }
      if (has_right_side) {
        add_right_side(first, last, team.scratch(worker, kTile * pitch_));
        sum = finish_rows(first, last);
      }
      return sum;
    });
    return terms_.parity == 0 ? overlap : 2 * overlap;  // The mirror adds the other half.
  }

 private:
  Index at(Index row, Index column) const { return row * pitch_ + column * kParts; }

  void left_side_by_strips(Team& team) const {
    team.for_each(ceil_div(pitch_, kStrip), [this](Index strip, int) {
      const Index start = strip * kStrip;
      loops_.sparse_rows(terms_.left, 0, rows_, psi_ + start, std::min(kStrip, pitch_ - start),
                         pitch_, result_ + start);
    });
  }

  // Unless they form a block, the rows go one by one, so that the processor sees few enough streams
  // to fetch them ahead.
  void left_side(Index first, Index last) const {
    if (left_side_as_block(first, last)) return;
    for (Index row = first; row < last; ++row) {
      loops_.sparse_rows(terms_.left, row, row + 1, psi_, pitch_, pitch_, result_ + at(row, 0));
    }
  }

  // A band's rows read the same few rows of ψ, and a dense block loads each of those only once.
  // Returns false, and does nothing, unless at least half of that block is filled.
  bool left_side_as_block(Index first, Index last) const {
    const SparseMatrix& left = terms_.left;
    Index lowest = first;
    Index highest = last - 1;
    for (Index entry = left.starts[first]; entry < left.starts[last]; ++entry) {
      lowest = std::min<Index>(lowest, left.columns[entry]);
      highest = std::max<Index>(highest, left.columns[entry]);
    }
    const Index width = highest - lowest + 1;
    const Index entries = left.starts[last] - left.starts[first];
    if (width > kBlockColumns || (last - first) * width > 2 * entries) return false;
    double block[kBlockRows * kBlockColumns];
    std::fill_n(block, kBlockRows * width, 0.0);
    for (Index row = first; row < last; ++row) {
      double* weights = block + (row - first) * width;
      if (left.shifts != nullptr) weights[row - lowest] = left.shifts[row];
      for (Index entry = left.starts[row]; entry < left.starts[row + 1]; ++entry) {
        weights[left.columns[entry] - lowest] += left.values[entry];
      }
    }
    const double* rows[kBlockColumns];
    for (Index j = 0; j < width; ++j) rows[j] = psi_ + at(lowest + j, 0);
    loops_.mix({block, width, rows, width, result_ + at(first, 0), last - first, pitch_, false},
               pitch_);
    return true;
  }

  // With a parity, the mirror gives the lower triangle and doubles the entry on the diagonal.
  void add_diagonal(Index row) const {
    const auto add = [&](Index begin, Index end, double factor) {
      loops_.add_diagonal(terms_.diagonal + row * columns_ + begin, factor, psi_ + at(row, begin),
                          end - begin, kParts, result_ + at(row, begin));
    };
    if (terms_.parity == 0) return add(0, columns_, 1.0);
    add(row, row + 1, 0.5);
    add(row + 1, columns_, 1.0);
  }

  // Adds the diagonal term, and returns these rows' share of Re ⟨ψ|X⟩.
  double finish_rows(Index first, Index last) const {
    double sum = 0;
    for (Index row = first; row < last; ++row) {
      if (terms_.diagonal != nullptr) add_diagonal(row);
      sum += loops_.dot(psi_ + at(row, 0), result_ + at(row, 0), pitch_);
    }
    return sum;
  }

  // Through the transpose of these rows, which stays in the second cache.
  void add_right_side(Index first, Index last, double* panel) const {
    const Index count = last - first;
    const Index width = count * kParts;
    loops_.transpose_block({psi_ + at(first, 0), pitch_, count, columns_, panel, width, 1.0, false},
                           kParts);
    alignas(64) double sums[kTile * kTile * kParts];
    for (Index start = 0; start < columns_; start += kTile) {
      const Index length = std::min(kTile, columns_ - start);
      loops_.sparse_rows(terms_.right, start, start + length, panel, width, width, sums);
      loops_.transpose_block(
          {sums, width, length, count, result_ + at(first, start), pitch_, 1.0, true}, kParts);
    }
  }

  const StringOperator& terms_;
  const Index rows_, columns_, pitch_;
  const double* psi_;
  double* result_;
  const Loops& loops_;
};

}  // namespace

double StringOperator::work() const {
  // Reading and writing a number costs about as much as this many multiplications.
  constexpr Index kPasses = 16;
  Index count = kPasses + entries_in_a_row(left) + entries_in_a_row(right);
  if (pairs.integrals != nullptr) count += pairs.rows->links() * pairs.columns->links();
  return static_cast<double>(count);
}

double unmirrored_product(const StringOperator& terms, const double* psi, Index parts,
                          double* result, const Loops& loops, Team& team) {
  if (parts == 1) return StringProduct<1>(terms, psi, result, loops).run(team);
  return StringProduct<2>(terms, psi, result, loops).run(team);
}

void product(const StringOperator& terms, const double* psi, Index parts, double* result,
             const Loops& loops, Team& team) {
  unmirrored_product(terms, psi, parts, result, loops, team);
  if (terms.parity == 0) return;
  const auto unchanged = [](Index, Index) { return 0.0; };
  Mirror(result, terms.left.size, parts, terms.parity, loops).run(true, team, unchanged);
}

}  // namespace rdmcore::ci
