#include "window/triangle.hpp"

#include <algorithm>

#include "support/tuning.hpp"

namespace rdmcore {

static_assert(tuning::kRowsPerUpdate <= kMaxFoldedRows && tuning::kRowsPerUpdate % kLine == 0);

Geometry::Geometry(const Kernels& kernels, Index unknowns, Index block_rows)
    : kernels(kernels),
      unknowns(unknowns),
      order(ceil_div(unknowns, 4) * 4),
      pitch(padded(unknowns)),
      block_rows(block_rows),
      offsets(order) {
  for (Index row = 0; row < order; ++row) {
    const Index first_column = row / kLine * kLine;
    offsets[row] = triangle_size - first_column;
    triangle_size += pitch - first_column;
  }
}

// An odd number of lines a row spreads a column over all sets of the cache.
Folder::Folder(const Geometry& geometry, Team& team)
    : geometry_(geometry),
      team_(team),
      pitch_(geometry.pitch | kLine),
      rows_(tuning::kRowsPerUpdate * pitch_) {}

double Folder::workspace(double unknowns) {
  return 8 * tuning::kRowsPerUpdate * (unknowns + 2 * kLine);
}

// A copy streams a cold triangle into the cache faster than an update that reads it would.
void Folder::start(double* result, const double* source) const {
  if (source == nullptr) {
    std::fill_n(result, geometry_.triangle_size, 0.0);
  } else if (source != result) {
    std::copy_n(source, geometry_.triangle_size, result);
  }
}

void Folder::add_blocks(double* result, const double* source, Blocks blocks) {
  start(result, source);
  const Index total = std::ssize(blocks) * geometry_.block_rows;
  auto block = blocks.begin();
  Index row = 0;
  for (Index left = total, updates = ceil_div(total, tuning::kRowsPerUpdate); left > 0; --updates) {
    const Index count = ceil_div(left, updates);
    for (Index i = 0; i < count; ++i) {
      std::copy_n(*block + row * geometry_.pitch, geometry_.pitch, rows_.data() + i * pitch_);
      if (++row == geometry_.block_rows) {
        row = 0;
        ++block;
      }
    }
    geometry_.kernels.fold_rows(geometry_.packed(result), rows_.data(), count, pitch_, 0, false);
    left -= count;
    if (geometry_.unknowns >= tuning::kUnknownsWorthThreads) team_.check();
  }
}

void Folder::add_triangle(double* result, const double* source, const double* other) {
  start(result, source);
  for (Index first = 0; first < geometry_.unknowns; first += tuning::kRowsPerUpdate) {
    const Index count = std::min(tuning::kRowsPerUpdate, geometry_.unknowns - first);
    // The kernel reaches a row only at the panel of its diagonal, so what lies before is not read.
    for (Index i = 0; i < count; ++i) {
      const Index stored_from = (first + i) / kLine * kLine;
      std::copy_n(other + geometry_.offsets[first + i] + stored_from, geometry_.pitch - stored_from,
                  rows_.data() + i * pitch_ + stored_from);
    }
    geometry_.kernels.fold_rows(geometry_.packed(result), rows_.data(), count, pitch_, first, true);
    if (first > 0) team_.check();
  }
}

}  // namespace rdmcore
