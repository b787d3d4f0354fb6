#include "quantum/multiplier.hpp"

#include <algorithm>

#include "support/tuning.hpp"

namespace rdmcore {
namespace {

Product part_of(const Product& whole, Index top, Index bottom, Index first, Index last) {
  return {bottom - top,
          whole.inner,
          last - first,
          from(whole.left, top, 0),
          from(whole.right, 0, first),
          from(whole.addend, top, first),
          from(whole.result, top, first)};
}

}  // namespace

// Packing the right factor does not pay for a few rows, or where all fits the first cache.
bool Multiplier::multiply_small(const Product& p) const {
  const bool is_small = p.rows < kProductRows || p.inner < tuning::kSmallestPackedProduct;
  if (!is_small || p.right.imag == nullptr) return false;
  kernels.complex_product({p.rows, p.inner, p.columns, false}, p.left, p.right, p.result);
  for (Index row = 0; p.addend.real != nullptr && row < p.rows; ++row) {
    const Planes sum = from(p.result, row, 0), term = from(p.addend, row, 0);
    for (Index c = 0; c < p.columns; ++c) sum.real[c] += term.real[c];
    for (Index c = 0; c < p.columns; ++c) sum.imag[c] += term.imag[c];
  }
  return true;
}

void Multiplier::multiply_large(const Product& product, int worker) {
  const Index needed =
      3 * std::min(product.inner, kProductDepth) * std::min(product.columns, kProductColumns) +
      kProductRows * kProductDepth;
  double* scratch = team.scratch(worker, needed);
  for (Index first = 0; first < product.columns; first += kProductColumns) {
    const Index last = std::min(first + kProductColumns, product.columns);
    kernels.large_product(part_of(product, 0, product.rows, first, last), scratch);
  }
}

void Multiplier::multiply_alone(const Product& product, int worker) {
  if (!multiply_small(product)) multiply_large(product, worker);
}

void Multiplier::multiply(const Product& product) {
  if (multiply_small(product)) return;
  const Index work = product.rows * product.inner * product.columns;
  const Index threads = std::clamp<Index>(work / tuning::kProductsPerTask, 1, team.size());
  // Bands of columns share no packing. Rows are cut only as far as it takes to even out the load.
  constexpr Index kUnit = 4 * kLine;
  const Index bands = ceil_div(product.columns, kProductColumns);
  const Index layers = threads == 1 ? 1
                       : bands % threads == 0 && product.columns >= 4 * kUnit * threads
                           ? 1
                           : std::min(threads, ceil_div(4 * threads, bands));
  team.for_each(bands * layers, [&](Index task, int worker) {
    const Index band = task / layers, layer = task % layers;
    multiply_large(part_of(product, cut(product.rows, kProductRows, layer, layers),
                           cut(product.rows, kProductRows, layer + 1, layers),
                           cut(product.columns, kUnit, band, bands),
                           cut(product.columns, kUnit, band + 1, bands)),
                   worker);
  });
}

void Multiplier::combine(const double* weights, Index count, const double* terms, Index stride,
                         Index length, double* sum) {
  const Index parts = std::min<Index>(count * length / tuning::kEntriesPerTask, 4 * team.size());
  if (parts <= 1) return kernels.combine(weights, count, terms, stride, length, sum);
  team.for_each(parts, [&](Index part, int) {
    const Index first = cut(length, kLine, part, parts), last = cut(length, kLine, part + 1, parts);
    kernels.combine(weights, count, terms + first, stride, last - first, sum + first);
  });
}

}  // namespace rdmcore
