// The window solver for matrices that are given outright, as those of general linear systems are.
#pragma once

#include <algorithm>
#include <utility>

#include "window/lane.hpp"
#include "window/sliding.hpp"

namespace rdmcore {

inline void copy_rows(const double* source, Index rows, Index columns, double* destination) {
  for (Index row = 0; row < rows; ++row) {
    std::copy_n(source + row * columns, columns, destination + row * padded(columns));
  }
}

inline Buffer<double> padded_rows(const double* source, Index rows, Index columns) {
  Buffer<double> matrix(rows * padded(columns));
  copy_rows(source, rows, columns, matrix.data());
  return matrix;
}

// Blocks from an array (times, rows, unknowns).
class StoredBlocks : public BlockSource {
 public:
  StoredBlocks(const double* blocks, Index rows, Index unknowns)
      : blocks_(blocks), rows_(rows), unknowns_(unknowns) {}

  void build(Index first, std::span<double* const> blocks) override {
    for (Index i = 0; i < std::ssize(blocks); ++i) {
      copy_rows(blocks_ + (first + i) * rows_ * unknowns_, rows_, unknowns_, blocks[i]);
    }
  }

 private:
  const double* blocks_;
  Index rows_, unknowns_;
};

// One matrix, factored once and solved for any number of windows of values.
class DenseSolver {
 public:
  // The rows of `matrix` are padded with zeros, as `padded_rows` gives them.
  DenseSolver(Buffer<double> matrix, Index rows, Index unknowns, double r_tol,
              const Kernels& kernels, Team& team)
      : geometry_(kernels, unknowns, rows),
        matrix_(std::move(matrix)),
        start_(matrix_.data()),
        factor_(geometry_, r_tol) {
    Folder folder(geometry_, team);
    factor_.factorise({&start_, 1}, folder);
  }
  DenseSolver(const DenseSolver&) = delete;

  const Geometry& geometry() const { return geometry_; }
  Block matrix() const { return geometry_.block(start_, geometry_.block_rows); }
  const Factor& factor() const { return factor_; }

  // Returns the residual's norm for the data.
  double solve(const Quad* values, Quad* solution) const {
    const Window window{{&start_, 1}, values, 0};
    Team alone(1, nullptr);
    Lane lane(geometry_, 1, alone);
    lane.anchor(window);
    const double residual = lane.fit(factor_, window);
    std::copy_n(lane.solution(), geometry_.unknowns, solution);
    return residual;
  }

 private:
  const Geometry geometry_;
  Buffer<double> matrix_;
  const double* const start_;
  Factor factor_;
};

}  // namespace rdmcore
