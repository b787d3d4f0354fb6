// rdmcore._core: the CPU back end. python/rdmcore/_core.pyi documents its functions.
#include <memory>
#include <numeric>

#include "bindings/arguments.hpp"
#include "bindings/few_level_model.hpp"
#include "bindings/scipy_lapack.hpp"
#include "bindings/string_product.hpp"
#include "bindings/survey.hpp"
#include "quantum/heisenberg.hpp"
#include "quantum/linearised.hpp"
#include "quantum/pure.hpp"
#include "support/tuning.hpp"
#include "window/dense.hpp"
#include "window/steady.hpp"

namespace rdmcore::bindings {
namespace {

bool worth_threads(const Segment& segment) {
  return segment.unknowns >= tuning::kUnknownsWorthThreads;
}

py::list instruction_sets() {
  py::list names;
  for (const Kernels* kernels : supported_kernels()) names.append(kernels->name);
  return names;
}

Array<Complex> evolve_states(py::handle steps, py::handle states, py::handle execution,
                             py::handle wanted) {
  const HamiltonianArgument dynamics(steps);
  const Hamiltonian& hamiltonian = dynamics.hamiltonian;
  const auto initial = shaped<Complex>(states, "states", {kAny, hamiltonian.states});
  std::vector<std::int64_t> times;
  if (wanted.is_none()) {
    times.resize(hamiltonian.steps + 1);
    std::iota(times.begin(), times.end(), 0);
  } else {
    const auto given = shaped<std::int64_t>(wanted, "wanted", {kAny});
    times.assign(given.data(), given.data() + given.size());
    require(std::ranges::is_sorted(times) &&
                (times.empty() || (times.front() >= 0 && times.back() <= hamiltonian.steps)),
            "list of wanted times");
  }
  const Index rows = initial.shape(0);
  Array<Complex> trajectory({std::ssize(times), rows, hamiltonian.states});
  Complex* destination = trajectory.mutable_data();
  const bool is_large = hamiltonian.states >= tuning::kStatesWorthThreads;
  execute(execution, is_large, [&](const Kernels& kernels, Team& team) {
    evolve(hamiltonian, initial.data(), rows, times, destination, kernels, team);
  });
  return trajectory;
}

Array<double> build_blocks(py::handle propagators, py::handle matrices, py::handle basis,
                           py::handle execution) {
  const auto transposed = shaped<Complex>(propagators, "propagators", {kAny, kAny, kAny});
  const Index count = transposed.shape(0), n_states = transposed.shape(1), rows = py::len(matrices);
  require(transposed.shape(2) == n_states, "propagators shape");
  const Index unknowns = basis.attr("size").cast<Index>();
  const OperatorsArgument observed(matrices, rows, n_states);
  const CoordinatesArgument coordinates(basis, n_states, unknowns);
  Array<double> blocks({count, rows, unknowns});
  double* destination = blocks.mutable_data();
  execute(execution, false, [&](const Kernels& kernels, Team& team) {
    const ComplexMatrix table = paired_table(observed.operators);
    BlockBuilder builder(observed.operators, table, coordinates.coordinates, kernels);
    ComplexMatrix propagator(n_states, n_states);
    for (Index i = 0; i < count; ++i) {
      propagator.read(transposed.data() + i * n_states * n_states);
      builder.build(propagator, destination + i * rows * unknowns, unknowns);
      team.check();
    }
  });
  return blocks;
}

py::dict driven(py::handle segment, py::handle steps, py::handle operators, py::handle coordinates,
                py::handle execution) {
  const DrivenArguments in(segment, steps, operators, coordinates);
  const Segment& s = in.data.segment;
  const bool is_long = s.layout.chains() > 1 && s.layout.span() >= tuning::kSpanWorthThreads &&
                       s.windows() >= tuning::kWindowsWorthThreads;
  execute(execution, worth_threads(s) || is_long, [&](const Kernels& kernels, Team& team) {
    HeisenbergBlocks blocks(in.dynamics.hamiltonian, in.observed.operators, in.unknowns.coordinates,
                            in.data.segment.windows(), in.handover, kernels, team);
    run_sliding(in.data.segment, blocks, kernels, team);
  });
  return in.data.outputs;
}

py::dict steady(py::handle segment, py::handle angles, py::handle block, py::handle coordinates,
                py::handle execution) {
  const SteadyArguments in(segment, angles, block, coordinates);
  execute(execution, worth_threads(in.data.segment), [&](const Kernels& kernels, Team& team) {
    run_steady(in.data.segment, in.block.data(), in.rotations, kernels, team);
  });
  return in.data.outputs;
}

py::dict stored(py::handle segment, py::handle all_blocks, py::handle execution) {
  const SegmentArgument data(segment);
  const Segment& s = data.segment;
  const auto blocks = shaped<double>(all_blocks, "blocks", {s.times, s.observables, s.unknowns});
  execute(execution, worth_threads(s), [&](const Kernels& kernels, Team& team) {
    StoredBlocks source(blocks.data(), s.observables, s.unknowns);
    run_sliding(s, source, kernels, team);
  });
  return data.outputs;
}

py::dict linearised(py::handle segment, py::handle steps, py::handle operators, py::handle anchors,
                    py::handle execution) {
  LinearisedArguments in(segment, steps, operators, anchors);
  execute(execution, worth_threads(in.data.segment), [&](const Kernels& kernels, Team& team) {
    run_linearised(in.data.segment, in.dynamics.hamiltonian, in.observed.operators, in.anchors,
                   kernels, team);
  });
  return in.finish();
}

py::dict pure(py::handle segment, py::handle steps, py::handle operators, py::handle guess,
              py::handle execution) {
  SegmentArgument data(segment);
  const Segment& s = data.segment;
  const HamiltonianArgument dynamics(steps, s.times - 1);
  const Index n = dynamics.hamiltonian.states;
  require(n > 1 && s.unknowns == 2 * n, "number of unknowns");
  const OperatorsArgument observed(operators, s.observables, n);
  const Anchors guesses = anchors_of(guess, "guesses", s.layout, n);
  Complex* handover = Array<Complex>::ensure(guess).ndim() == 1
                          ? data.output<Complex>("handover", {n})
                          : data.output<Complex>("handover", {guesses.count(), n});
  const bool has_lanes = s.layout.aligned() && s.layout.stride > 1;
  execute(execution, has_lanes || worth_threads(s), [&](const Kernels& kernels, Team& team) {
    run_pure(s, dynamics.hamiltonian, observed.operators, guesses, handover, kernels, team);
  });
  return data.outputs;
}

double workspace_of_pure(py::handle layout, double size, double observables, int threads,
                         bool is_linearised, double generators) {
  const auto bytes = is_linearised ? linearised_workspace : pure_workspace;
  return bytes(layout_of(layout), size, observables, generators, threads);
}

std::unique_ptr<DenseSolver> dense_solver(py::handle source, double r_tol, py::handle execution) {
  const auto matrix = shaped<double>(source, "matrix", {kAny, kAny});
  require(matrix.size() > 0, "matrix");
  const Index rows = matrix.shape(0), columns = matrix.shape(1);
  std::unique_ptr<DenseSolver> solver;
  execute(execution, columns >= tuning::kUnknownsWorthPipelines,
          [&](const Kernels& kernels, Team& team) {
            solver = std::make_unique<DenseSolver>(padded_rows(matrix.data(), rows, columns), rows,
                                                   columns, r_tol, kernels, team);
          });
  return solver;
}

py::tuple dense_solve(const DenseSolver& solver, py::handle window) {
  const auto values = shaped<double>(window, "values", {solver.geometry().block_rows, kColumns});
  Array<double> solution({solver.geometry().unknowns, Index{kColumns}});
  const double residual = solver.solve(reinterpret_cast<const Quad*>(values.data()),
                                       reinterpret_cast<Quad*>(solution.mutable_data()));
  return py::make_tuple(solution, residual);
}

}  // namespace
}  // namespace rdmcore::bindings

PYBIND11_MODULE(_core, module) {
  using namespace rdmcore;
  using namespace rdmcore::bindings;
  lapack::install(scipy_lapack());

  module.attr("compiler") = RDMCORE_COMPILER;
  // The model of the cost in backends/cpu.py follows these.
  module.attr("largest_group") = tuning::kLargestGroup;
  module.attr("update_overhead_rows") = tuning::kUpdateOverheadRows;
  module.attr("blocks_worth_exchanges") = tuning::kBlocksWorthExchanges;
  module.attr("times_per_batch") = tuning::kTimesPerBatch;
  module.attr("unknowns_worth_threads") = tuning::kUnknownsWorthThreads;
  module.def("instruction_sets", instruction_sets);
  module.def("evolve", evolve_states, py::arg("steps"), py::arg("states"), py::arg("execution"),
             py::arg("wanted") = py::none());
  module.def("build_blocks", build_blocks);
  module.def("survey_windows", survey_windows);
  define_ci_products(module);
  define_few_level(module);
  module.def("run_driven", driven);
  module.def("run_steady", steady);
  module.def("run_stored", stored);
  module.def("run_linearised", linearised);
  module.def("run_pure", pure);
  module.def("pure_workspace", workspace_of_pure, py::arg("layout"), py::arg("n_states"),
             py::arg("observables"), py::arg("threads"), py::arg("linearised"),
             py::arg("generators") = 1);
  module.def("workspace", [](py::handle layout, double unknowns, double observables, int threads) {
    return sliding_workspace(layout_of(layout), unknowns, observables, threads);
  });
  py::class_<DenseSolver>(module, "DenseSolver", py::module_local())
      .def(py::init(&dense_solver))
      .def("solve", dense_solve)
      .def_property_readonly("rank", [](const DenseSolver& s) { return s.factor().rank(); })
      .def_property_readonly("condition",
                             [](const DenseSolver& s) { return s.factor().condition(); });
}
