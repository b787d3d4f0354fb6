// The hot loops. One source is compiled for each instruction set, and one is chosen at run time.
//
// Matrices are row-major. A `pitch` is the distance between rows, and a multiple of kLine.
// This header has no inline function: one compiled for AVX-512 could be linked in for all.
#pragma once

#include "support/types.hpp"

namespace rdmcore {

inline constexpr Index kMaxFoldedRows = 64;
// A wide fold finds this many reflectors before it applies them to the columns beyond.
inline constexpr Index kStripRows = 32;

// Rows are of order one, so a column this small is the rounding error of a rounding error.
// Reflecting it would lead on to subnormal numbers, which are a hundred times slower.
inline constexpr double kNegligibleSquare = 1e-60;

// A packed upper triangle stores row j from column 8⌊j/8⌋ on: entry (j, c) is data[offsets[j] + c].
// `order` is a multiple of 4. Rows and columns past the true size hold zeros.
struct PackedTriangle {
  double* data;
  const Index* offsets;
  Index order;
};

// Rows to fold into a triangle. They are zero before `first_column`; with `staircase`, row i is
// zero before `first_column + i`.
struct NewRows {
  double* entries;
  Index count;
  Index pitch;
  Index first_column;
  bool staircase;
};

// A left reflection still to be applied, row i ← row i − column[i]·pending, and then the right one
// 1 − scale·right·rightᵀ, where right[pivot] = 1.
struct Reflections {
  const double* pending;
  const double* right;
  double scale;
  Index pivot;
  Index width;  // A multiple of kLine.
};

struct Block {
  const double* entries;
  Index rows;
  Index columns;  // A multiple of 4.
  Index pitch;
};

// expected ← target·reference, values ← expected + gains·gradient, errors ← target·truth − values.
struct SteadyPrediction {
  Block gains, target;
  const Quad *gradient, *reference, *truth;
  Quad *expected, *values, *errors;
};

// A complex matrix as two real ones. In a `Product`, a null plane stands for zeros.
struct Planes {
  double* real;
  double* imag;
  Index pitch;
};

struct ProductShape {
  Index rows;
  Index inner;
  Index columns;  // A multiple of kLine.
  bool conjugate_left;
};

// result ← addend + left · right, apart from all three. `left` is complex if `right` is, and
// `result` if `left` is.
struct Product {
  Index rows;
  Index inner;
  Index columns;  // A multiple of kLine.
  Planes left, right, addend, result;
};

// A large product takes the right factor in slabs of this size, which stay in the second cache.
inline constexpr Index kProductDepth = 176, kProductColumns = 96;
inline constexpr int kProductRows = 6;

struct Kernels {
  const char* name;

  // Writes rows `first` … `last` − 1 of the triangular factor of [source; rows] into `result`, and
  // leaves in `rows` what the later ones need. `source` may be the result's own entries.
  void (*fold_rows)(PackedTriangle result, const double* source, NewRows rows, Index first,
                    Index last);
  // The same for an even number of rows, of which rows 1, 3, … are taken out of the factor. NaN
  // results if what remains is not positive definite.
  void (*exchange_rows)(PackedTriangle result, const double* source, NewRows rows, Index first,
                        Index last);

  // Reflects `count` rows. column[i] ← row i's new entry at the pivot, and sum gains it times row
  // i.
  void (*reflect_rows)(const Reflections& step, double* rows, Index count, Index pitch,
                       double* column, double* sum);

  // In one pass over R, whose `reciprocals` are 1 / R(j, j). Either vector may be null.
  // Down: solved ← R⁻ᵀ solved and applied ← R applied. Up: the same with R⁻¹ and Rᵀ.
  void (*sweep_down)(PackedTriangle r, const double* reciprocals, Quad* solved, Quad* applied);
  void (*sweep_up)(PackedTriangle r, const double* reciprocals, Quad* solved, Quad* applied);

  // y ← Ax, and x ← x + Aᵀy. `columns` is a multiple of 4.
  void (*multiply)(const double* a, Index rows, Index columns, Index pitch, const Quad* x, Quad* y);
  void (*add_transposed)(const double* a, Index rows, Index columns, Index pitch, const Quad* y,
                         Quad* x);
  Quad (*squared_norm)(const Quad* x, Index count);

  // y ← x + offset, which may be null, after multiplying x[2i] + i x[2i+1] by
  // phases[2i] + i sign·phases[2i+1] for each of `pairs`. y may be x, and `count` is even.
  void (*rotate)(const double* phases, double sign, Index pairs, Index count, const Quad* x,
                 const Quad* offset, Quad* y);
  // The same for three vectors, with a `sign` of 1 and no offset. The results follow each other.
  void (*rotate_each)(const double* phases, Index pairs, Index count,
                      const Quad* const (&vectors)[3], Quad* rotated);

  // With the block W: d ← values − W·reference and gradient ← gradient + Wᵀd. Returns ‖d‖².
  Quad (*admit)(Block block, const Quad* values, const Quad* reference, Quad* deviations,
                Quad* gradient);
  // Takes Wᵀd out of the gradient again, and destroys d. Returns ‖d‖².
  Quad (*withdraw)(Block block, Quad* deviations, Quad* gradient);
  // values ← W·solution and errors ← W·truth − values. Returns ‖errors‖².
  Quad (*predict)(Block block, const Quad* solution, const Quad* truth, Quad* values, Quad* errors);

  // d ← values − expected. `changes` receives minus the old d and then the new one, `count` rows of
  // each. Returns what ‖d‖² gains.
  Quad (*replace_deviations)(const Quad* values, const Quad* expected, Index count,
                             Quad* deviations, Quad* changes);
  // Makes the rows `first` … `last` − 1 of a prediction, and returns their ‖errors‖².
  Quad (*predict_by_gain)(const SteadyPrediction& prediction, Index first, Index last);

  // product ← left · right.
  void (*complex_product)(ProductShape shape, Planes left, Planes right, Planes product);

  // For up to kProductColumns columns. `scratch` holds three slabs and kProductRows of their depth.
  void (*large_product)(const Product& product, double* scratch);

  // sum ← Σ weights[t] · (the `length` entries from terms + t·stride), a multiple of kLine.
  void (*combine)(const double* weights, Index count, const double* terms, Index stride,
                  Index length, double* sum);
};

}  // namespace rdmcore
