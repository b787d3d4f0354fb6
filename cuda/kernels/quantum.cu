#include "kernels/quantum.hpp"
#include "kernels/sums.cuh"

namespace rdmcore::cuda {
namespace {

struct Pair {
  double real, imag;
};

__device__ Pair read(Reals numbers, Index i) {
  return {at(numbers, 2 * i), at(numbers, 2 * i + 1)};
}

__device__ void write(Reals numbers, Index i, Pair z) {
  at(numbers, 2 * i) = z.real;
  at(numbers, 2 * i + 1) = z.imag;
}

__device__ Pair conjugate(Pair z) { return {z.real, -z.imag}; }

__device__ Pair product(Pair x, Pair y) {
  return {x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real};
}

// exp(−i angle steps). The product's rounding is put back, or it would grow with the steps.
__device__ Pair phase(double angle, Index steps) {
  const double count = static_cast<double>(steps), rounded = angle * count;
  return product({cos(rounded), -sin(rounded)}, {1, -fma(angle, count, -rounded)});
}

}  // namespace

void set_exponents(Stream stream, DeviceHamiltonian h, Index first, Index count, double scale,
                   Reals out) {
  const Index n = h.states;
  for_each(stream, count * n * n, [=] __device__(Index i) {
    const Index a = i % n, b = i / n % n, step = first + i / n / n;
    Pair sum{a == b ? at(h.angles, a) : 0.0, 0};
    for (Index q = 0; q < h.generator_count; ++q) {
      const double coefficient = at(h.coefficients, step * h.generator_count + q);
      if (coefficient == 0) continue;  // Each kick is a generator of its own.
      const Pair entry = read(h.generators, (q * n + a) * n + b);
      sum = {sum.real + coefficient * entry.real, sum.imag + coefficient * entry.imag};
    }
    write(out, i, {scale * sum.imag, -scale * sum.real});
  });
}

void rotate_propagator(Stream stream, DeviceHamiltonian h, Reals start, Index count, Reals out) {
  const Index n = h.states;
  for_each(stream, count * n * n, [=] __device__(Index i) {
    const Pair turn = phase(at(h.angles, i % n), i / n / n + 1);
    write(out, i, product(turn, read(start, i % (n * n))));
  });
}

void rotate_vectors(Stream stream, DeviceRotations r, Reals sets, Turns t, Reals out) {
  const Index turning = r.pairs.size, places = r.unknowns - turning / 2, size = t.rows * r.unknowns;
  for_each(stream, t.count * places, [=] __device__(Index i) {
    const Index index = i / places, place = i % places;
    const Index steps = t.first + (index - index % t.sets) * t.stride;
    const Reals vectors = sets.from(index % t.sets * size), own = out.from(index * size);
    if (2 * place >= turning) {
      for (Index j = place + turning / 2; j < size; j += r.unknowns) {
        at(own, j) = at(vectors, j);
      }
      return;
    }
    const Pair turn = product(phase(at(r.angles, at(r.pairs, 2 * place)), steps),
                              conjugate(phase(at(r.angles, at(r.pairs, 2 * place + 1)), steps)));
    for (Index start = 0; start < size; start += r.unknowns) {
      write(own.from(start), place, product(turn, read(vectors.from(start), place)));
    }
  });
}

void take_coordinates(Stream stream, Sandwiches s, View<std::int64_t> pairs, Reals diagonals,
                      Index unknowns, Reals blocks) {
  const Index n = s.states, column_step = n * s.observables;
  for_each(stream, s.count * s.observables * unknowns, [=] __device__(Index i) {
    const Index coordinate = i % unknowns, m = i / unknowns % s.observables;
    const Reals matrix = s.entries.from(2 * n * (m + column_step * (i / unknowns / s.observables)));
    if (coordinate < pairs.size) {
      const Index a = at(pairs, coordinate / 2 * 2), b = at(pairs, coordinate / 2 * 2 + 1);
      at(blocks, i) = sqrt(2.0) * at(matrix, 2 * (a + b * column_step) + coordinate % 2);
      return;
    }
    double sum = 0;
    for (Index a = 0; a < n; ++a) {
      sum +=
          at(diagonals, (coordinate - pairs.size) * n + a) * at(matrix, 2 * (a + a * column_step));
    }
    at(blocks, i) = sum;
  });
}

void move_anchors(Stream stream, Reals propagators, DeviceAnchors anchors, Index first, Index count,
                  Reals moved) {
  const Index n = anchors.states;
  for_each(stream, count * n, [=] __device__(Index i) {
    const Reals anchor = anchors.of(first + i / n);
    Pair sum{};
    for (Index b = 0; b < n; ++b) {
      const Pair term = product(read(propagators, (i / n * n + b) * n + i % n), read(anchor, b));
      sum = {sum.real + term.real, sum.imag + term.imag};
    }
    write(moved, i, sum);
  });
}

// As `Tangent::gradient`.
void take_gradients(Stream stream, Sandwiches s, DeviceAnchors anchors, Index first, Reals values,
                    Reals blocks) {
  const Index n = s.states;
  for_each_warp(stream, s.count * s.observables, [=] __device__(Index row, Warp warp) {
    const Reals anchor = anchors.of(first + row / s.observables);
    const Reals image = s.entries.from(2 * n * row);
    warp.sum(
        2 * n, [=](Index j) { return Quad{{at(anchor, j) * at(image, j)}}; },
        [=](const Quad& sum) { at(values, row) = sum.column[0]; });
  });
  for_each(stream, s.count * s.observables * (n - 1), [=] __device__(Index i) {
    const Index row = i / (n - 1), j = i % (n - 1) + 1;
    const Reals anchor = anchors.of(first + row / s.observables);
    const Reals image = s.entries.from(2 * n * row);
    const double weight = at(anchor, 2 * n + 2);
    const Pair turned = product(conjugate(read(anchor, n)), read(image, 0));
    const Pair overlap{weight * (at(values, row) + turned.real), weight * turned.imag};
    const Pair own = read(image, j), along = product(read(anchor, j), overlap);
    write(blocks, i, {2 * (own.real - along.real), 2 * (own.imag - along.imag)});
  });
}

}  // namespace rdmcore::cuda
