#include "window/triangle.hpp"

#include <algorithm>
#include <array>
#include <unordered_map>
#include <utility>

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
    : geometry_(geometry), team_(team), pitch_(geometry.pitch | kLine) {}

double Folder::workspace(double unknowns) {
  return 8 * tuning::kRowsPerUpdate * (unknowns + 2 * kLine);
}

void Folder::add_blocks(double* result, const double* source, Blocks blocks) {
  const Index total = std::ssize(blocks) * geometry_.block_rows;
  const Index updates = std::max<Index>(ceil_div(total, tuning::kRowsPerUpdate), 1);
  for (Index i = 0; i < updates; ++i) {
    const Index first = total * i / updates, last = total * (i + 1) / updates;
    submit({result, i == 0 ? source : result, blocks, nullptr, first, last - first});
  }
}

void Folder::add_triangle(double* result, const double* source, const double* other) {
  for (Index first = 0; first < geometry_.unknowns; first += tuning::kRowsPerUpdate) {
    const Index count = std::min(tuning::kRowsPerUpdate, geometry_.unknowns - first);
    submit({result, first == 0 ? source : result, {}, other, first, count});
  }
}

void Folder::exchange(double* result, const double* source, Blocks entering,
                      const double* leaving) {
  const Index total = geometry_.block_rows, updates = ceil_div(2 * total, tuning::kRowsPerUpdate);
  for (Index i = 0; i < updates; ++i) {
    const Index first = total * i / updates, last = total * (i + 1) / updates;
    submit({result, i == 0 ? source : result, entering, nullptr, first, last - first, leaving});
  }
}

void Folder::submit(const Update& update) {
  if (team_.size() > 1 && geometry_.unknowns >= tuning::kUnknownsWorthPipelines) {
    return waiting_.push_back(update);
  }
  const NewRows rows = gather(update, team_.worker());
  fold(update, rows, rows.first_column, geometry_.order);
  if (geometry_.unknowns >= tuning::kUnknownsWorthThreads) team_.check();
}

NewRows Folder::gather(const Update& update, int worker) const {
  const Geometry& g = geometry_;
  double* rows = team_.scratch(worker, tuning::kRowsPerUpdate * pitch_);
  if (update.other != nullptr) {
    // The kernel reaches a row only at the panel of its diagonal, so what lies before is not read.
    for (Index i = 0; i < update.count; ++i) {
      const Index stored_from = (update.first + i) / kLine * kLine;
      std::copy_n(update.other + g.offsets[update.first + i] + stored_from, g.pitch - stored_from,
                  rows + i * pitch_ + stored_from);
    }
    return {rows, update.count, pitch_, update.first, true};
  }
  if (update.leaving != nullptr) {
    for (Index i = 0; i < update.count; ++i) {
      const Index start = (update.first + i) * g.pitch;
      std::copy_n(update.blocks[0] + start, g.pitch, rows + 2 * i * pitch_);
      std::copy_n(update.leaving + start, g.pitch, rows + (2 * i + 1) * pitch_);
    }
    return {rows, 2 * update.count, pitch_, 0, false};
  }
  Index block = update.first / g.block_rows, row = update.first % g.block_rows;
  for (Index i = 0; i < update.count; ++i) {
    std::copy_n(update.blocks[block] + row * g.pitch, g.pitch, rows + i * pitch_);
    if (++row == g.block_rows) {
      row = 0;
      ++block;
    }
  }
  return {rows, update.count, pitch_, 0, false};
}

void Folder::fold(const Update& update, const NewRows& rows, Index first, Index last) const {
  const Geometry& g = geometry_;
  const auto start = [&](Index row) {
    return row < g.order ? g.offsets[row] + row : g.triangle_size;
  };
  if (update.source == nullptr) {
    std::fill(update.result + start(first), update.result + start(last), 0.0);
  }
  const auto kernel = update.leaving == nullptr ? g.kernels.fold_rows : g.kernels.exchange_rows;
  kernel(g.packed(update.result), update.source == nullptr ? update.result : update.source, rows,
         first, last);
}

void Folder::finish() {
  if (waiting_.empty()) return;
  const std::vector<Update> updates = std::exchange(waiting_, {});
  // An update follows the last ones that read or wrote its two triangles.
  std::vector<Turn> rows_done(updates.size());
  std::vector<std::array<const Turn*, 2>> earlier;
  std::unordered_map<const double*, const Turn*> last_user;
  for (std::size_t i = 0; i < updates.size(); ++i) {
    earlier.push_back({last_user[updates[i].result], last_user[updates[i].source]});
    last_user[updates[i].result] = &rows_done[i];
    if (updates[i].source != nullptr) last_user[updates[i].source] = &rows_done[i];
  }
  team_.for_each(std::ssize(updates), [&](Index i, int worker) {
    const NewRows rows = gather(updates[i], worker);
    for (Index first = rows.first_column, last; first < geometry_.order; first = last) {
      last = std::min((first / kStripRows + 1) * kStripRows, geometry_.order);
      for (const Turn* turn : earlier[i]) {
        if (turn != nullptr) team_.await(*turn, last);
      }
      fold(updates[i], rows, first, last);
      rows_done[i].pass_to(last);
    }
  });
}

}  // namespace rdmcore
