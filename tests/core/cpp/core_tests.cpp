// Drives every part of the core with several threads and each instruction set, for the sanitizers.
// The truth is a state that is stepped here by a plain Taylor series.
//
// Usage: core_tests LAPACK_LIBRARY
#include <dlfcn.h>

#include <cstdio>
#include <stdexcept>
#include <string>

#include "kernels/dispatch.hpp"
#include "learning/few_level.hpp"
#include "quantum/heisenberg.hpp"
#include "quantum/linearised.hpp"
#include "quantum/pure.hpp"
#include "support/lapack.hpp"
#include "window/dense.hpp"
#include "window/start_vectors.hpp"
#include "window/steady.hpp"

namespace rdmcore {
namespace {

std::minstd_rand generator;

void expect(bool condition, const std::string& what) {
  if (!condition) throw std::runtime_error("failed: " + what);
}

std::vector<Complex> random_hermitian(Index count, Index n, double scale) {
  std::vector<Complex> matrices(count * n * n);
  for (Index m = 0; m < count; ++m) {
    for (Index a = 0; a < n; ++a) {
      for (Index b = a; b < n; ++b) {
        const Complex entry(scale * uniform(generator), a == b ? 0 : scale * uniform(generator));
        matrices[(m * n + a) * n + b] = entry;
        matrices[(m * n + b) * n + a] = std::conj(entry);
      }
    }
  }
  return matrices;
}

enum class Scheme { kDriven, kSteady, kPure, kLinearised };

// A random system, its true observables, and a segment that holds the first window of them.
struct Problem {
  Problem(Index n_states, Index count, Layout layout, Index windows, Scheme scheme)
      : n(n_states),
        times(layout.span() + windows),
        unknowns(scheme == Scheme::kPure         ? 2 * n
                 : scheme == Scheme::kLinearised ? 2 * n - 2
                                                 : n * n),
        matrices(random_hermitian(count, n, 0.3)),
        coupling(random_hermitian(1, n, 0.2)),
        diagonals(n * n),
        values(times * count),
        probes(unknowns),
        numbers((4 + unknowns) * windows),
        ranks(windows) {
    for (Index a = 0; a < n; ++a) {
      angles.push_back(uniform(generator));
      initial.push_back(std::polar(1 / std::sqrt(n), 3 * uniform(generator)));
      diagonals[a * n + a] = 1;
      for (Index b = a + 1; b < n; ++b) pairs.insert(pairs.end(), {a, b});
    }
    std::vector<Complex> state = initial;
    for (Index time = 0; time < times; ++time) {
      for (Index m = 0; m < count; ++m) {
        truth.push_back(expectation(state, m));
        if (time < layout.span()) values[time * count + m].column[kData] = truth.back();
      }
      strengths.push_back(scheme == Scheme::kSteady ? 0 : uniform(generator));
      step(state, strengths.back());
    }
    double* free = numbers.data();
    segment = {layout,
               times,
               unknowns,
               count,
               count,
               1e-12,
               values.data(),
               probes.data(),
               true,
               {free, free + windows, ranks.data(), free + 2 * windows, free + 3 * windows,
                free + 4 * windows}};
  }

  double expectation(const std::vector<Complex>& state, Index m) const {
    Complex sum = 0;
    for (Index i = 0; i < n * n; ++i) {
      sum += std::conj(state[i / n]) * matrices[m * n * n + i] * state[i % n];
    }
    return sum.real();
  }

  void step(std::vector<Complex>& state, double strength) const {
    std::vector<Complex> term = state;
    for (int order = 1; order < 30; ++order) {
      std::vector<Complex> next(n);
      for (Index i = 0; i < n * n; ++i) {
        const Complex entry = strength * coupling[i] + (i / n == i % n ? angles[i / n] : 0);
        next[i / n] += Complex(0, -1.0 / order) * entry * term[i % n];
      }
      term = next;
      for (Index a = 0; a < n; ++a) state[a] += term[a];
    }
  }

  void run(Scheme scheme, const Kernels& kernels, Team& team) {
    const Hamiltonian hamiltonian{n,         angles.data(),   1, coupling.data(),
                                  times - 1, strengths.data()};
    const Operators operators{matrices.data(), segment.observables, n};
    const Coordinates coordinates{pairs.data(), std::ssize(pairs) / 2, diagonals.data(), n};
    std::vector<Complex> handover(n * n);
    if (scheme == Scheme::kPure) {
      run_pure(segment, hamiltonian, operators, Anchors(initial.data(), 1, n), handover.data(),
               kernels, team);
    } else if (scheme == Scheme::kLinearised) {
      run_linearised(segment, hamiltonian, operators, Anchors(initial.data(), 1, n), kernels, team);
    } else if (scheme == Scheme::kDriven) {
      HeisenbergBlocks blocks(hamiltonian, operators, coordinates, 1, handover.data(), kernels,
                              team);
      run_sliding(segment, blocks, kernels, team);
    } else {
      std::vector<double> block(segment.observables * unknowns);
      const ComplexMatrix table = paired_table(operators);
      BlockBuilder(operators, table, coordinates, kernels)
          .build(ComplexMatrix::identity(n), block.data(), unknowns);
      run_steady(segment, block.data(), {angles.data(), n, pairs.data(), coordinates.pair_count},
                 kernels, team);
    }
  }

  bool matches_truth() const {
    for (std::size_t i = 0; i < truth.size(); ++i) {
      if (!(std::abs(values[i].column[kData] - truth[i]) < 1e-8)) return false;
    }
    return true;
  }

  Index n, times, unknowns;
  std::vector<Complex> matrices, coupling, initial;
  std::vector<double> diagonals, angles, strengths, truth;
  std::vector<Quad> values, probes;
  std::vector<double> numbers;
  std::vector<std::int64_t> ranks, pairs;
  Segment segment;
};

void test_schemes(const Kernels& kernels, int threads) {
  for (const Scheme scheme :
       {Scheme::kDriven, Scheme::kSteady, Scheme::kPure, Scheme::kLinearised}) {
    for (const Layout layout : {Layout{61, 1, 1}, Layout{43, 3, 3}, Layout{50, 2, 1}}) {
      for (const auto& [n_states, count] : {std::pair{2, 3}, {5, 3}, {8, 9}}) {
        const Index windows = scheme == Scheme::kPure ? 70 : 2 * layout.span() + 5;
        Problem problem(n_states, count, layout, windows, scheme);
        Team team(threads, nullptr);
        problem.run(scheme, kernels, team);
        expect(problem.matches_truth(), std::string(kernels.name) + " with " +
                                            std::to_string(n_states) + " states, scheme " +
                                            std::to_string(static_cast<int>(scheme)));
      }
    }
  }
}

void test_too_few_rows(const Kernels& kernels) {
  for (const Scheme scheme :
       {Scheme::kDriven, Scheme::kSteady, Scheme::kPure, Scheme::kLinearised}) {
    Problem problem(6, 1, {3, 4, 4}, 30, scheme);
    Team team(3, nullptr);
    problem.run(scheme, kernels, team);
    expect(problem.ranks.back() == 3, "a window of three rows has rank three");
  }
}

// Pipelined folds, triangular solves in waves, and the shared SVD, from within a group's task.
void test_wide_factors(const Kernels& kernels) {
  for (const Index rows : {Index{9}, Index{62}}) {
    Problem problem(22, rows, {9, 1, 1}, 4, Scheme::kDriven);
    Team team(3, nullptr);
    problem.run(Scheme::kDriven, kernels, team);
    expect(problem.ranks.back() == std::min<Index>(9 * rows, 22 * 22), "a wide window's rank");
    expect(rows == 9 || problem.matches_truth(), "a wide window's prediction");
  }
}

// For a while the blocks miss one unknown, so exchanges give way to merges and then take over
// again.
void test_lost_rank(const Kernels& kernels) {
  for (const Layout layout : {Layout{12, 1, 1}, Layout{12, 2, 2}, Layout{12, 2, 1}}) {
    Problem problem(3, 4, layout, 12 * layout.span(), Scheme::kDriven);
    std::vector<double> entries(problem.times * 4 * problem.unknowns);
    for (Index i = 0; i < std::ssize(entries); ++i) {
      const Index length = i / (4 * problem.unknowns * layout.span());
      const bool is_missed = i % problem.unknowns == 0 && (length == 3 || length == 4);
      entries[i] = is_missed ? 0 : uniform(generator);
    }
    StoredBlocks blocks(entries.data(), 4, problem.unknowns);
    Team team(4, nullptr);
    run_sliding(problem.segment, blocks, kernels, team);
    expect(problem.ranks[3 * layout.span()] == 8, "a window loses the unknown that no block sees");
    expect(problem.ranks.back() == 9, "a later window has full rank");
  }
}

// Shared products, from the identity, against the Taylor series of one state.
void test_large_evolution(const Kernels& kernels) {
  constexpr Index n = 261;
  const std::vector<Complex> coupling = random_hermitian(1, n, 1e-6);
  const std::vector<double> angles(n, 1e-4), strengths{0.3};
  const Hamiltonian hamiltonian{n, angles.data(), 1, coupling.data(), 1, strengths.data()};
  std::vector<Complex> identity(n * n), all(n * n), one(n);
  ComplexMatrix::identity(n).write(identity.data());
  const std::int64_t time = 1;
  Team team(3, nullptr);
  evolve(hamiltonian, identity.data(), n, {&time, 1}, all.data(), kernels, team);
  evolve(hamiltonian, identity.data(), 1, {&time, 1}, one.data(), kernels, team);
  for (Index a = 0; a < n; ++a) expect(std::abs(all[a] - one[a]) < 1e-15, "a large evolution");
}

// The derivatives in an energy and a coupling, against central differences of the states.
void test_few_level_model(const Kernels& kernels) {
  constexpr Index n = 5, terms = 2, steps = 9, samples = 6, columns = n;
  constexpr double kShift = 1e-5;
  std::vector<double> energies{0, 0.4, 0.9, 1.3, 2.1}, impulses(steps * terms), rises(impulses);
  std::vector<Complex> couplings = random_hermitian(terms, n, 1.0);
  for (Index i = 0; i < 6 * terms; ++i) impulses[i] = 0.1 * uniform(generator);
  for (Index i = terms; i < 6 * terms; ++i) rises[i] = 0.01 * uniform(generator);
  const std::int64_t ends[] = {1, 6, steps}, wanted[] = {0, 4, steps};
  const double durations[] = {0, 0.1, 0.1};  // A kick, a pulse and a rest.
  const learning::Schedule run{ends, durations, impulses.data(), rises.data(), wanted};
  const std::vector runs{run, run};
  const learning::FewLevel model{n, energies.data(), terms, couplings.data()};
  const std::vector<Complex> observed = random_hermitian(1, n, 1.0);
  const std::vector<double> weights(samples, 1.0);
  const learning::Parameter parameter{1, 0, 2, 1};
  std::vector<double> derivatives(samples * columns);
  Team team(2, nullptr);
  learning::sample_derivatives(model, runs, {&parameter, 1}, {1, observed.data(), weights.data()},
                               derivatives.data(), kernels, team);

  const auto last_value = [&] {
    std::vector<Complex> states(samples * n);
    learning::sample_states(std::vector{model, model}, runs, states.data(), kernels, team);
    const Complex* last = &states[(samples - 1) * n];
    Complex value = 0;
    for (Index a = 0; a < n; ++a) {
      for (Index b = 0; b < n; ++b) value += std::conj(last[a]) * observed[a * n + b] * last[b];
    }
    return value.real();
  };
  const auto check = [&](Index column, auto shift) {
    shift(kShift);
    const double above = last_value();
    shift(-2 * kShift);
    const double slope = (above - last_value()) / (2 * kShift);
    shift(kShift);
    expect(std::abs(derivatives[(samples - 1) * columns + column] - slope) < 1e-5, "a derivative");
  };
  check(1, [&](double by) { energies[2] += by; });
  check(n - 1, [&](double by) {
    couplings[n * n + 2] += Complex(0, by);
    couplings[n * n + 2 * n] -= Complex(0, by);
  });
}

void test_cancelling(const Kernels& kernels) {
  Problem problem(12, 15, {40, 1, 1}, 3000, Scheme::kDriven);
  Team team(4, [](Index) { throw std::domain_error("cancelled"); });
  try {
    problem.run(Scheme::kDriven, kernels, team);
  } catch (const std::domain_error&) {
    return;
  }
  expect(false, "the monitor's exception ends the run");
}

void test_failure_among_waiting_tasks() {
  Team team(4, nullptr);
  Turn turn;
  try {
    team.for_each(100, [&](Index task, int) {
      team.await(turn, task);
      if (task == 37) throw std::domain_error("failed");
      turn.pass_to(task + 1);
    });
  } catch (const std::domain_error&) {
    return expect(turn.next == 37, "no task passes the one that failed");
  }
  expect(false, "a task's exception reaches the caller");
}

void test_failure_of_an_inner_task() {
  Team team(4, nullptr);
  try {
    team.for_each(2, [&](Index outer, int) {
      team.for_each(100, [&](Index inner, int) {
        if (outer == 1 && inner == 37) throw std::bad_alloc();
      });
    });
  } catch (const std::bad_alloc&) {
    return;
  }
  expect(false, "an inner task's exception reaches the caller");
}

void install_lapack(const char* path) {
  void* library = dlopen(path, RTLD_NOW);
  expect(library != nullptr, "LAPACK loads");
  const auto find = [&](const std::string& name) {
    void* prefixed = dlsym(library, ("scipy_" + name + "_").c_str());
    void* address = prefixed != nullptr ? prefixed : dlsym(library, (name + "_").c_str());
    expect(address != nullptr, "LAPACK has " + name);
    return address;
  };
  lapack::install({find("dgesdd"), find("dgesvd"), find("dtrtri"), find("dbdsdc"), find("dlarft"),
                   find("dgemqrt"), false});
}

}  // namespace
}  // namespace rdmcore

int main(int count, char** arguments) {
  using namespace rdmcore;
  expect(count == 2, "the path of a LAPACK library is given");
  install_lapack(arguments[1]);
  int threads = 2;
  for (const Kernels* kernels : supported_kernels()) {
    test_schemes(*kernels, threads++);
    test_too_few_rows(*kernels);
    test_lost_rank(*kernels);
    test_few_level_model(*kernels);
  }
  test_wide_factors(*supported_kernels().back());
  test_large_evolution(*supported_kernels().back());
  test_failure_of_an_inner_task();
  test_cancelling(*supported_kernels().front());
  test_failure_among_waiting_tasks();
  std::puts("all C++ tests passed");
}
