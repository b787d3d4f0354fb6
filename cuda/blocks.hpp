// The blocks of a driven segment, built on the device as its windows come to need them.
#pragma once

#include "propagators.hpp"
#include "quantum/operators.hpp"
#include "quantum/tangent.hpp"
#include "record.hpp"

namespace rdmcore::cuda {

// Row m of a block holds the `coordinates` of U† O_m U, or else the gradient of a† U† O_m U a at
// one of the `anchors`.
struct BlockSource {
  const Hamiltonian& hamiltonian;
  const Operators& operators;
  const Coordinates* coordinates;
  const Anchors* anchors;
  Complex* handover;  // Receives Uᵀ at the time where the next segment starts, or is null.
};

class Blocks {
 public:
  // The ring holds all that `reach` consecutive windows need.
  Blocks(Queue& queue, Record& record, const BlockSource& source, Index reach,
         const Kernels& kernels);

  const Ring& ring() const { return ring_; }
  Index reach() const { return ring_.times - record_.shape.span(); }

  // Builds what the windows before `window` hold and predict.
  void prepare(Index window);
  // The handover is there after the next wait.
  void finish();

 private:
  void upload_anchors();
  void build(Propagators::Chunk chunk);

  Queue& queue_;
  Record& record_;
  const BlockSource& source_;
  const Index states_, columns_, capacity_;
  Index time_ = 0;
  Propagators propagators_;

  Arena arena_;
  Ring ring_;
  View<std::int64_t> pairs_;
  Reals diagonals_;
  DeviceAnchors anchors_{};
  Reals operators_, moved_, applied_, sandwiches_, handover_;  // Complex.
};

}  // namespace rdmcore::cuda
