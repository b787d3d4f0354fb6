// One piece of a schedule, as the unitary steps of quantum/stepper.hpp.
#pragma once

#include <cmath>
#include <numbers>
#include <numeric>

#include "learning/few_level.hpp"
#include "quantum/stepper.hpp"

namespace rdmcore::learning {

// Gauss's two nodes lie this share of a step apart.
inline constexpr double kNodeDistance = std::numbers::inv_sqrt3;

class Piece {
 public:
  // The piece ends at the schedule's last sample at the latest.
  Piece(const FewLevel& model, const Schedule& schedule, Index index)
      : first(index == 0 ? 0 : schedule.ends[index - 1]),
        last(std::min(schedule.ends[index], schedule.samples.back())),
        duration(schedule.durations[index]),
        model_(model),
        schedule_(schedule) {
    for (Index term = 0; term < model.terms; ++term) {
      bool acts = false;
      for (Index step = first; step < last; ++step) {
        acts |= schedule.impulses[step * model.terms + term] != 0 || rise(step, term) != 0;
        is_magnus_ |= rise(step, term) != 0;
      }
      if (acts) acting.push_back(term);
    }
  }

  // A term's impulse for the whole step, at the strength that it has a share of the way through.
  double impulse(Index step, Index term, double share) const {
    return schedule_.impulses[step * model_.terms + term] +
           rise(step, term) * (share - 0.5) / kNodeDistance;
  }

  // A bound on the angle by which one step turns any state against any other.
  double largest_angle() const {
    const auto [lowest, highest] = std::ranges::minmax(std::span(model_.energies, size()));
    double angle = (highest - lowest) * duration;
    for (const Index term : acting) {
      double strongest = 0, norm = 0;
      for (Index step = first; step < last; ++step) {
        strongest = std::max(strongest, std::abs(impulse(step, term, 0.5)));
      }
      for (Index a = 0; a < size(); ++a) {
        double square = 0;
        for (Index b = 0; b < size(); ++b) square += std::norm(coupling(term, a, b));
        norm = std::max(norm, std::sqrt(square));
      }
      angle += 2 * strongest * norm;
    }
    return angle;
  }

  // The steps, each cut into `parts`. They point into this piece.
  Hamiltonian steps(Index parts) {
    for (Index a = 0; a < size(); ++a) angles_.push_back(model_.energies[a] * duration / parts);
    add_generators();
    for (Index step = first; step < last; ++step) {
      for (Index part = 0; part < parts; ++part) add_coefficients(step, part, parts);
    }
    const Index count = std::ssize(generators_) / (size() * size());
    return {size(),
            angles_.data(),
            count,
            generators_.data(),
            (last - first) * parts,
            coefficients_.data()};
  }

  const Index first, last;
  const double duration;
  std::vector<Index> acting;  // The terms that are not zero throughout.

 private:
  Index size() const { return model_.states; }
  double rise(Index step, Index term) const { return schedule_.rises[step * model_.terms + term]; }
  Complex coupling(Index term, Index a, Index b) const {
    return model_.couplings[(term * size() + a) * size() + b];
  }

  template <class Entry>
  void add_generator(Entry entry) {
    for (Index a = 0; a < size(); ++a) {
      for (Index b = 0; b < size(); ++b) generators_.push_back(entry(a, b));
    }
  }

  // The couplings, and then the commutators of Magnus's second term, as in dynamics/evolution.py.
  void add_generators() {
    constexpr Complex kMagnusWeight(0, -std::numbers::sqrt3 / 12);
    for (const Index q : acting)
      add_generator([&](Index a, Index b) { return -coupling(q, a, b); });
    if (!is_magnus_) return;
    for (const Index q : acting) {
      add_generator([&](Index a, Index b) {
        return kMagnusWeight * (angles_[a] - angles_[b]) * coupling(q, a, b);
      });
      for (const Index r : acting) {
        if (r <= q) continue;
        add_generator([&](Index a, Index b) {
          Complex commutator = 0;
          for (Index k = 0; k < size(); ++k) {
            commutator += times(coupling(q, a, k), coupling(r, k, b)) -
                          times(coupling(r, a, k), coupling(q, k, b));
          }
          return kMagnusWeight * commutator;
        });
      }
    }
  }

  void add_coefficients(Index step, Index part, Index parts) {
    const auto mean = [&](Index q) { return impulse(step, q, (part + 0.5) / parts) / parts; };
    const auto change = [&](Index q) { return rise(step, q) / (parts * parts); };
    for (const Index q : acting) coefficients_.push_back(mean(q));
    if (!is_magnus_) return;
    for (const Index q : acting) {
      coefficients_.push_back(change(q));
      for (const Index r : acting) {
        if (r > q) coefficients_.push_back(change(q) * mean(r) - change(r) * mean(q));
      }
    }
  }

  const FewLevel& model_;
  const Schedule& schedule_;
  bool is_magnus_ = false;
  std::vector<double> angles_, coefficients_;
  std::vector<Complex> generators_;
};

// Each row of `states` after a field-free `time`.
inline void evolve_freely(const FewLevel& model, double time, ComplexMatrix& states) {
  for (Index a = 0; a < model.states; ++a) {
    const Complex phase = std::polar(1.0, -model.energies[a] * time);
    for (Index row = 0; row < states.rows(); ++row)
      states.set(row, a, times(states(row, a), phase));
  }
}

// Takes `walker` through a schedule. It has `begin(piece)` and `step(piece, step)` for a driven
// piece, `wait(time)` for a field-free stretch, and `sample(index)`.
template <class Walker>
void walk(const FewLevel& model, const Schedule& schedule, Walker& walker, Team& team) {
  constexpr Index kStepsPerCheck = 256;  // For Ctrl-C. A check reads the clock.
  const Index count = std::ssize(schedule.samples);
  Index reached = 0, sample = 0;
  const auto take_samples = [&] {
    for (; sample < count && schedule.samples[sample] == reached; ++sample) {
      walker.sample(sample);
      if (sample % kStepsPerCheck == 0) team.check();
    }
  };
  take_samples();
  for (Index index = 0; sample < count; ++index) {
    Piece piece(model, schedule, index);
    if (!piece.acting.empty()) walker.begin(piece);
    while (reached < piece.last) {
      if (piece.acting.empty()) {
        const Index next = std::min<Index>(piece.last, schedule.samples[sample]);
        walker.wait(piece.duration * static_cast<double>(next - reached));
        reached = next;
      } else {
        walker.step(piece, reached++);
        if (reached % kStepsPerCheck == 0) team.check();
      }
      take_samples();
    }
  }
}

// Where each run's samples begin among those of all runs. The last entry is their number.
inline std::vector<Index> first_samples(std::span<const Schedule> runs) {
  std::vector<Index> firsts{0};
  for (const Schedule& run : runs) firsts.push_back(firsts.back() + std::ssize(run.samples));
  return firsts;
}

}  // namespace rdmcore::learning
