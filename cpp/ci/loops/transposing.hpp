// The transpose of a block of real or complex entries.
#pragma once

#include "ci/loops.hpp"
#include "ci/loops/lanes.hpp"

namespace rdmcore::ci {
namespace {

template <int kParts, bool kAdds>
RDMCORE_INLINE void transpose_entries(const Transposition block) {
  constexpr int kSide = kWidth / kParts;  // A square of so many entries is turned in registers.
  const Index whole_rows = block.rows - block.rows % kSide;
  const Index whole_columns = block.columns - block.columns % kSide;
  for (Index i = 0; i < whole_rows; i += kSide) {
    for (Index j = 0; j < whole_columns; j += kSide) {
      const double* source = block.source + i * block.source_pitch + j * kParts;
      double* target = block.target + j * block.target_pitch + i * kParts;
      Wide square[kSide];
      RDMCORE_UNROLL
      for (int k = 0; k < kSide; ++k) square[k] = load(source + k * block.source_pitch);
      transpose(square);
      RDMCORE_UNROLL
      for (int k = 0; k < kSide; ++k, target += block.target_pitch) {
        store(target, kAdds ? load(target) + block.sign * square[k] : block.sign * square[k]);
      }
    }
  }
  for (Index i = whole_columns < block.columns ? 0 : whole_rows; i < block.rows; ++i) {
    for (Index j = i < whole_rows ? whole_columns : 0; j < block.columns; ++j) {
      const double* source = block.source + i * block.source_pitch + j * kParts;
      double* target = block.target + j * block.target_pitch + i * kParts;
      for (int part = 0; part < kParts; ++part) {
        const double value = block.sign * source[part];
        target[part] = kAdds ? target[part] + value : value;
      }
    }
  }
}

void transpose_block(const Transposition& block, Index parts) {
  if (parts == 1) {
    block.adds ? transpose_entries<1, true>(block) : transpose_entries<1, false>(block);
  } else {
    block.adds ? transpose_entries<2, true>(block) : transpose_entries<2, false>(block);
  }
}

}  // namespace
}  // namespace rdmcore::ci
