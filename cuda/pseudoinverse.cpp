#include "pseudoinverse.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

namespace rdmcore::cuda {
namespace {

// Keeps BᵀB positive where r_tol has zeroed columns. One refinement removes its effect.
constexpr double kShift = 1e-14;

// Whether ascending eigenvalues come as ±σ, to a tenth of the default r_tol. A NaN does not.
bool are_paired(std::span<const double> values) {
  for (std::size_t i = 0; i < values.size() / 2; ++i) {
    const double mismatch = std::abs(values[i] + values[values.size() - 1 - i]);
    if (!(mismatch <= 1e-13 * values.back())) return false;
  }
  return true;
}

}  // namespace

// Two triangles, and an eigenproblem of twice the order with a workspace of three times its size.
// cuSOLVER's 32-bit syevd ends at order 26,732, which is where 3 n² reaches 2³¹.
Index Pseudoinverses::bytes_per_window(const Shape& shape) {
  return (2 * shape.height() * shape.unknowns + 18 * shape.square()) * Index{sizeof(double)};
}

Pseudoinverses::Pseudoinverses(Queue& queue, const Record& record, Index capacity, Index most_fits)
    : queue_(queue),
      record_(record),
      shape_(record.shape),
      capacity_(capacity),
      factor_size_(shape_.square() + shape_.height() * shape_.unknowns),
      spectra_(capacity),
      host_infos_(capacity),
      norms_(arena_, shape_.unknowns, capacity) {
  const Index p = shape_.unknowns, height = shape_.height(), vector = shape_.vector();
  arena_.reserve(matrices_, capacity * height * p);
  arena_.reserve(triangles_, capacity * shape_.square());
  arena_.reserve(factors_, capacity * factor_size_);
  arena_.reserve(symmetric_, capacity * 4 * shape_.square());
  arena_.reserve(scalars_, capacity * 2 * p);
  arena_.reserve(workspace_, std::max({qr_workspace(queue, height, p), cholesky_workspace(queue, p),
                                       eigen_workspace(queue, 2 * p, capacity)}));
  arena_.reserve(start_, vector);
  arena_.reserve(iterates_, capacity * vector);
  arena_.reserve(images_, capacity * vector);
  arena_.reserve(misfits_, most_fits * kColumns * height);
  arena_.reserve(weights_, most_fits * vector);
  arena_.reserve(solutions_, most_fits * vector);
  arena_.reserve(anchors_, shape_.chains() * vector);
  for (auto* table : {&matrix_table_, &triangle_table_, &factor_table_, &scalar_table_}) {
    arena_.reserve(*table, capacity);
  }
  arena_.reserve(infos_, capacity);
  arena_.allocate();

  upload_start_vectors(queue, p, start_);
  point_at(queue, {matrices_, height * p}, matrix_table_);
  point_at(queue, {triangles_, shape_.square()}, triangle_table_);
  point_at(queue, {factors_, factor_size_}, factor_table_);
  point_at(queue, {scalars_, p}, scalar_table_);
}

void Pseudoinverses::invert(Ring ring, Index first, Index count, Index stride) {
  const Index p = shape_.unknowns, height = shape_.height();
  const Stack stack{first, count, shape_.blocks, stride, shape_.observed, height};
  stack_blocks(queue_, ring, stack, matrices_);
  factor_qr(queue_, height, p, {matrices_, matrix_table_, count, infos_, workspace_}, scalars_,
            scalar_table_);
  take_triangles(queue_, matrices_, height, p, count, triangles_);
  truncates_ = false;
  if (!invert_triangles(count)) truncate(count);
  stack_blocks(queue_, ring, stack, matrices_);
  orthonormalise(count);
}

void Pseudoinverses::require_success(Index count, const char* routine, const char* failure) {
  queue_.download(infos_, count, host_infos_.data());
  queue_.wait();
  check_infos(std::span(host_infos_).first(count), routine);
  for (Index i = 0; i < count; ++i) {
    if (host_infos_[i] == 0) continue;
    throw std::runtime_error(std::string(failure) + " on the GPU (" + routine + ", info = " +
                             std::to_string(host_infos_[i]) + "); use backend=\"cpu\"");
  }
}

// Pᵀ = R⁻ᵀ, if that serves every window of the batch.
bool Pseudoinverses::invert_triangles(Index count) {
  const Index p = shape_.unknowns, vector = shape_.vector();
  const Matrices iterates{iterates_, p, vector}, images{images_, p, vector};
  const auto power_method = [&](Matrices matrix, Norms::Kind before, Norms::Kind after) {
    const Product plain{kPlain, kPlain, p, kColumns, p, count};
    copy(queue_, {start_, 0}, {iterates_, vector}, vector, count);
    multiply(queue_, plain, matrix, iterates, images);
    multiply(queue_, {kTransposed, kPlain, p, kColumns, p, count}, matrix, images, iterates);
    norms_.measure(queue_, before, {iterates_, vector}, count);
    multiply(queue_, plain, matrix, iterates, images);
    norms_.measure(queue_, after, {images_, vector}, count);
  };
  const bool is_tall = shape_.rows() >= p;
  if (is_tall) {
    set_identity(queue_, {factors_, factor_size_}, p, count, 1);
    solve(queue_, {kUpper, kTransposed, p, p}, triangle_table_, factor_table_, count);
    power_method({triangles_, p, shape_.square()}, Norms::kLargeBefore, Norms::kLargeAfter);
    power_method({factors_, p, factor_size_}, Norms::kSmallBefore, Norms::kSmallAfter);
    norms_.download(queue_);
  }
  require_success(count, "geqrf", "the QR factorisation of a window failed");
  for (Index i = 0; i < count; ++i) {
    spectra_[i] = {p, norms_.condition(i)};
    if (!is_tall || !cuts_nothing(spectra_[i].condition, record_.r_tol)) return false;
  }
  return true;
}

// Returns the eigenvalues, which are on the device too.
std::vector<double> Pseudoinverses::find_eigenpairs(Index count) {
  const Index order = 2 * shape_.unknowns;
  std::vector<double> eigenvalues(count * order);
  embed_triangles(queue_, triangles_, shape_.unknowns, count, 0, symmetric_);
  diagonalise(queue_, order, {symmetric_, {}, count, infos_, workspace_}, scalars_);
  queue_.download(scalars_, count * order, eigenvalues.data());
  queue_.download(infos_, count, host_infos_.data());
  queue_.wait();
  check_infos(std::span(host_infos_).first(count), "syev");
  for (Index i = 0; i < count; ++i) {
    if (host_infos_[i] == 0 && are_paired(std::span(eigenvalues).subspan(i * order, order)))
      continue;
    return find_shifted_eigenpairs(count);
  }
  return eigenvalues;
}

// cuSOLVER is reported to fail where LAPACK does not, on matrices with many eigenvalues at zero.
// This moves them away, by no more than the norm, and does without the batched routine.
std::vector<double> Pseudoinverses::find_shifted_eigenpairs(Index count) {
  const Index order = 2 * shape_.unknowns;
  std::vector<double> entries(count * shape_.square()), eigenvalues(count * order);
  queue_.download(triangles_, std::ssize(entries), entries.data());
  queue_.wait();
  double shift = 0;
  for (const double entry : entries) shift = std::max(shift, std::abs(entry));
  if (shift == 0) shift = 1;

  embed_triangles(queue_, triangles_, shape_.unknowns, count, shift, symmetric_);
  for (Index i = 0; i < count; ++i) {
    diagonalise(queue_, order,
                {symmetric_.from(i * order * order), {}, 1, infos_.from(i), workspace_},
                scalars_.from(i * order));
  }
  queue_.download(scalars_, count * order, eigenvalues.data());
  require_success(count, "syev", "the SVD of a window did not converge");
  if (!std::ranges::all_of(eigenvalues, [](double value) { return std::isfinite(value); })) {
    throw std::runtime_error("the SVD of a window gave singular values that are not finite");
  }
  for (double& value : eigenvalues) value -= shift;
  queue_.upload(eigenvalues.data(), count * order, scalars_);
  return eigenvalues;
}

// Pᵀ = Σ⁺ Vᵀ.
void Pseudoinverses::truncate(Index count) {
  const Index p = shape_.unknowns, order = 2 * p, most = std::min(shape_.rows(), p);
  const std::vector<double> eigenvalues = find_eigenpairs(count);
  invert_eigenpairs(queue_, symmetric_, scalars_, p, count, most, record_.r_tol,
                    {factors_, factor_size_}, triangles_);
  for (Index i = 0; i < count; ++i) {
    const auto sigma = std::make_reverse_iterator(eigenvalues.begin() + (i + 1) * order);
    Index rank = 0;
    while (rank < most && sigma[rank] > record_.r_tol * sigma[0]) ++rank;
    spectra_[i] = {rank, rank > 0 ? sigma[0] / sigma[rank - 1] : 1.0};
    truncates_ |= rank < p;
  }
  if (truncates_) find_cut(count);
}

// 1 − V Vᵀ, in the place of the eigenvectors. Those of ±σ mix by 1e-16 / σ, so V is orthonormal
// only to that, and two squarings make the projector exact.
void Pseudoinverses::find_cut(Index count) {
  const Index p = shape_.unknowns;
  const Matrices cut{symmetric_, p, shape_.square()}, other{triangles_, p, shape_.square()};
  const Product square{kPlain, kPlain, p, p, p, count};
  set_identity(queue_, {symmetric_, shape_.square()}, p, count, 1);
  multiply(queue_, {kTransposed, kPlain, p, p, p, count, -1, 1}, other, other, cut);
  multiply(queue_, square, cut, cut, other);
  multiply(queue_, square, other, other, cut);
}

// M P is orthonormal only to the condition number times 1e-16. With BᵀB = L Lᵀ, B L⁻ᵀ is so to
// rounding, and the fit is then as stable as with Householder's own Q, which has no batched
// routine.
void Pseudoinverses::orthonormalise(Index count) {
  const Index p = shape_.unknowns, height = shape_.height();
  const Matrices transposed{orthonormal(0), p, factor_size_};
  multiply(queue_, {kPlain, kTransposed, p, height, p, count}, {factors_, p, factor_size_},
           {matrices_, height, height * p}, transposed);
  set_identity(queue_, {triangles_, shape_.square()}, p, count, kShift);
  multiply(queue_, {kPlain, kTransposed, p, p, height, count, 1, 1}, transposed, transposed,
           {triangles_, p, shape_.square()});
  factor_cholesky(queue_, p, {triangles_, triangle_table_, count, infos_, workspace_});
  solve(queue_, {kLower, kPlain, p, p + height}, triangle_table_, factor_table_, count);
  require_success(count, "potrf", "r_tol is too small for the pseudoinverse of a singular window");
}

void Pseudoinverses::subtract_fits(Windows w) {
  const Index p = shape_.unknowns, height = shape_.height(), size = height * p;
  multiply(queue_, {kPlain, kPlain, height, kColumns, p, w.count, -1, 1},
           {matrices_.from(w.matrix * size), height, w.stride(size)},
           {solutions_, p, shape_.vector()}, {misfits_, height, kColumns * height});
}

void Pseudoinverses::fit(Windows w, int passes, const std::function<void(Reals)>& gather) {
  const Index p = shape_.unknowns, height = shape_.height(), stride = w.stride(factor_size_);
  const Matrices weights{weights_, p, shape_.vector()};
  for (int pass = 0; pass < passes; ++pass) {
    gather(misfits_);
    if (pass > 0) subtract_fits(w);
    multiply(queue_, {kPlain, kPlain, p, kColumns, height, w.count},
             {orthonormal(w.matrix), p, stride}, {misfits_, height, kColumns * height}, weights);
    multiply(queue_, {kTransposed, kPlain, p, kColumns, p, w.count, 1, pass > 0 ? 1.0 : 0.0},
             {basis(w.matrix), p, stride}, weights, {solutions_, p, shape_.vector()});
  }
}

void Pseudoinverses::fit_values(Windows w) {
  fit(w, 2,
      [&](Reals out) { gather_values(queue_, shape_, record_.values, w.first, w.count, out); });
}

void Pseudoinverses::apply_cut(Windows w, Reals anchors, Reals out, double scale, double keep) {
  const Index p = shape_.unknowns, square = shape_.square();
  multiply(queue_, {kPlain, kPlain, p, kColumns, p, w.count, scale, keep},
           {symmetric_.from(w.matrix * square), p, w.stride(square)}, {anchors, p, shape_.vector()},
           {out, p, shape_.vector()});
}

void Pseudoinverses::complete(Windows w, Reals anchors) {
  if (truncates_) apply_cut(w, anchors, solutions_, -1, 1);
  copy(queue_, {anchors, 0}, {solutions_, 0}, w.count * shape_.vector(), 1, 1);
  gather_values(queue_, shape_, record_.values, w.first, w.count, misfits_);
  subtract_fits(w);
  data_norms(queue_, misfits_, shape_.height(), w.count, record_.residuals.from(w.first));
}

}  // namespace rdmcore::cuda
