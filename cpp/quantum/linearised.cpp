#include "quantum/linearised.hpp"

#include <vector>

#include "quantum/jacobians.hpp"
#include "window/sliding.hpp"

namespace rdmcore {
namespace {

class JacobianBlocks : public BlockSource {
 public:
  JacobianBlocks(const Segment& segment, const Hamiltonian& hamiltonian, const Operators& operators,
                 const Anchors& anchors, Offsets& offsets, const Kernels& kernels, Team& team)
      : count_(operators.count),
        pitch_(padded(segment.unknowns)),
        times_(std::min(segment.times, Jacobians::batch_times(operators.states, count_,
                                                              hamiltonian.generator_count > 0))),
        anchors_(anchors),
        offsets_(offsets),
        kernels_(kernels),
        team_(team),
        propagators_(hamiltonian, kernels, team),
        jacobians_(operators, hamiltonian.angles, kernels, team),
        batch_(times_, operators),
        values_(times_ * count_),
        probes_(pitch_),
        probe_images_(times_ * count_) {
    std::copy_n(segment.probes, segment.unknowns, probes_.data());
  }

  void build(Index first, std::span<double* const> blocks) override {
    for (Index done = 0; done < std::ssize(blocks); done += times_) {
      build_batch(first + done, blocks.subspan(done, std::min(times_, std::ssize(blocks) - done)));
    }
  }

 private:
  void build_batch(Index first, std::span<double* const> blocks) {
    const Index count = std::ssize(blocks);
    std::vector<Propagator> held(count);
    std::vector<Linearisation> points(count);
    for (Index i = 0; i < count; ++i) {
      held[i] = propagators_.at(first + i);
      points[i] = {&held[i], &anchors_.at(first + i), blocks[i], &values_[i * count_]};
    }
    jacobians_.linearise(points, batch_);
    team_.for_each_run(count, count_ * pitch_, [&](Index i, int) {
      Quad* images = &probe_images_[i * count_];
      kernels_.multiply(blocks[i], count_, pitch_, pitch_, probes_.data(), images);
      offsets_.subtract(first + i, points[i].values, images);
    });
  }

  const Index count_, pitch_, times_;
  const Anchors& anchors_;
  Offsets& offsets_;
  const Kernels& kernels_;
  Team& team_;
  Propagators propagators_;
  Jacobians jacobians_;
  Jacobians::Batch batch_;
  Buffer<double> values_;
  Buffer<Quad> probes_, probe_images_;
};

}  // namespace

void run_linearised(const Segment& given, const Hamiltonian& hamiltonian,
                    const Operators& operators, const Anchors& anchors, const Kernels& kernels,
                    Team& team) {
  Segment segment = given;
  segment.start_probes = false;
  segment.data_is_relative = true;
  Offsets offsets(segment);
  JacobianBlocks blocks(segment, hamiltonian, operators, anchors, offsets, kernels, team);
  run_sliding(segment, blocks, kernels, team);
  offsets.restore();
}

double linearised_workspace(Layout layout, double size, double observables, double generators,
                            int threads) {
  const double times = Jacobians::batch_times(size, observables, generators > 0);
  const double propagators = 16 * size * (size + kLine) * (times + 3);
  return sliding_workspace(layout, 2 * size - 2, observables, threads) +
         Jacobians::workspace(size, observables, times, 1, threads) + 40 * times * observables +
         (generators > 0 ? propagators + Stepper::workspace(size, generators, threads) : 0);
}

}  // namespace rdmcore
