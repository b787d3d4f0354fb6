// The LAPACK that SciPy ships, taken from the function pointers that it exports for Cython.
#pragma once

#include <pybind11/pybind11.h>

#include <string>

#include "support/lapack.hpp"

namespace rdmcore::bindings {

// A capsule is named after its C signature, which tells the size of the integers.
inline bool has_wide_integers(const std::string& routine, const std::string& signature) {
  for (const char* wide : {"int64_t *)", "int64 *)", "long *)"}) {
    if (signature.ends_with(wide)) return true;
  }
  if (signature.ends_with(" int *)")) return false;
  if (signature.ends_with("blas_int *)")) {
    const auto config = pybind11::module_::import("scipy.__config__").attr("CONFIG");
    return config["Build Dependencies"]["blas"]
        .attr("get")("cython blas ilp64", false)
        .cast<bool>();
  }
  throw pybind11::import_error("SciPy's " + routine + " has an unknown signature: " + signature);
}

inline lapack::Routines scipy_lapack() {
  const auto exported =
      pybind11::module_::import("scipy.linalg.cython_lapack").attr("__pyx_capi__");
  lapack::Routines routines;
  const auto address = [&](const char* name) {
    const auto capsule = exported[name].cast<pybind11::capsule>();
    routines.wide_integers = has_wide_integers(name, capsule.name());
    return capsule.get_pointer();
  };
  routines.dgesdd = address("dgesdd");
  routines.dgesvd = address("dgesvd");
  routines.dtrtri = address("dtrtri");
  routines.dbdsdc = address("dbdsdc");
  routines.dlarft = address("dlarft");
  routines.dgemqrt = address("dgemqrt");
  return routines;
}

}  // namespace rdmcore::bindings
