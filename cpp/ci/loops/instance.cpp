// Compiled once for each instruction set, whose table RDMCORE_INSTANCE names.
#include "ci/loops/links.hpp"
#include "ci/loops/mixing.hpp"
#include "ci/loops/overlaps.hpp"
#include "ci/loops/passes.hpp"
#include "ci/loops/sparse.hpp"
#include "ci/loops/transposing.hpp"

namespace rdmcore::ci {

static_assert(kWidth <= kMostLanes);

extern const Loops RDMCORE_INSTANCE = {
    .lanes = kWidth,
    .sparse_rows = sparse_rows,
    .add_diagonal = add_diagonal,
    .transpose_block = transpose_block,
    .interleave = interleave,
    .apply_signs = apply_signs,
    .contract_links = contract_links,
    .dot = dot,
    .three_terms = three_terms,
    .combine = combine,
    .mix = mix,
    .add_overlaps = add_overlaps,
    .add_dots = add_dots,
};

}  // namespace rdmcore::ci
