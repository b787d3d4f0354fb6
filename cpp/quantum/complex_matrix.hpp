// A complex matrix in the form that the kernels take: a real plane, then an imaginary one.
#pragma once

#include <complex>

#include "kernels/kernels.hpp"
#include "support/buffer.hpp"

namespace rdmcore {

using Complex = std::complex<double>;

// a·b, without the standard product's slow care for infinities.
inline Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

class ComplexMatrix {
 public:
  ComplexMatrix(Index rows, Index columns)
      : rows_(rows), columns_(columns), pitch_(padded(columns)), entries_(2 * rows * pitch_) {}

  static ComplexMatrix identity(Index size) {
    ComplexMatrix matrix(size, size);
    for (Index i = 0; i < size; ++i) matrix.set(i, i, 1);
    return matrix;
  }

  Index rows() const { return rows_; }
  Index columns() const { return columns_; }
  Index pitch() const { return pitch_; }
  Buffer<double>& entries() { return entries_; }
  const Buffer<double>& entries() const { return entries_; }

  // The part that starts at `offset` in each plane, read with the given pitch.
  Planes planes(Index offset, Index pitch) const {
    double* real = const_cast<double*>(entries_.data()) + offset;
    return {real, real + rows_ * pitch_, pitch};
  }
  Planes planes() const { return planes(0, pitch_); }

  Complex operator()(Index row, Index column) const {
    return {entries_[row * pitch_ + column], entries_[(rows_ + row) * pitch_ + column]};
  }
  void set(Index row, Index column, Complex value) {
    entries_[row * pitch_ + column] = value.real();
    entries_[(rows_ + row) * pitch_ + column] = value.imag();
  }

  // From and to dense, row-major arrays.
  void read(const Complex* source) {
    for (Index i = 0; i < rows_; ++i) {
      for (Index j = 0; j < columns_; ++j) set(i, j, *source++);
    }
  }
  void write(Complex* destination) const {
    for (Index i = 0; i < rows_; ++i) {
      for (Index j = 0; j < columns_; ++j) *destination++ = (*this)(i, j);
    }
  }

  void add(const ComplexMatrix& other, double factor = 1) {
    double* __restrict sum = entries_.data();
    const double* __restrict term = other.entries_.data();
    for (Index i = 0, size = entries_.size(); i < size; ++i) sum[i] += factor * term[i];
  }
  void scale(double factor) {
    for (Index i = 0, size = entries_.size(); i < size; ++i) entries_[i] *= factor;
  }

 private:
  Index rows_, columns_, pitch_;
  Buffer<double> entries_;
};

}  // namespace rdmcore
