// Passes over a matrix with ψᵀ = ±ψ, which work on its upper triangle and copy that to the lower.
#pragma once

#include <algorithm>
#include <numeric>
#include <vector>

#include "ci/loops.hpp"
#include "support/team.hpp"

namespace rdmcore::ci {

// Returns the sum of term(task, worker). Its order is fixed, so no number of threads changes it.
template <class Term>
double sum_of_tasks(Team& team, Index count, Term term) {
  std::vector<double> terms(count);
  team.for_each(count, [&](Index task, int worker) { terms[task] = term(task, worker); });
  return std::accumulate(terms.begin(), terms.end(), 0.0);
}

class Mirror {
 public:
  Mirror(double* matrix, Index size, Index parts, int parity, const Loops& loops)
      : matrix_(matrix), size_(size), parts_(parts), sign_(parity), loops_(loops) {}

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
          sum += 2 * update(at(row, column), (block.end - column) * parts_);
        }
        reflect(block);
      }
      for (Index row = first; row < last; ++row) {  // The diagonal has been counted twice.
        const double* entry = matrix_ + at(row, row);
        for (Index part = 0; part < parts_; ++part) sum -= entry[part] * entry[part];
      }
      return sum;
    });
  }

 private:
  // A block and its mirror image, 64 KiB each if complex, stay in the second cache.
  static constexpr Index kBand = 16;
  static constexpr Index kBlock = 256;

  struct Block {
    Index first, last;  // Rows.
    Index begin, end;   // Columns.
  };

  Index at(Index row, Index column) const { return (row * size_ + column) * parts_; }

  // Calls visit(upper, lower) for each number of the square on the diagonal, if the block has it.
  template <class Visit>
  void each_pair_in_square(const Block& block, Visit visit) const {
    for (Index column = block.begin; column < block.last; ++column) {
      for (Index row = block.first; row <= column; ++row) {
        double* upper = matrix_ + at(row, column);
        double* lower = matrix_ + at(column, row);
        visit(upper[0], lower[0]);
        if (parts_ == 2) visit(upper[1], lower[1]);
      }
    }
  }

  // Adds or copies some rows and columns, times the sign, to their mirror image.
  void transpose(const Block& from, bool adds) const {
    if (from.first == from.last || from.begin == from.end) return;
    const Index pitch = size_ * parts_;
    loops_.transpose_block(
        {matrix_ + at(from.first, from.begin), pitch, from.last - from.first, from.end - from.begin,
         matrix_ + at(from.begin, from.first), pitch, sign_, adds},
        parts_);
  }

  void fold(const Block& block) const {
    each_pair_in_square(block,
                        [sign = sign_](double& upper, double lower) { upper += sign * lower; });
    transpose({std::max(block.begin, block.last), block.end, block.first, block.last}, true);
  }

  void reflect(const Block& block) const {
    each_pair_in_square(block,
                        [sign = sign_](double upper, double& lower) { lower = sign * upper; });
    transpose({block.first, block.last, std::max(block.begin, block.last), block.end}, false);
  }

  double* matrix_;
  Index size_, parts_;
  double sign_;
  const Loops& loops_;
};

}  // namespace rdmcore::ci
