// The binding of quantum/strings.hpp, for SciPy's CSR matrices.
#pragma once

#include "bindings/arguments.hpp"
#include "quantum/strings.hpp"

namespace rdmcore::bindings {

// Below this, starting a thread costs more than it saves.
inline constexpr Index kEntriesWorthThreads = 200'000;

struct SparseArgument {
  SparseArgument(const py::handle& matrix, Index size)
      : starts(member<int>(matrix, "indptr", {size + 1})),
        columns(member<int>(matrix, "indices", {kAny})),
        values(member<double>(matrix, "data", {columns.size()})),
        rows{size, starts.data(), columns.data(), values.data()} {
    require(rows.starts[0] == 0 && rows.starts[size] <= columns.size() &&
                std::is_sorted(rows.starts, rows.starts + size + 1),
            "sparse rows");
    require(std::all_of(rows.columns, rows.columns + rows.starts[size],
                        [size](int column) { return 0 <= column && column < size; }),
            "sparse columns");
  }

  Array<int> starts, columns;
  Array<double> values;
  SparseRows rows;
};

inline Array<double> apply_string_operator(py::handle left, py::handle right, py::handle diagonal,
                                           int parity, py::handle amplitudes,
                                           py::handle execution) {
  const auto psi = shaped<double>(amplitudes, "amplitudes", {kAny, kAny, kAny});
  const Index rows = psi.shape(0), columns = psi.shape(1), parts = psi.shape(2);
  require(psi.size() > 0 && parts <= 2, "amplitudes shape");
  require(parity == 0 || ((parity == 1 || parity == -1) && rows == columns), "parity");
  const SparseArgument first(left, rows), second(right, columns);
  Array<double> energies;
  if (!diagonal.is_none()) energies = shaped<double>(diagonal, "diagonal", {rows, columns});
  const StringOperator terms{first.rows, second.rows,
                             diagonal.is_none() ? nullptr : energies.data(), parity};
  Array<double> result({rows, columns, parts});
  double* destination = result.mutable_data();
  execute(execution, psi.size() >= kEntriesWorthThreads, [&](const Kernels& kernels, Team& team) {
    string_product(terms, psi.data(), parts, destination, kernels, team);
  });
  return result;
}

inline void define_ci_products(py::module_& module) {
  module.def("string_product", apply_string_operator);
}

}  // namespace rdmcore::bindings
