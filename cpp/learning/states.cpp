#include <optional>

#include "learning/pieces.hpp"

namespace rdmcore::learning {
namespace {

class StateWalker {
 public:
  StateWalker(const FewLevel& model, Complex* states, const Kernels& kernels, Team& team)
      : model_(model), states_(states), kernels_(kernels), team_(team), state_(1, model.states) {
    state_.set(0, 0, 1);
  }

  void begin(Piece& piece) { stepper_.emplace(piece.steps(1), 1, kernels_, team_); }
  void step(const Piece& piece, Index step) { stepper_->advance(step - piece.first, state_); }
  void wait(double time) { evolve_freely(model_, time, state_); }
  void sample(Index index) { state_.write(states_ + index * model_.states); }

 private:
  const FewLevel& model_;
  Complex* states_;
  const Kernels& kernels_;
  Team& team_;
  ComplexMatrix state_;
  std::optional<Stepper> stepper_;
};

}  // namespace

void sample_states(std::span<const FewLevel> models, std::span<const Schedule> runs,
                   Complex* states, const Kernels& kernels, Team& team) {
  const std::vector<Index> firsts = first_samples(runs);
  team.for_each(std::ssize(runs), [&](Index run, int) {
    // The matrices are small, so a run is not shared among threads.
    Team alone(1, [&](Index) { team.check(); });
    const FewLevel& model = models[run];
    StateWalker walker(model, states + firsts[run] * model.states, kernels, alone);
    walk(model, runs[run], walker, team);
  });
}

}  // namespace rdmcore::learning
