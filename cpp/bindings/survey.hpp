// The binding of window/survey.hpp.
#pragma once

#include <optional>

#include "bindings/arguments.hpp"
#include "quantum/heisenberg.hpp"
#include "window/survey.hpp"

namespace rdmcore::bindings {

// `StepBlocks` of schemes/scheme.py, whose blocks are `(rows, unknowns)`.
class StepBlocksArgument {
 public:
  StepBlocksArgument(const py::handle& source, Index rows, Index unknowns)
      : rows_(rows), unknowns_(unknowns), steps_(py::len(source.attr("entries"))) {
    if (source.attr("operators").is_none()) {
      blocks_ = member<double>(source, "entries", {steps_, rows, unknowns});
      return;
    }
    propagators_ = member<Complex>(source, "entries", {steps_, kAny, kAny});
    const Index states = propagators_.shape(1);
    require(propagators_.shape(2) == states, "propagators shape");
    operators_.emplace(source.attr("operators"), rows, states);
    coordinates_.emplace(source.attr("coordinates"), states, unknowns);
    table_ = paired_table(operators_->operators);
  }

  Index steps() const { return steps_; }

  // Stacks the first `rows` rows of the blocks `first` … `last` − 1, padded with zeros.
  Buffer<double> stacked(Index first, Index last, Index rows, const Kernels& kernels,
                         Team& team) const {
    // Each block is written whole, and the next one overwrites its surplus.
    const Index pitch = padded(unknowns_);
    Buffer<double> matrix(((last - first) * rows + rows_) * pitch);
    const auto place = [&](Index step) { return &matrix[(step - first) * rows * pitch]; };
    if (!table_) {
      for (Index step = first; step < last; ++step) {
        copy_rows(blocks_.data() + step * rows_ * unknowns_, rows, unknowns_, place(step));
      }
      return matrix;
    }
    const Index states = table_->rows();
    BlockBuilder builder(operators_->operators, *table_, coordinates_->coordinates, kernels);
    ComplexMatrix propagator(states, states);
    for (Index step = first; step < last; ++step) {
      propagator.read(propagators_.data() + step * states * states);
      builder.build(propagator, place(step), pitch);
      team.check();
    }
    return matrix;
  }

 private:
  Index rows_, unknowns_, steps_;
  Array<double> blocks_;
  Array<Complex> propagators_;
  std::optional<OperatorsArgument> operators_;
  std::optional<CoordinatesArgument> coordinates_;
  std::optional<ComplexMatrix> table_;
};

inline py::tuple survey_windows(py::handle windows, Index count, py::handle later_blocks,
                                py::handle states, py::handle noise, double r_tol,
                                py::handle execution) {
  const auto targets = shaped<double>(later_blocks, "later blocks", {kAny, kAny, kAny});
  require(targets.size() > 0, "list of later blocks");
  const Index times = targets.shape(0), observables = targets.shape(1), unknowns = targets.shape(2);
  const StepBlocksArgument source(windows, observables, unknowns);
  require(count > 0 && source.steps() > 0 && source.steps() % count == 0, "number of windows");
  const auto truth = shaped<double>(states, "states", {kAny, unknowns});
  require(0 < truth.shape(0) && truth.shape(0) <= kColumns, "number of states");
  const auto drawn = shaped<double>(noise, "noise", {truth.shape(0), kAny, kColumns});
  const Index blocks = source.steps() / count, rows = drawn.shape(1), observed = rows / blocks;
  require(rows % blocks == 0 && 0 < observed && observed <= observables, "noise shape");
  const Draws draws{truth.shape(0), truth.data(), reinterpret_cast<const Quad*>(drawn.data())};

  Array<double> errors({count, times, Index{kColumns}}), conditions(count);
  Array<std::int64_t> ranks(count);
  auto* error = reinterpret_cast<Quad*>(errors.mutable_data());
  std::int64_t* rank = ranks.mutable_data();
  double* condition = conditions.mutable_data();
  const bool is_large = unknowns >= tuning::kUnknownsWorthPipelines ||
                        (count > 1 && count * rows * unknowns >= tuning::kEntriesWorthThreads);
  execute(execution, is_large, [&](const Kernels& kernels, Team& team) {
    const Buffer<double> later = padded_rows(targets.data(), times * observables, unknowns);
    team.for_each(count, [&](Index i, int) {
      const DenseSolver solver(
          source.stacked(i * blocks, (i + 1) * blocks, observed, kernels, team), rows, unknowns,
          r_tol, kernels, team);
      survey_window(solver, draws, solver.geometry().block(later.data(), times * observables),
                    times, error + i * times, team);
      rank[i] = solver.factor().rank();
      condition[i] = solver.factor().condition();
    });
  });
  return py::make_tuple(errors, ranks, conditions);
}

}  // namespace rdmcore::bindings
