// The bindings of cpp/ci. A CI vector comes flat, and is real or complex.
#pragma once

#include <optional>
#include <vector>

#include "bindings/arguments.hpp"
#include "ci/density.hpp"
#include "ci/recurrence.hpp"
#include "ci/subspace.hpp"

namespace rdmcore::bindings {

// For fewer multiplications in a call, about 0.2 ms, starting a thread costs more than it saves.
inline constexpr double kWorkWorthThreads = 2e6;

// A member that may be None.
class OptionalMember {
 public:
  OptionalMember(const py::handle& owner, const char* name, std::initializer_list<Index> shape) {
    if (!owner.attr(name).is_none()) array_ = member<double>(owner, name, shape);
  }
  const double* data() const { return array_ ? array_->data() : nullptr; }

 private:
  std::optional<Array<double>> array_;
};

// One side of an operator: SciPy's CSR matrix, and the shifts of its diagonal.
struct SideArgument {
  explicit SideArgument(const py::handle& side)
      : starts(member<int>(side.attr("matrix"), "indptr", {kAny})),
        columns(member<int>(side.attr("matrix"), "indices", {kAny})),
        values(member<double>(side.attr("matrix"), "data", {columns.size()})),
        shifts(side, "shifts", {starts.size() - 1}),
        matrix{starts.size() - 1, starts.data(), columns.data(), values.data(), shifts.data()} {
    const Index size = matrix.size;
    require(size > 0 && matrix.starts[0] == 0 && matrix.starts[size] <= columns.size() &&
                std::is_sorted(matrix.starts, matrix.starts + size + 1),
            "sparse rows");
    int outside = 0;  // A loop without an exit runs on vectors.
    for (Index i = 0, end = matrix.starts[size]; i < end; ++i) {
      outside |= static_cast<unsigned>(matrix.columns[i]) >= static_cast<unsigned>(size);
    }
    require(outside == 0, "sparse columns");
  }

  Array<int> starts, columns;
  Array<double> values;
  OptionalMember shifts;
  ci::SparseMatrix matrix;
};

// `Terms` of ci/spaces/products.py.
struct TermsArgument {
  explicit TermsArgument(const py::handle& source)
      : left(source.attr("left")),
        right(source.attr("right")),
        diagonal(source, "diagonal", {left.matrix.size, right.matrix.size}),
        terms{left.matrix, right.matrix, diagonal.data(), {}, source.attr("parity").cast<int>()} {
    const bool is_square = left.matrix.size == right.matrix.size;
    require(terms.parity == 0 || (std::abs(terms.parity) == 1 && is_square), "parity");
    const py::object pairs = source.attr("pairs");
    if (pairs.is_none()) return;
    row_strings = pairs.attr("rows");
    column_strings = pairs.attr("columns");
    const auto& rows = row_strings.cast<const ci::StringTable&>();
    const auto& columns = column_strings.cast<const ci::StringTable&>();
    const Index size = rows.orbitals();
    require(rows.size() == left.matrix.size && columns.size() == right.matrix.size &&
                columns.orbitals() == size,
            "table of strings");
    integrals = member<double>(pairs, "integrals", {size, size, size, size});
    one_body = OptionalMember(pairs, "one_body", {size, size});
    terms.pairs = {&rows, &columns, integrals.data(), one_body->data()};
  }

  SideArgument left, right;
  OptionalMember diagonal;
  py::object row_strings, column_strings;
  Array<double> integrals;
  std::optional<OptionalMember> one_body;
  ci::StringOperator terms;
};

// Contiguous real or complex numbers, as they are: a conversion would hide a copy.
struct Numbers {
  Numbers(const py::handle& source, const char* name, std::initializer_list<Index> shape)
      : parts(Array<Complex>::check_(source) ? 2 : 1) {
    require(parts == 2 || Array<double>::check_(source), name);
    array = parts == 2 ? py::array(shaped<Complex>(source, name, shape))
                       : py::array(shaped<double>(source, name, shape));
  }

  const double* row(Index index = 0) const {
    return static_cast<const double*>(array.data()) + index * array.shape(array.ndim() - 1) * parts;
  }
  py::array empty(py::array::ShapeContainer shape) const {
    return py::array(array.dtype(), std::move(shape));
  }

  Index parts;
  py::array array;
};

inline double* numbers_of(py::array& array) { return static_cast<double*>(array.mutable_data()); }

// As `execute`, for work(loops, team) of about that many multiplications.
template <class Work>
void execute_loops(const py::handle& execution, double multiplications, Work&& work) {
  execute(execution, multiplications >= kWorkWorthThreads,
          [&](const Kernels& kernels, Team& team) { work(ci::loops_of(kernels), team); });
}

inline py::array string_product(py::handle source, py::handle vector, py::handle execution) {
  const TermsArgument in(source);
  const Index size = in.terms.entries();
  const Numbers psi(vector, "vector", {size});
  py::array result = psi.empty({size});
  double* destination = numbers_of(result);
  execute_loops(execution, in.terms.work() * size * psi.parts,
                [&](const ci::Loops& loops, Team& team) {
                  ci::product(in.terms, psi.row(), psi.parts, destination, loops, team);
                });
  return result;
}

inline void string_recurrence(py::handle source, py::handle vector, py::handle workspace,
                              py::handle stopping, py::handle execution) {
  const TermsArgument in(source);
  const Index size = in.terms.entries();
  const Numbers start(vector, "start", {size});
  Numbers basis(workspace, "basis", {kAny, size});
  require(basis.parts == start.parts, "basis");
  std::vector<double*> rows(basis.array.shape(0));
  for (Index i = 0; i < std::ssize(rows); ++i) {
    rows[i] = numbers_of(basis.array) + i * size * basis.parts;
  }
  const py::object is_enough = stopping.attr("is_enough");
  const ci::StoppingRule rule{
      stopping.attr("first_checked").cast<Index>(), stopping.attr("least_norm").cast<double>(),
      [&is_enough](const ci::Tridiagonal& matrix) {
        const py::gil_scoped_acquire held;
        const Array<double> diagonal(std::ssize(matrix.diagonal), matrix.diagonal.data());
        const Array<double> norms(std::ssize(matrix.norms), matrix.norms.data());
        return is_enough(diagonal, norms).cast<bool>();
      }};
  const double work = in.terms.work() * size * start.parts * rule.first_checked;
  execute_loops(execution, work, [&](const ci::Loops& loops, Team& team) {
    ci::recur(in.terms, start.row(), rows, start.parts, rule, loops, team);
  });
}

inline py::array string_combination(py::handle source, py::handle factors, py::handle vector,
                                    py::handle workspace, py::handle execution) {
  const TermsArgument in(source);
  const Index size = in.terms.entries();
  const Numbers weights(factors, "weights", {kAny});
  const Numbers start(vector, "start", {size});
  const Numbers basis(workspace, "basis", {kAny, size});
  const Index count = weights.array.size();
  require(weights.parts == 2 && start.parts == 2 && basis.parts == 2, "real vector");
  require(count > 0 && count <= basis.array.shape(0) + 1, "number of weights");
  std::vector<const double*> vectors{start.row()};
  for (Index i = 1; i < count; ++i) vectors.push_back(basis.row(i - 1));
  py::array result = start.empty({size});
  double* destination = numbers_of(result);
  execute_loops(execution, 4.0 * size * count, [&](const ci::Loops& loops, Team& team) {
    ci::combine(in.terms, weights.row(), vectors, destination, loops, team);
  });
  return result;
}

inline py::array string_density(const ci::StringTable& strings, py::handle amplitudes,
                                py::handle execution) {
  const Numbers psi(amplitudes, "amplitudes", {strings.size(), kAny});
  const Index columns = psi.array.shape(1);
  py::array density = psi.empty({strings.orbitals(), strings.orbitals()});
  double* destination = numbers_of(density);
  const double work = 1.0 * psi.array.size() * strings.links() * psi.parts;
  execute_loops(execution, work, [&](const ci::Loops& loops, Team& team) {
    ci::row_density(strings, psi.row(), columns, psi.parts, destination, loops, team);
  });
  return density;
}

// The rows of a list of real arrays. `held` keeps those alive.
inline std::vector<const double*> rows_of(const py::list& blocks, const char* name, Index length,
                                          std::vector<Numbers>& held) {
  std::vector<const double*> rows;
  for (const py::handle block : blocks) {
    held.push_back(Numbers(block, name, {kAny, length}));
    require(held.back().parts == 1, name);
    for (Index i = 0; i < held.back().array.shape(0); ++i) rows.push_back(held.back().row(i));
  }
  return rows;
}

inline Array<double> recombine(py::handle weights, py::list sources, py::handle written,
                               py::list others, bool adds, py::handle execution) {
  Numbers targets(written, "targets", {kAny, kAny});
  require(targets.parts == 1, "targets");
  const Index count = targets.array.shape(0);
  const Index length = targets.array.shape(1);
  std::vector<Numbers> held;
  ci::Recombination work{length,  adds, rows_of(sources, "sources", length, held),
                         nullptr, {},   rows_of(others, "others", length, held)};
  const auto mixing = shaped<double>(weights, "mixing", {count, std::ssize(work.sources)});
  work.mixing = mixing.data();
  require(work.sources.empty() || targets.array.writeable(), "targets, which are read-only");
  for (Index i = 0; i < count; ++i) work.targets.push_back(const_cast<double*>(targets.row(i)));
  Array<double> overlaps({count, std::ssize(work.others)});
  double* destination = overlaps.mutable_data();
  // Reading a row from memory takes as long as about eight multiplications of each number.
  const double each = (8.0 + count) * (work.sources.size() + work.others.size());
  execute_loops(execution, each * length, [&](const ci::Loops& loops, Team& team) {
    ci::recombine(work, destination, loops, team);
  });
  return overlaps;
}

inline void define_ci_products(py::module_& module) {
  py::class_<ci::StringTable>(module, "StringTable", py::module_local())
      .def(py::init([](int orbitals, int particles) {
        require(0 < particles && particles <= orbitals, "number of particles");
        return ci::StringTable(orbitals, particles);
      }));
  module.def("string_product", string_product);
  module.def("string_recurrence", string_recurrence);
  module.def("string_combination", string_combination);
  module.def("string_density", string_density);
  module.def("recombine", recombine);
}

}  // namespace rdmcore::bindings
