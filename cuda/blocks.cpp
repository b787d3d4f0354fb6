#include "blocks.hpp"

#include <algorithm>

#include "tuning.hpp"

namespace rdmcore::cuda {

Blocks::Blocks(Queue& queue, Record& record, const BlockSource& source, Index reach,
               const Kernels& kernels)
    : queue_(queue),
      record_(record),
      source_(source),
      states_(source.hamiltonian.states),
      columns_(source.anchors ? 1 : states_),
      capacity_(std::clamp<Index>(
          tuning::kProductEntries / (record.shape.observables * states_ * columns_), 1, reach)),
      propagators_(queue, source.hamiltonian, reach, kernels),
      ring_{{}, record.shape.span() + reach, record.shape.observables, record.shape.unknowns} {
  const Index n = states_, products = 2 * capacity_ * ring_.observables * n * columns_;
  const Coordinates* coordinates = source.coordinates;
  arena_.reserve(ring_.entries, ring_.times * record.shape.block());
  arena_.reserve(operators_, 2 * ring_.observables * n * n);
  arena_.reserve(applied_, products);
  arena_.reserve(sandwiches_, products);
  if (coordinates) {
    arena_.reserve(pairs_, 2 * coordinates->pair_count);
    arena_.reserve(diagonals_, coordinates->diagonal_count * n);
    arena_.reserve(handover_, 2 * n * n);
  } else {
    anchors_ = {{}, n, source.anchors->count()};
    arena_.reserve(anchors_.entries, anchors_.count * anchors_.size());
    arena_.reserve(moved_, 2 * capacity_ * n);
  }
  arena_.allocate();

  // One above the other and row-major, the operators are the transpose of the matrix wanted.
  queue.upload(reinterpret_cast<const double*>(source.operators.matrices), operators_.size,
               operators_);
  if (!coordinates) {
    upload_anchors();
    return;
  }
  queue.upload(coordinates->pairs, pairs_.size, pairs_);
  queue.upload(coordinates->diagonals, diagonals_.size, diagonals_);
}

void Blocks::upload_anchors() {
  std::vector<double> entries;
  for (Index i = 0; i < anchors_.count; ++i) {
    const Tangent& tangent = source_.anchors->at(i);
    for (const Complex z : tangent.anchor()) entries.insert(entries.end(), {z.real(), z.imag()});
    entries.insert(entries.end(),
                   {tangent.phase().real(), tangent.phase().imag(), tangent.weight()});
  }
  queue_.upload(entries.data(), std::ssize(entries), anchors_.entries);
}

void Blocks::prepare(Index window) {
  for (const Index end = window + record_.shape.span(); time_ < end;) {
    const Index until_wrap = ring_.times - time_ % ring_.times;
    const Propagators::Chunk chunk =
        propagators_.next(std::min({end - time_, capacity_, until_wrap}));
    build(chunk);
    record_.expect(ring_, time_, chunk.count, {record_.probes, 0});
    time_ += chunk.count;
    queue_.team().check();
  }
}

void Blocks::build(Propagators::Chunk chunk) {
  const Index n = states_, count = chunk.count, observables = ring_.observables;
  const Index height = observables * n, size = height * columns_;
  if (source_.anchors) move_anchors(queue_, chunk.matrices, anchors_, time_, count, moved_);
  multiply_complex(queue_, {kTransposed, kPlain, height, count * columns_, n}, {operators_, n},
                   {source_.anchors ? moved_ : chunk.matrices, n}, {applied_, height});
  // Read with n rows, each time's result has the columns of every O_m X side by side.
  multiply_complex(queue_, {kAdjoint, kPlain, n, observables * columns_, n, count},
                   {chunk.matrices, n, n * n}, {applied_, n, size}, {sandwiches_, n, size});

  const Sandwiches products{sandwiches_, n, observables, count};
  if (source_.anchors) {
    take_gradients(queue_, products, anchors_, time_, record_.at_anchor.from(time_ * observables),
                   ring_.row(time_, 0));
    return;
  }
  take_coordinates(queue_, products, pairs_, diagonals_, ring_.unknowns, ring_.row(time_, 0));
  const Index index = record_.residuals.size - time_;  // The next segment starts after the windows.
  if (0 <= index && index < count) {
    copy(queue_, {chunk.matrices.from(index * handover_.size), 0}, {handover_, 0}, handover_.size,
         1);
  }
}

void Blocks::finish() {
  queue_.download(handover_, handover_.size, reinterpret_cast<double*>(source_.handover));
}

}  // namespace rdmcore::cuda
