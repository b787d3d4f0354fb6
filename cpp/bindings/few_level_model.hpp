// The bindings of learning/few_level.hpp.
#pragma once

#include "bindings/arguments.hpp"
#include "learning/few_level.hpp"

namespace rdmcore::bindings {

// Keeps the arrays that `model` and `runs` point into.
struct FewLevelArguments {
  FewLevelArguments(py::handle source, const py::sequence& schedules, const py::sequence& samples)
      : energies(member<double>(source, "energies", {kAny})),
        couplings(member<Complex>(source, "couplings", {kAny, energies.size(), energies.size()})),
        model{energies.size(), energies.data(), couplings.shape(0), couplings.data()} {
    require(model.states > 0, "number of states");
    require(schedules.size() == samples.size(), "number of runs");
    for (std::size_t run = 0; run < schedules.size(); ++run) add(schedules[run], samples[run]);
  }

  void add(const py::object& schedule, const py::object& wanted) {
    const auto impulses = member<double>(schedule, "impulses", {kAny, model.terms});
    const auto rises = member<double>(schedule, "rises", {impulses.shape(0), model.terms});
    const auto durations = member<double>(schedule, "durations", {kAny});
    const auto end_array = member<std::int64_t>(schedule, "ends", {durations.size()});
    const auto sample_array = shaped<std::int64_t>(wanted, "samples", {kAny});
    const std::span ends(end_array.data(), end_array.size());
    const std::span samples(sample_array.data(), sample_array.size());
    const Index steps = ends.empty() ? 0 : ends.back();
    for (const auto& counts : {ends, samples}) {
      require(std::ranges::is_sorted(counts) &&
                  (counts.empty() || (counts.front() >= 0 && counts.back() <= steps)),
              "list of steps");
    }
    require(steps == impulses.shape(0), "number of steps");
    runs.push_back({ends, durations.data(), impulses.data(), rises.data(), samples});
    kept.insert(kept.end(), {impulses, rises, durations, end_array, sample_array});
    all_samples += std::ssize(samples);
  }

  Array<double> energies;
  Array<Complex> couplings;
  learning::FewLevel model;
  std::vector<learning::Schedule> runs;
  std::vector<py::object> kept;
  Index all_samples = 0;
};

inline Array<Complex> few_level_states(const py::sequence& sources, const py::sequence& schedules,
                                       const py::sequence& samples, py::handle execution) {
  require(
      sources.size() == schedules.size() && sources.size() == samples.size() && !sources.empty(),
      "number of runs");
  std::vector<FewLevelArguments> kept;
  std::vector<learning::FewLevel> models;
  std::vector<learning::Schedule> runs;
  Index all_samples = 0;
  for (std::size_t run = 0; run < sources.size(); ++run) {
    const auto& in = kept.emplace_back(sources[run], py::make_tuple(schedules[run]),
                                       py::make_tuple(samples[run]));
    models.push_back(in.model);
    runs.push_back(in.runs[0]);
    all_samples += in.all_samples;
    require(in.model.states == models[0].states, "number of states");
  }
  Array<Complex> states({all_samples, models[0].states});
  Complex* destination = states.mutable_data();
  execute(execution, runs.size() > 1, [&](const Kernels& kernels, Team& team) {
    learning::sample_states(models, runs, destination, kernels, team);
  });
  return states;
}

inline Array<double> few_level_derivatives(py::handle model, const py::sequence& schedules,
                                           const py::sequence& samples, py::handle free_entries,
                                           py::handle channel_operators, py::handle sample_weights,
                                           py::handle execution) {
  const FewLevelArguments in(model, schedules, samples);
  const Index size = in.model.states;
  const auto entries = shaped<std::int64_t>(free_entries, "parameters", {kAny, 4});
  std::vector<learning::Parameter> parameters;
  for (Index i = 0; i < entries.shape(0); ++i) {
    const learning::Parameter p{entries.at(i, 0), entries.at(i, 1), entries.at(i, 2),
                                entries.at(i, 3)};
    require(0 <= p.term && p.term < in.model.terms && 0 <= p.row && p.row <= p.column &&
                p.column < size,
            "parameter");
    parameters.push_back(p);
  }
  const auto operators = shaped<Complex>(channel_operators, "operators", {kAny, size, size});
  const Index count = operators.shape(0), columns = size - 1 + std::ssize(parameters);
  require(count > 0 && columns > 0, "number of channels or parameters");
  const auto weights = shaped<double>(sample_weights, "weights", {count, in.all_samples});
  Array<double> derivatives({count, in.all_samples, columns});
  double* destination = derivatives.mutable_data();
  execute(execution, in.runs.size() > 1, [&](const Kernels& kernels, Team& team) {
    learning::sample_derivatives(in.model, in.runs, parameters,
                                 {count, operators.data(), weights.data()}, destination, kernels,
                                 team);
  });
  return derivatives;
}

inline void define_few_level(py::module_& module) {
  module.def("few_level_states", few_level_states);
  module.def("few_level_derivatives", few_level_derivatives);
}

}  // namespace rdmcore::bindings
