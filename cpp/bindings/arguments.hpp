// Views of Python's arguments, for the CPU and CUDA modules alike. Every shape is checked here, so
// that no mistake in Python can make the core read out of bounds.
#pragma once

#include <pybind11/complex.h>
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>

#include <algorithm>
#include <initializer_list>
#include <string>

#include "kernels/dispatch.hpp"
#include "quantum/operators.hpp"
#include "quantum/stepper.hpp"
#include "quantum/tangent.hpp"
#include "window/rotations.hpp"
#include "window/segment.hpp"

namespace rdmcore::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style>;

inline constexpr Index kAny = -1;

inline void require(bool condition, const std::string& what) {
  if (!condition) throw py::value_error("the compiled core got an invalid " + what);
}

template <class T>
Array<T> shaped(const py::handle& value, const char* name, std::initializer_list<Index> shape) {
  Array<T> array = Array<T>::ensure(value);
  require(array && array.ndim() == std::ssize(shape), name);
  for (Index axis = 0; const Index size : shape) {
    require(size == kAny || array.shape(axis) == size, std::string(name) + " shape");
    ++axis;
  }
  return array;
}

template <class T>
Array<T> member(const py::handle& owner, const char* name, std::initializer_list<Index> shape) {
  return shaped<T>(owner.attr(name), name, shape);
}

inline Layout layout_of(const py::handle& layout) {
  const Layout result{layout.attr("blocks").cast<Index>(), layout.attr("stride").cast<Index>(),
                      layout.attr("lead").cast<Index>()};
  require(result.blocks > 0 && result.lead > 0 && result.lead <= result.stride &&
              static_cast<double>(result.blocks) * static_cast<double>(result.stride) < 1e15,
          "layout");
  return result;
}

// Owns the diagnostics, and keeps the arrays that `segment` points into.
struct SegmentArgument {
  explicit SegmentArgument(const py::handle& source)
      : values(member<double>(source, "values", {kAny, kAny, kColumns})),
        probes(member<double>(source, "probes", {kAny, kColumns})) {
    require(values.is(source.attr("values")), "values array, which must be updated in place");
    segment = {layout_of(source.attr("layout")),
               values.shape(0),
               probes.shape(0),
               values.shape(1),
               source.attr("observed").cast<Index>(),
               source.attr("r_tol").cast<double>(),
               reinterpret_cast<Quad*>(values.mutable_data()),
               reinterpret_cast<const Quad*>(probes.data()),
               source.attr("start_probes").cast<bool>(),
               {}};
    require(segment.windows() > 0 && segment.unknowns > 0 && segment.observed > 0 &&
                segment.observed <= segment.observables,
            "segment");
    const Index count = segment.windows();
    segment.diagnostics = {
        output<double>("residual", {count}),       output<double>("condition", {count}),
        output<std::int64_t>("rank", {count}),     output<double>("probe_error", {count}),
        output<double>("noise_response", {count}), nullptr};
    if (source.attr("keep_fits").cast<bool>()) {
      segment.diagnostics.fits = output<double>("fits", {count, segment.unknowns});
    }
  }

  template <class T>
  T* output(const char* name, py::array::ShapeContainer shape) {
    Array<T> array(std::move(shape));
    outputs[name] = array;
    return array.mutable_data();
  }

  Array<double> values, probes;
  py::dict outputs;
  Segment segment;
};

struct HamiltonianArgument {
  explicit HamiltonianArgument(const py::handle& source, Index steps = kAny)
      : angles(member<double>(source, "angles", {kAny})),
        generators(member<Complex>(source, "generators", {kAny, angles.size(), angles.size()})),
        coefficients(member<double>(source, "coefficients", {steps, generators.shape(0)})),
        hamiltonian{angles.size(),     angles.data(),         generators.shape(0),
                    generators.data(), coefficients.shape(0), coefficients.data()} {
    require(angles.size() > 0, "number of states");
    if (source.attr("propagators").is_none()) return;
    require(steps != kAny, "use of known propagators");
    propagators = member<Complex>(source, "propagators", {steps + 1, angles.size(), angles.size()});
    hamiltonian.propagators = propagators.data();
  }

  Array<double> angles;
  Array<Complex> generators, propagators;
  Array<double> coefficients;
  Hamiltonian hamiltonian;
};

struct OperatorsArgument {
  OperatorsArgument(const py::handle& source, Index count, Index n_states)
      : matrices(shaped<Complex>(source, "operators", {count, n_states, n_states})),
        operators{matrices.data(), count, n_states} {}

  Array<Complex> matrices;
  Operators operators;
};

struct CoordinatesArgument {
  CoordinatesArgument(const py::handle& source, Index n_states, Index unknowns)
      : pairs(member<std::int64_t>(source, "pairs", {kAny, 2})),
        diagonals(member<double>(source, "diagonals", {unknowns - 2 * pairs.shape(0), n_states})),
        coordinates{pairs.data(), pairs.shape(0), diagonals.data(), diagonals.shape(0)} {
    require(coordinates.size() == unknowns, "number of coordinates");
    for (Index i = 0; i < pairs.shape(0); ++i) {
      require(0 <= pairs.at(i, 0) && pairs.at(i, 0) < pairs.at(i, 1) && pairs.at(i, 1) < n_states,
              "pair of states");
    }
  }

  Array<std::int64_t> pairs;
  Array<double> diagonals;
  Coordinates coordinates;
};

// The arguments of `run_driven`.
struct DrivenArguments {
  DrivenArguments(py::handle segment, py::handle steps, py::handle matrices, py::handle basis)
      : data(segment),
        dynamics(steps, data.segment.times - 1),
        observed(matrices, data.segment.observables, dynamics.hamiltonian.states),
        unknowns(basis, dynamics.hamiltonian.states, data.segment.unknowns),
        handover(
            data.output<Complex>("handover", {dynamics.angles.size(), dynamics.angles.size()})) {}

  SegmentArgument data;
  HamiltonianArgument dynamics;
  OperatorsArgument observed;
  CoordinatesArgument unknowns;
  Complex* handover;
};

// The arguments of `run_steady`.
struct SteadyArguments {
  SteadyArguments(py::handle segment, py::handle rates, py::handle first_block, py::handle basis)
      : data(segment),
        angles(shaped<double>(rates, "angles", {kAny})),
        block(shaped<double>(first_block, "block",
                             {data.segment.observables, data.segment.unknowns})),
        unknowns(basis, angles.size(), data.segment.unknowns),
        rotations{angles.data(), angles.size(), unknowns.coordinates.pairs,
                  unknowns.coordinates.pair_count} {}

  SegmentArgument data;
  Array<double> angles, block;
  CoordinatesArgument unknowns;
  Rotations rotations;
};

// One state, or one for each lane, as (n,) or (count, n).
inline Anchors anchors_of(const py::handle& source, const char* name, Layout layout, Index size) {
  const auto states = Array<Complex>::ensure(source);
  require(states && (states.ndim() == 1 || states.ndim() == 2) &&
              states.shape(states.ndim() - 1) == size,
          std::string(name) + " shape");
  const Index count = states.size() / size;
  require(count == 1 || count == layout.stride, std::string("number of ") + name);
  return {states.data(), count, size};
}

// The arguments of `run_linearised`. Call `finish` after the run, for its outputs.
struct LinearisedArguments {
  LinearisedArguments(py::handle segment, py::handle steps, py::handle matrices, py::handle states)
      : data(segment),
        dynamics(steps, data.segment.times - 1),
        observed(matrices, data.segment.observables, dynamics.angles.size()),
        anchors(anchors_of(states, "anchors", data.segment.layout, dynamics.angles.size())) {
    require(data.segment.unknowns == 2 * dynamics.angles.size() - 2, "number of unknowns");
    require(anchors.count() == 1 || data.segment.layout.aligned(), "number of anchors");
    data.segment.diagnostics.step_length =
        data.output<double>("step_length", {data.segment.windows()});
  }

  py::dict finish() {
    const Segment& segment = data.segment;
    if (segment.diagnostics.fits != nullptr) {
      Array<double> states({segment.windows(), segment.unknowns + 2});
      anchors.displace(segment.diagnostics.fits, segment.windows(),
                       reinterpret_cast<Complex*>(states.mutable_data()));
      data.outputs["fits"] = states;
    }
    return data.outputs;
  }

  SegmentArgument data;
  HamiltonianArgument dynamics;
  OperatorsArgument observed;
  Anchors anchors;
};

// Calls work(kernels, team) without the GIL, which the monitor takes back to look for Ctrl-C.
template <class Work>
void execute(const py::handle& execution, bool worth_threads, Work&& work) {
  const Kernels& kernels = kernels_named(execution.attr("instruction_set").cast<std::string>());
  const int threads = execution.attr("threads").cast<int>();
  require(threads > 0, "number of threads");
  const py::object report = execution.attr("report");
  const py::gil_scoped_release released;
  Team team(worth_threads ? threads : 1, [&report](Index finished) {
    const py::gil_scoped_acquire held;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    if (!report.is_none()) report(finished);
  });
  work(kernels, team);
}

}  // namespace rdmcore::bindings
