// One instruction set serves every name, which saves compiling the others.
#include "kernels/dispatch.hpp"

namespace rdmcore {

extern const Kernels kernels_baseline;

const Kernels& kernels_named(std::string_view) { return kernels_baseline; }

}  // namespace rdmcore
