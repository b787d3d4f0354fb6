#include "quantum/strings.hpp"

#include <algorithm>
#include <vector>

#include "support/buffer.hpp"

namespace rdmcore {
namespace {

constexpr Index kTile = 16;       // The rows of one task.
constexpr Index kPrefetched = 8;  // A tile's mirror image has rows too far apart to be guessed.

template <Index kParts>
class StringProduct {
 public:
  StringProduct(const StringOperator& terms, const double* psi, double* result,
                const Kernels& kernels)
      : terms_(terms),
        rows_(terms.left.size),
        columns_(terms.right.size),
        psi_(psi),
        result_(result),
        kernels_(kernels) {}

  void run(Team& team) {
    std::vector<Buffer<double>> panels(static_cast<std::size_t>(team.size()));
    const bool has_right_side = terms_.parity == 0 && terms_.right.starts[columns_] > 0;
    team.for_each(ceil_div(rows_, kTile), [&](Index tile, int worker) {
      const Index first = tile * kTile, last = std::min(first + kTile, rows_);
      const Index together = share_rows(first, last) ? last - first : 1;
      for (Index row = first; row < last; row += together) left_side(row, together);
      if (has_right_side) add_right_side(first, last, panels[static_cast<std::size_t>(worker)]);
    });
    if (terms_.parity == 0) return;
    team.for_each(ceil_div(rows_, kTile), [this](Index tile, int) {
      mirror(tile * kTile, std::min((tile + 1) * kTile, rows_));
    });
  }

 private:
  Index at(Index row, Index column) const { return (row * columns_ + column) * kParts; }

  static SparseRows part_of(SparseRows matrix, Index first, Index count) {
    return {count, matrix.starts + first, matrix.columns, matrix.values};
  }

  // A band's rows read the same few rows of ψ, from the first cache if they go together. Others go
  // one by one, so that the processor sees few enough streams to fetch them ahead.
  bool share_rows(Index first, Index last) const {
    const SparseRows& left = terms_.left;
    const int *begin = left.columns + left.starts[first], *end = left.columns + left.starts[last];
    if (begin == end) return true;
    const auto [lowest, highest] = std::minmax_element(begin, end);
    return 3 * (*highest - *lowest) < end - begin;
  }

  void left_side(Index first, Index count) {
    double* target = result_ + at(first, 0);
    kernels_.sparse_rows(part_of(terms_.left, first, count), psi_, columns_ * kParts, target);
    if (terms_.diagonal == nullptr) return;
    const double share = terms_.parity == 0 ? 1.0 : 0.5;  // `mirror` adds the other half.
    add_diagonal(terms_.diagonal + first * columns_, share, psi_ + at(first, 0), count * columns_,
                 target);
  }

  static void add_diagonal(const double* __restrict diagonal, double share,
                           const double* __restrict own, Index count, double* __restrict target) {
    for (Index i = 0; i < count; ++i) {
      const double energy = share * diagonal[i];
      for (Index part = 0; part < kParts; ++part) {
        target[i * kParts + part] += energy * own[i * kParts + part];
      }
    }
  }

  // Through the transpose of these rows, which stays in the second cache.
  void add_right_side(Index first, Index last, Buffer<double>& panel) {
    if (panel.size() == 0) panel = Buffer<double>(columns_ * kTile * kParts);
    const Index count = last - first, width = count * kParts;
    for (Index column = 0; column < columns_; ++column) {
      double* __restrict target = panel.data() + column * width;
      for (Index i = 0; i < count; ++i) {
        const double* source = psi_ + at(first + i, column);
        for (Index part = 0; part < kParts; ++part) target[i * kParts + part] = source[part];
      }
    }
    alignas(64) double sums[kTile * kTile * kParts];
    for (Index start = 0; start < columns_; start += kTile) {
      const Index length = std::min(kTile, columns_ - start);
      kernels_.sparse_rows(part_of(terms_.right, start, length), panel.data(), width, sums);
      for (Index i = 0; i < count; ++i) {
        double* __restrict target = result_ + at(first + i, start);
        for (Index j = 0; j < length; ++j) {
          const double* source = sums + j * width + i * kParts;
          for (Index part = 0; part < kParts; ++part) target[j * kParts + part] += source[part];
        }
      }
    }
  }

  // X ← X ± Xᵀ, for these rows from the diagonal on, and for their mirror image.
  void mirror(Index first, Index last) {
    const double sign = terms_.parity;
    for (Index column = first; column < columns_; ++column) {
      const double* ahead = result_ + at(std::min(column + kPrefetched, rows_ - 1), first);
      for (Index i = 0; i < (last - first) * kParts; i += kLine) __builtin_prefetch(ahead + i);
      for (Index row = first; row < std::min(last, column + 1); ++row) {
        double *upper = result_ + at(row, column), *lower = result_ + at(column, row);
        double sums[kParts];
        for (Index part = 0; part < kParts; ++part) sums[part] = upper[part] + sign * lower[part];
        for (Index part = 0; part < kParts; ++part) lower[part] = sign * sums[part];
        for (Index part = 0; part < kParts; ++part) upper[part] = sums[part];
      }
    }
  }

  const StringOperator& terms_;
  const Index rows_, columns_;
  const double* psi_;
  double* result_;
  const Kernels& kernels_;
};

}  // namespace

void string_product(const StringOperator& terms, const double* psi, Index parts, double* result,
                    const Kernels& kernels, Team& team) {
  if (parts == 1) {
    StringProduct<1>(terms, psi, result, kernels).run(team);
  } else {
    StringProduct<2>(terms, psi, result, kernels).run(team);
  }
}

}  // namespace rdmcore
