// A change δH moves the state by δψ(t) = −i U(t) s(t), where s(t) = ∫ U† δH ψ dt′ is a running sum.
// So a channel ψ†Oψ moves by 2 Im(ψ† O U s). The integral is Simpson's, within each step.
#include <optional>

#include "learning/pieces.hpp"

namespace rdmcore::learning {
namespace {

// Simpson's rule over this angle is wrong by 3e-4 for the fastest phase, and by far less for those
// that carry weight. The fit converges as with exact derivatives, since its misfit is exact.
constexpr double kAnglePerPanel = 1.0;
constexpr Index kMostPanels = 8;    // A larger angle only occurs in a trial that will be rejected.
constexpr Index kNodesPerSum = 16;  // The depth of one matrix product.

class DerivativeWalker {
 public:
  // `table` has the operators as [j][l][c] = operators[c][l][j]. `weights` and `derivatives` start
  // at this run's first sample, and have `all_samples` for each channel.
  DerivativeWalker(const FewLevel& model, std::span<const Parameter> parameters,
                   const ComplexMatrix& table, Index channels, const double* weights,
                   double* derivatives, Index all_samples, const Kernels& kernels, Team& team)
      : model_(model),
        parameters_(parameters),
        table_(table),
        size_(model.states),
        channels_(channels),
        columns_(size_ - 1 + std::ssize(parameters)),
        weights_(weights),
        derivatives_(derivatives),
        all_samples_(all_samples),
        kernels_(kernels),
        team_(team),
        transposed_(ComplexMatrix::identity(size_)),
        nodes_(kNodesPerSum, size_ * transposed_.pitch()),
        sources_(model.terms * size_, kNodesPerSum),
        outer_(size_, nodes_.columns()),
        sums_(size_, columns_),
        images_(1, table.columns()),
        responses_(size_, channels),
        readout_(channels * padded(2 * size_)),
        rows_(channels * sums_.pitch()),
        pending_(model.terms, 0.0),
        is_used_(model.terms, false) {}

  void begin(Piece& piece) {
    const double panels = std::ceil(piece.largest_angle() / kAnglePerPanel);
    parts_ = 2 * static_cast<Index>(std::clamp(panels, 1.0, double{kMostPanels}));
    stepper_.emplace(piece.steps(parts_), size_, kernels_, team_);
  }

  void step(const Piece& piece, Index step) {
    for (Index part = 0; part <= parts_; ++part) {
      const bool is_end = part == 0 || part == parts_;
      const double weight = (is_end ? 1.0 : part % 2 == 1 ? 4.0 : 2.0) / (3.0 * parts_);
      pending_time_ += weight * piece.duration;
      for (const Index term : piece.acting) {
        pending_[term] -= weight * piece.impulse(step, term, static_cast<double>(part) / parts_);
      }
      if (part == parts_) break;  // This node is also the first of the next step.
      add_node();
      stepper_->advance((step - piece.first) * parts_ + part, transposed_);
    }
  }

  // Without a field, the integrand of the energies is constant.
  void wait(double time) {
    pending_time_ += time;
    add_node();
    evolve_freely(model_, time, transposed_);
  }

  void sample(Index index) {
    add_node();
    sum_nodes();
    const Index pitch = responses_.pitch(), depth = padded(2 * size_);
    kernels_.complex_product({1, size_, images_.pitch(), false}, transposed_.planes(),
                             table_.planes(), images_.planes());
    kernels_.complex_product({size_, size_, pitch, true}, transposed_.planes(),
                             images_.planes(0, pitch), responses_.planes());
    for (Index c = 0; c < channels_; ++c) {
      const double weight = -2 * weights_[c * all_samples_ + index];
      for (Index k = 0; k < size_; ++k) {
        readout_[c * depth + k] = weight * responses_(k, c).imag();
        readout_[c * depth + size_ + k] = weight * responses_(k, c).real();
      }
    }
    // The two planes of the sums lie one after the other, and so form one real matrix.
    Multiplier(kernels_, team_)
        .multiply_alone({channels_,
                         2 * size_,
                         sums_.pitch(),
                         {readout_.data(), nullptr, depth},
                         real_part(sums_.planes()),
                         {},
                         {rows_.data(), nullptr, sums_.pitch()}},
                        0);
    for (Index c = 0; c < channels_; ++c) {
      std::copy_n(&rows_[c * sums_.pitch()], columns_,
                  derivatives_ + (c * all_samples_ + index) * columns_);
    }
  }

 private:
  // Adds the present U to the integral, with the pending weights. Row 0 of Uᵀ is ψ.
  void add_node() {
    const Planes u = transposed_.planes(), sums = sums_.planes();
    for (Index k = 0; k < size_; ++k) {
      for (Index a = 1; a < size_; ++a) {
        const double real = u.real[k * u.pitch + a], imag = u.imag[k * u.pitch + a];
        sums.real[k * sums.pitch + a - 1] += pending_time_ * (real * u.real[a] + imag * u.imag[a]);
        sums.imag[k * sums.pitch + a - 1] += pending_time_ * (imag * u.real[a] - real * u.imag[a]);
      }
    }
    pending_time_ = 0;
    if (std::ranges::all_of(pending_, [](double weight) { return weight == 0; })) return;

    const Planes node = from(nodes_.planes(), waiting_, 0);
    std::copy_n(u.real, nodes_.columns(), node.real);
    std::copy_n(u.imag, nodes_.columns(), node.imag);
    for (Index term = 0; term < model_.terms; ++term) {
      if (pending_[term] != 0) is_used_[term] = true;
      for (Index b = 0; b < size_; ++b) {
        sources_.set(term * size_ + b, waiting_, pending_[term] * transposed_(0, b));
      }
      pending_[term] = 0;
    }
    if (++waiting_ == kNodesPerSum) sum_nodes();
  }

  // outer[b][k][a] = Σ weight · conj(ψ_b) U[a][k] over the waiting nodes, for one term at a time.
  void sum_nodes() {
    const Planes outer = outer_.planes(), sums = sums_.planes();
    const Index pitch = transposed_.pitch();
    for (Index term = 0; term < model_.terms; ++term) {
      if (!is_used_[term]) continue;
      is_used_[term] = false;
      kernels_.complex_product({size_, waiting_, outer.pitch, true},
                               from(sources_.planes(), term * size_, 0), nodes_.planes(), outer);
      for (Index column = size_ - 1; const Parameter& parameter : parameters_) {
        const Index to = column++;
        if (parameter.term != term) continue;
        const Index entry = parameter.column * outer.pitch + parameter.row;
        const Index mirror = parameter.row * outer.pitch + parameter.column;
        const double share = parameter.row == parameter.column ? 0.5 : 1.0;
        for (Index k = 0; k < size_; ++k) {
          const Index one = entry + k * pitch, other = mirror + k * pitch;
          double& real = sums.real[k * sums.pitch + to];
          double& imag = sums.imag[k * sums.pitch + to];
          if (parameter.is_imaginary) {
            real += outer.imag[one] - outer.imag[other];
            imag -= outer.real[one] - outer.real[other];
          } else {
            real += share * (outer.real[one] + outer.real[other]);
            imag += share * (outer.imag[one] + outer.imag[other]);
          }
        }
      }
    }
    waiting_ = 0;
  }

  const FewLevel& model_;
  const std::span<const Parameter> parameters_;
  const ComplexMatrix& table_;
  const Index size_, channels_, columns_;
  const double* weights_;
  double* derivatives_;
  const Index all_samples_;
  const Kernels& kernels_;
  Team& team_;

  std::optional<Stepper> stepper_;
  Index parts_ = 0, waiting_ = 0;
  ComplexMatrix transposed_;          // Uᵀ
  ComplexMatrix nodes_, sources_;     // Uᵀ, and weight · ψ for each term, at the waiting nodes.
  ComplexMatrix outer_, sums_;        // `sums_` has conj(s) of each parameter as a column.
  ComplexMatrix images_, responses_;  // Oψ and U†Oψ of each channel, as columns.
  Buffer<double> readout_, rows_;
  double pending_time_ = 0;
  std::vector<double> pending_;
  std::vector<bool> is_used_;
};

}  // namespace

void sample_derivatives(const FewLevel& model, std::span<const Schedule> runs,
                        std::span<const Parameter> parameters, const Channels& channels,
                        double* derivatives, const Kernels& kernels, Team& team) {
  const Index size = model.states, pitch = padded(channels.count);
  ComplexMatrix table(size, size * pitch);
  for (Index c = 0; c < channels.count; ++c) {
    for (Index l = 0; l < size; ++l) {
      for (Index j = 0; j < size; ++j) {
        table.set(j, l * pitch + c, channels.operators[(c * size + l) * size + j]);
      }
    }
  }
  const std::vector<Index> firsts = first_samples(runs);
  const Index columns = size - 1 + std::ssize(parameters);
  team.for_each(std::ssize(runs), [&](Index run, int) {
    Team alone(1, [&](Index) { team.check(); });
    DerivativeWalker walker(model, parameters, table, channels.count,
                            channels.weights + firsts[run], derivatives + firsts[run] * columns,
                            firsts.back(), kernels, alone);
    walk(model, runs[run], walker, team);
  });
}

}  // namespace rdmcore::learning
