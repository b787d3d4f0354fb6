// How wrong the later steps would be after a fit to one window. See schemes/survey.py.
#pragma once

#include "window/dense.hpp"
#include "window/shared_products.hpp"

namespace rdmcore {

// A draw has one state, whose exact values are the data, and noise in the other columns.
struct Draws {
  Index count;           // At most kColumns.
  const double* states;  // (count, unknowns)
  const Quad* noise;     // (count, rows of a window)
};

// `later` holds the blocks of `times` steps. For each of those, `errors` receives the squared error
// of its values, as a mean over the draws.
inline void survey_window(const DenseSolver& solver, const Draws& draws, const Block& later,
                          Index times, Quad* errors, Team& team) {
  const Geometry& geometry = solver.geometry();
  const Index rows = geometry.block_rows, unknowns = geometry.unknowns;
  Buffer<Quad> states(geometry.order), exact(rows);
  for (Index draw = 0; draw < draws.count; ++draw) {
    for (Index j = 0; j < unknowns; ++j) states[j].column[draw] = draws.states[draw * unknowns + j];
  }
  multiply(geometry.kernels, team, solver.matrix(), states.data(), exact.data());

  const Index rows_each = later.rows / times;
  Buffer<Quad> values(rows), fit(geometry.order), responses(later.rows);
  std::fill_n(errors, times, Quad{});
  for (Index draw = 0; draw < draws.count; ++draw) {
    std::copy_n(draws.noise + draw * rows, rows, values.data());
    for (Index i = 0; i < rows; ++i) values[i].column[kData] = exact[i].column[draw];
    solver.solve(values.data(), fit.data());
    for (Index j = 0; j < unknowns; ++j) fit[j].column[kData] -= states[j].column[draw];
    multiply(geometry.kernels, team, later, fit.data(), responses.data());
    for (Index time = 0; time < times; ++time) {
      const Quad squares = geometry.kernels.squared_norm(&responses[time * rows_each], rows_each);
      errors[time] += (1.0 / static_cast<double>(draws.count)) * squares;
    }
  }
}

}  // namespace rdmcore
