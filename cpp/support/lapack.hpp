// LAPACK through function pointers, so that the core links against no library.
#pragma once

#include <vector>

#include "support/types.hpp"

namespace rdmcore::lapack {

// Addresses of the Fortran routines, and whether their integers have 64 bits.
struct Routines {
  void* dgesdd = nullptr;
  void* dgesvd = nullptr;
  void* dtrtri = nullptr;
  void* dbdsdc = nullptr;
  void* dlarft = nullptr;
  void* dgemqrt = nullptr;
  bool wide_integers = false;
};

void install(const Routines& routines);

// For a row-major matrix with `rows` ≤ `columns`, writes its singular values in descending order
// and its right singular vectors as rows. `matrix` and `vectors` have `pitch` entries a row.
void right_singular_vectors(const double* matrix, Index rows, Index columns, Index pitch,
                            double* values, double* vectors);

// The same for a lower bidiagonal matrix, whose diagonal becomes its singular values. Returns false
// if the iteration fails.
bool bidiagonal_vectors(double* diagonal, double* below, Index size, double* vectors, Index pitch);

// The reflectors 1 − scales[k] v vᵀ, where v is row k from its diagonal on, with a 1 there.
class Reflectors {
 public:
  Reflectors(const double* rows, const double* scales, Index count, Index columns, Index pitch);

  // Applies the last reflector first to each of `count` rows. Threads may call it at once.
  void apply(double* vectors, Index count) const;

 private:
  const double* rows_;
  Index count_, columns_, pitch_, block_;
  std::vector<double> triangles_;
};

// Inverts a row-major upper triangle in place. Returns false if it is exactly singular.
bool invert_upper(double* matrix, Index size, Index pitch);

}  // namespace rdmcore::lapack
