// Drives the operators on CI vectors with several threads and each instruction set, for the
// sanitizers. Every array has its exact size. The truth comes from plain loops over bit strings.
#include <bit>
#include <cmath>
#include <complex>
#include <cstdio>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <utility>

#include "ci/density.hpp"
#include "ci/recurrence.hpp"
#include "ci/subspace.hpp"
#include "kernels/dispatch.hpp"

namespace rdmcore::ci {
namespace {

using Complex = std::complex<double>;
using Vector = std::vector<double>;

std::minstd_rand generator;

Vector random_vector(Index size) {
  Vector values(size);
  for (double& value : values) value = std::uniform_real_distribution(-1.0, 1.0)(generator);
  return values;
}

Vector random_symmetric(Index size, Index parts = 1, int sign = 1) {
  const Vector source = random_vector(size * size * parts);
  Vector matrix = source;
  for (Index at = 0; at < size * size * parts; ++at) {
    const Index entry = at / parts;
    matrix[at] += sign * source[(entry % size * size + entry / size) * parts + at % parts];
  }
  return matrix;
}

double dot(const Vector& first, const Vector& second) {
  return std::inner_product(first.begin(), first.end(), second.begin(), 0.0);
}

void add(double factor, const Vector& source, Vector& target) {
  for (Index i = 0; i < std::ssize(source); ++i) target[i] += factor * source[i];
}

void expect_equal(Vector found, const Vector& expected, const std::string& what) {
  add(-1, expected, found);
  const double allowed = 1e-12 * std::sqrt(dot(expected, expected));
  if (!(std::sqrt(dot(found, found)) <= allowed)) throw std::runtime_error("failed: " + what);
}

// ⟨bra|p†q|ket⟩ = sign.
struct Excitation {
  Index bra, ket, p, q;
  double sign;
};

std::vector<Excitation> all_excitations(int orbitals, int particles) {
  std::vector<unsigned> strings;
  for (unsigned bits = 0; bits < 1u << orbitals; ++bits) {
    if (std::popcount(bits) == particles) strings.push_back(bits);
  }
  std::vector<Excitation> found;
  for (Index ket = 0; ket < std::ssize(strings); ++ket) {
    for (int q = 0; q < orbitals; ++q) {
      const unsigned rest = strings[ket] & ~(1u << q);
      for (int p = 0; rest != strings[ket] && p < orbitals; ++p) {
        if (rest >> p & 1) continue;
        const Index bra = std::ranges::lower_bound(strings, rest | 1u << p) - strings.begin();
        const int passed = std::popcount(rest >> p) + std::popcount(rest >> q);
        found.push_back({bra, ket, p, q, passed % 2 ? -1.0 : 1.0});
      }
    }
  }
  return found;
}

// A random matrix with entries on every `spacing`-th diagonal, up to `reach` from the main one.
struct Band {
  Band(Index size, Index reach, Index spacing) : shifts(random_vector(size)) {
    for (Index row = 0; row < size; ++row) {
      for (Index column = row - reach; column <= row + reach; column += spacing) {
        if (0 <= column && column < size) columns.push_back(column);
      }
      starts.push_back(columns.size());
    }
    values = random_vector(columns.size());
  }
  SparseMatrix matrix() const {
    return {std::ssize(shifts), starts.data(), columns.data(), values.data(), shifts.data()};
  }

  std::vector<int> starts{0}, columns;
  Vector values, shifts;
};

Vector plain_product(const StringOperator& terms, const Vector& psi, Index parts) {
  const Index rows = terms.left.size;
  const Index columns = terms.right.size;
  Vector result(psi.size());
  const auto add_term = [&](Index i, Index j, double value, Index from_i, Index from_j) {
    for (Index part = 0; part < parts; ++part) {
      result[(i * columns + j) * parts + part] +=
          value * psi[(from_i * columns + from_j) * parts + part];
    }
  };
  for (Index i = 0; i < rows; ++i) {
    for (Index j = 0; j < columns; ++j) {
      const double shift = terms.left.shifts[i] + terms.right.shifts[j];
      add_term(i, j, terms.diagonal[i * columns + j] + shift, i, j);
      for (Index at = terms.left.starts[i]; at < terms.left.starts[i + 1]; ++at) {
        add_term(i, j, terms.left.values[at], terms.left.columns[at], j);
      }
      for (Index at = terms.right.starts[j]; at < terms.right.starts[j + 1]; ++at) {
        add_term(i, j, terms.right.values[at], i, terms.right.columns[at]);
      }
    }
  }
  const PairTerm& pairs = terms.pairs;
  if (pairs.integrals == nullptr) return result;
  const Index size = pairs.rows->orbitals();
  const auto on_rows = all_excitations(size, pairs.rows->particles());
  const auto on_columns = all_excitations(size, pairs.columns->particles());
  for (const Excitation& a : on_rows) {
    const double value = a.sign * pairs.one_body[a.p * size + a.q];
    for (Index j = 0; j < columns; ++j) add_term(a.bra, j, value, a.ket, j);
  }
  for (const Excitation& b : on_columns) {
    const double value = b.sign * pairs.one_body[b.p * size + b.q];
    for (Index i = 0; i < rows; ++i) add_term(i, b.bra, value, i, b.ket);
    for (const Excitation& a : on_rows) {
      const double integral = pairs.integrals[((a.p * size + a.q) * size + b.p) * size + b.q];
      add_term(a.bra, b.bra, a.sign * b.sign * integral, a.ket, b.ket);
    }
  }
  return result;
}

// Checks the product, two rounds of the recurrence and a combination of their vectors.
void test_operator(const StringOperator& terms, Index parts, const Loops& loops, Team& team) {
  const Index length = terms.entries() * parts;
  const Vector psi = terms.parity == 0 ? random_vector(length)
                                       : random_symmetric(terms.left.size, parts, terms.parity);
  Vector image(length), first(length), second(length);
  product(terms, psi.data(), parts, image.data(), loops, team);
  expect_equal(image, plain_product(terms, psi, parts), "the product");

  double* const basis[] = {first.data(), second.data()};
  const StoppingRule never{1, 0.0, [](const Tridiagonal&) { return false; }};
  const auto [diagonal, norms] = recur(terms, psi.data(), basis, parts, never, loops, team);
  expect_equal(
      {diagonal[0], norms[0], norms[2]},
      {dot(psi, image) / dot(psi, psi), std::sqrt(dot(psi, psi)), std::sqrt(dot(second, second))},
      "the tridiagonal matrix");
  Vector sum(length);
  add(norms[1] * norms[1] / norms[0], psi, sum);
  add(diagonal[1], first, sum);
  add(norms[1], second, sum);
  expect_equal(sum, plain_product(terms, first, parts), "the recurrence");
  if (parts == 1) return;

  const double weights[] = {0.5, 0.0, 0.0, 1.0};  // ψ/2 + i first
  const double* const vectors[] = {psi.data(), first.data()};
  combine(terms, weights, vectors, sum.data(), loops, team);
  add(-0.5, psi, sum);
  for (Index i = 0; i < length; i += 2) sum[i + 1] = -std::exchange(sum[i], sum[i + 1]);
  expect_equal(sum, first, "the combination");
}

void test_sides(Index rows, Index columns, int parity, Index reach, Index spacing,
                const PairTerm& pairs, const Loops& loops, Team& team) {
  const Band left(rows, reach, spacing);
  const Band right = parity == 0 ? Band(columns, reach, spacing) : left;
  const Vector diagonal = parity == 0 ? random_vector(rows * columns) : random_symmetric(rows);
  const StringOperator terms{left.matrix(), right.matrix(), diagonal.data(), pairs, parity};
  for (Index parts : {1, 2}) test_operator(terms, parts, loops, team);
}

void test_density(const StringTable& strings, Index parts, const Loops& loops, Team& team) {
  constexpr Index kColumns = 211;
  const Index size = strings.orbitals();
  const Vector psi = random_vector(strings.size() * kColumns * parts);
  const auto entry = [&](Index at) {
    return Complex(psi[at * parts], parts == 2 ? psi[2 * at + 1] : 0);
  };
  Vector found(size * size * parts), expected(found.size());
  row_density(strings, psi.data(), kColumns, parts, found.data(), loops, team);
  for (const Excitation& term : all_excitations(size, strings.particles())) {
    double* target = &expected[(term.q * size + term.p) * parts];
    for (Index j = 0; j < kColumns; ++j) {
      const Complex value =
          std::conj(entry(term.bra * kColumns + j)) * entry(term.ket * kColumns + j);
      target[0] += term.sign * value.real();
      if (parts == 2) target[1] += term.sign * value.imag();
    }
  }
  expect_equal(found, expected, "the density");
}

void test_molecule(int orbitals, int alpha, int beta, int parity, const Loops& loops, Team& team) {
  const StringTable rows(orbitals, alpha), columns(orbitals, beta);
  const Vector integrals = random_symmetric(orbitals * orbitals);
  const Vector one_body = random_vector(orbitals * orbitals);
  const PairTerm pairs{&rows, &columns, integrals.data(), one_body.data()};
  test_sides(rows.size(), columns.size(), parity, 3, 2, pairs, loops, team);
  for (Index parts : {1, 2}) test_density(rows, parts, loops, team);
}

// The targets are the first of the sources, and the others are all of them.
void test_recombination(Index length, Index sources, Index targets, bool adds, const Loops& loops,
                        Team& team) {
  std::vector<Vector> rows(sources), expected(targets, Vector(length));
  for (Vector& row : rows) row = random_vector(length);
  const Vector mixing = random_vector(targets * sources);
  Recombination work{length, adds, {}, mixing.data(), {}, {}};
  for (const Vector& row : rows) work.sources.push_back(row.data());
  work.others = work.sources;
  for (Index i = 0; i < targets; ++i) {
    work.targets.push_back(rows[i].data());
    if (adds) expected[i] = rows[i];
    for (Index j = 0; j < sources; ++j) add(mixing[i * sources + j], rows[j], expected[i]);
  }
  Vector overlaps(targets * sources), dots;
  recombine(work, overlaps.data(), loops, team);
  for (Index i = 0; i < targets; ++i) {
    expect_equal(rows[i], expected[i], "the mixed rows");
    for (const Vector& other : rows) dots.push_back(dot(rows[i], other));
  }
  expect_equal(overlaps, dots, "the overlaps");
}

void test_all(const Loops& loops, Team& team) {
  test_molecule(7, 3, 3, 1, loops, team);
  test_molecule(6, 2, 2, -1, loops, team);
  test_molecule(7, 4, 2, 0, loops, team);
  test_molecule(13, 1, 1, 0, loops, team);
  test_molecule(5, 5, 1, 0, loops, team);
  test_sides(61, 61, 1, 6, 1, {}, loops, team);     // A grid's band.
  test_sides(259, 259, -1, 9, 9, {}, loops, team);  // A lattice, wider than the mirror's block.
  test_sides(67, 67, 0, 60, 1, {}, loops, team);    // Dense enough to go by strips.
  test_sides(35, 3, 0, 2, 1, {}, loops, team);
  test_recombination(9001, 15, 7, false, loops, team);
  test_recombination(4099, 5, 2, true, loops, team);
  test_recombination(3, 1, 1, false, loops, team);
}

}  // namespace
}  // namespace rdmcore::ci

int main() {
  using namespace rdmcore;
  int threads = 2;
  for (const Kernels* kernels : supported_kernels()) {
    Team team(threads++, nullptr);
    ci::test_all(ci::loops_of(*kernels), team);
  }
  std::puts("all C++ tests passed");
}
