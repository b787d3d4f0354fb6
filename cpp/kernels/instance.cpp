// Compiled once for each instruction set, which RDMCORE_ISA names.
#include "kernels/bidiagonal.hpp"
#include "kernels/complex_products.hpp"
#include "kernels/householder.hpp"
#include "kernels/large_products.hpp"
#include "kernels/quad_products.hpp"

#define RDMCORE_JOIN(a, b) a##b
#define RDMCORE_TABLE(isa) RDMCORE_JOIN(kernels_, isa)
#define RDMCORE_QUOTE(text) #text
#define RDMCORE_NAME(isa) RDMCORE_QUOTE(isa)

namespace rdmcore {

extern const Kernels RDMCORE_TABLE(RDMCORE_ISA) = {
    .name = RDMCORE_NAME(RDMCORE_ISA),
    .fold_rows = fold_rows<false>,
    .exchange_rows = fold_rows<true>,
    .reflect_rows = reflect_rows,
    .sweep_down = sweep_down,
    .sweep_up = sweep_up,
    .multiply = multiply<>,
    .add_transposed = add_transposed<>,
    .squared_norm = squared_norm,
    .rotate = rotate,
    .rotate_each = rotate_each,
    .admit = admit,
    .withdraw = withdraw,
    .predict = predict,
    .replace_deviations = replace_deviations,
    .predict_by_gain = predict_by_gain,
    .complex_product = complex_product,
    .large_product = large_product,
    .combine = combine,
};

}  // namespace rdmcore
