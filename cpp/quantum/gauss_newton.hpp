// The nonlinear fit of a pure state to one window, and the prediction from it.
#pragma once

#include <random>

#include "quantum/jacobians.hpp"
#include "window/lane.hpp"

namespace rdmcore {

struct PureLane {
  // The observables at one time and their Jacobian, at the lane's state.
  struct Entry {
    Index time = -1;
    Buffer<double> jacobian, values;
  };

  PureLane(const Geometry& geometry, const Segment& segment, const Tangent& guess, Index index,
           Team& team);

  Tangent tangent;
  Lane fit;
  std::vector<Entry> cache;  // A ring over the lane's times, and one for another lane's.
  std::minstd_rand generator;
};

// One thread's means of advancing a lane. `propagators` is a ring over the times.
class GaussNewton {
 public:
  GaussNewton(const Geometry& geometry, const Segment& segment, const Operators& operators,
              const std::vector<Propagator>& propagators, Jacobians& jacobians, Team& team);

  void advance(Index window, PureLane& lane);

 private:
  PureLane::Entry& entry(Index time, Index window, PureLane& lane) const;
  void linearise(Index window, PureLane& lane);
  double solve(Index window, PureLane& lane);
  void displace(PureLane& lane, double share, Complex* state);
  void predict(Index window, PureLane& lane);
  Quad unseen_part(const double* jacobian, std::minstd_rand& generator);

  const Geometry& geometry_;
  const Segment& segment_;
  const std::vector<Propagator>& propagators_;
  Jacobians& jacobians_;
  Jacobians::Batch batch_;
  Folder folder_;
  Factor factor_;
  std::vector<Linearisation> stale_;
  std::vector<const double*> blocks_;
  std::vector<Complex> moved_;
  Buffer<double> step_;
  Buffer<Quad> misfits_, directions_, unseen_, scratch_;
};

}  // namespace rdmcore
