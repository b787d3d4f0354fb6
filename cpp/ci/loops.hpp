// The hot loops on CI vectors. ci/loops/ is their one source, compiled for each instruction set.
//
// A CI vector is a matrix ψ, with a row for each string of one kind and a column for each of the
// other. An entry has `parts` numbers: 1 if it is real, 2 if it is complex.
#pragma once

#include "support/types.hpp"

namespace rdmcore {
struct Kernels;
}

namespace rdmcore::ci {

inline constexpr Index kMostLanes = 8;

// Row i has values[j] in columns[j], for j from starts[i] up to starts[i + 1].
struct SparseMatrix {
  Index size;
  const int *starts, *columns;
  const double* values;
  const double* shifts;  // They are added to the diagonal. May be null.
};

// A remainder is a string less one particle. Its `width` parents are the strings that it becomes
// with one more, listed by ascending orbital of that particle, and so in ascending order.
struct Parents {
  Index remainders, width;
  const int *strings, *orbitals;
};

// A few links of `lanes` rows at once. A link of row I is a term ⟨I|p†q|J⟩.
struct LinkPanel {
  Index links;  // Even, for real entries.
  Index orbitals;
  Index pitch;               // The numbers between two links' amplitudes.
  const double* amplitudes;  // [link, column, part, lane]: row J of ψ
  const double* integrals;   // [r, s, link, lane]: ⟨I|p†q|J⟩ (pq|rs) (−1)^(r + s)
};

// Row i of the result becomes Σ weights[i, j] · rows[j], or with `adds` grows by that. All is real.
struct Mixture {
  const double* weights;
  Index weight_pitch;
  const double* const* rows;
  Index count;
  double* result;
  Index results, pitch;
  bool adds;
};

// target[j, i] becomes sign · source[i, j], or with `adds` grows by that. The two do not overlap.
struct Transposition {
  const double* source;
  Index source_pitch;
  Index rows, columns;  // Of the source.
  double* target;
  Index target_pitch;
  double sign;
  bool adds;
};

struct Loops {
  Index lanes;  // The numbers in a vector register.

  // Rows `first` … `last` − 1 of matrix · dense, `width` numbers of each, from `result` on.
  // Rows of `dense` and of `result` are `pitch` numbers apart.
  void (*sparse_rows)(const SparseMatrix& matrix, Index first, Index last, const double* dense,
                      Index width, Index pitch, double* result);
  // target += factor · diagonal ∘ source, for `count` entries.
  void (*add_diagonal)(const double* diagonal, double factor, const double* source, Index count,
                       Index parts, double* target);
  void (*transpose_block)(const Transposition& block, Index parts);

  // target[i · pitch + lane] = rows[lane][i], for i below `length`.
  void (*interleave)(const double* const* rows, Index length, double* target, Index pitch);
  // Multiplies the vector of `lanes` numbers at (r · size + s) · pitch by signs · (−1)^(r + s).
  void (*apply_signs)(const double* signs, Index size, double* vectors, Index pitch);
  // sums[column, part, lane] += Σ integrals[r, s] ⟨column|r†s|other⟩ amplitudes[other], over the
  // links, for the columns below `end`.
  void (*contract_links)(const LinkPanel& panel, const Parents& parents, Index end, Index parts,
                         double* sums);

  double (*dot)(const double* first, const double* second, Index length);
  // target ← Σ weights[i] · (target, first, second)[i]. Returns its squared norm.
  double (*three_terms)(const double* weights, const double* first, const double* second,
                        Index length, double* target);
  // target ← Σ weights[i] · vectors[i][offset …], all complex, for `length` numbers.
  void (*combine)(const double* weights, const double* const* vectors, Index count, Index offset,
                  Index length, double* target);
  void (*mix)(Mixture mixture, Index length);

  // block[i, j] += Σ rows[i] · conj(rows[j]), for i from `first` up to `last` and at least the j
  // from i up to `count`. A row has `length` numbers, and the block has `count` entries in a row.
  void (*add_overlaps)(const double* const* rows, Index first, Index last, Index count,
                       Index length, Index parts, double* block);
  // block[i, j] += rows[i] · others[j], all real.
  void (*add_dots)(const double* const* rows, Index count, const double* const* others,
                   Index other_count, Index length, double* block);
};

// Those of the same instruction set.
const Loops& loops_of(const Kernels& kernels);

}  // namespace rdmcore::ci
