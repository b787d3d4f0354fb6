// Passes over a matrix with ψᵀ = ±ψ, which work on its upper triangle and copy that to the lower.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "support/team.hpp"

namespace rdmcore::ci {

// Returns the sum of term(task, worker). Its order is fixed, so no number of threads changes it.
template <class Term>
double sum_of_tasks(Team& team, Index count, Term term) {
  std::vector<double> terms(count);
  team.for_each(count, [&](Index task, int worker) { terms[task] = term(task, worker); });
  return std::accumulate(terms.begin(), terms.end(), 0.0);
}

template <Index kParts>
class Mirror {
 public:
  Mirror(double* matrix, Index size, int parity) : matrix_(matrix), size_(size), sign_(parity) {}

  // Calls update(offset, length) for stretches of numbers that make up the upper triangle, and
  // then mirrors them. With `folds`, the matrix X first becomes X ± Xᵀ. `update` returns the
  // squared norm of its stretch, and this returns that of the whole matrix.
  template <class Update>
  double run(bool folds, Team& team, Update update) const {
    return sum_of_tasks(team, ceil_div(size_, kBand), [&](Index band, int) {
      const Index first = band * kBand;
      const Index last = std::min(first + kBand, size_);
      double sum = 0;
      for (Index begin = first; begin < size_; begin += kBlock) {
        const Block block{first, last, begin, std::min(begin + kBlock, size_)};
        if (folds) fold(block);
        for (Index row = first; row < last; ++row) {
          const Index column = std::max(row, begin);
          sum += 2 * update(at(row, column), (block.end - column) * kParts);
        }
        reflect(block);
      }
      for (Index row = first; row < last; ++row) {  // The diagonal has been counted twice.
        const double* entry = matrix_ + at(row, row);
        for (Index part = 0; part < kParts; ++part) sum -= entry[part] * entry[part];
      }
      return sum;
    });
  }

 private:
  // A block and its mirror image, 64 KiB each if complex, stay in the second cache.
  static constexpr Index kBand = 16;
  static constexpr Index kBlock = 256;
  static constexpr Index kPrefetched = 8;  // The image has rows too far apart to be guessed.

  struct Block {
    Index first, last;  // Rows.
    Index begin, end;   // Columns.
  };

  Index at(Index row, Index column) const { return (row * size_ + column) * kParts; }

  // Calls visit(upper, lower) for the entries of a block from the diagonal on, with their images.
  template <class Visit>
  void each_pair(const Block& block, Visit visit) const {
    for (Index column = block.begin; column < block.end; ++column) {
      const double* ahead = matrix_ + at(std::min(column + kPrefetched, size_ - 1), block.first);
      for (Index i = 0; i < (block.last - block.first) * kParts; i += kLine) {
        __builtin_prefetch(ahead + i);
      }
      double* upper = matrix_ + at(block.first, column);
      double* lower = matrix_ + at(column, block.first);
      const Index count = std::min(block.last, column + 1) - block.first;
      for (Index i = 0; i < count; ++i) visit(upper + i * size_ * kParts, lower + i * kParts);
    }
  }

  void fold(const Block& block) const {
    each_pair(block, [sign = sign_](double* upper, const double* lower) {
      double sums[kParts];
      for (Index part = 0; part < kParts; ++part) sums[part] = upper[part] + sign * lower[part];
      std::copy_n(sums, kParts, upper);
    });
  }

  void reflect(const Block& block) const {
    each_pair(block, [sign = sign_](const double* upper, double* lower) {
      double image[kParts];
      for (Index part = 0; part < kParts; ++part) image[part] = sign * upper[part];
      std::copy_n(image, kParts, lower);
    });
  }

  double* matrix_;
  Index size_;
  double sign_;
};

}  // namespace rdmcore::ci
