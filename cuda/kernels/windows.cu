#include "kernels/sums.cuh"
#include "kernels/windows.hpp"

namespace rdmcore::cuda {

void copy(Stream stream, Strided from, Strided to, Index length, Index count, double keep) {
  for_each(stream, count * length, [=] __device__(Index i) {
    const Index array = i / length, entry = i % length;
    const double source = at(from.entries, array * from.stride + entry);
    double& target = at(to.entries, array * to.stride + entry);
    target = keep == 0 ? source : keep * target + source;
  });
}

void fill(Stream stream, Strided to, Index length, Index count, double value) {
  for_each(stream, count * length, [=] __device__(Index i) {
    at(to.entries, i / length * to.stride + i % length) = value;
  });
}

void set_identity(Stream stream, Strided matrices, Index size, Index count, double scale) {
  for_each(stream, count * size * size, [=] __device__(Index i) {
    const Index entry = i % (size * size);
    at(matrices.entries, i / (size * size) * matrices.stride + entry) =
        entry % (size + 1) == 0 ? scale : 0.0;
  });
}

void point_at(Stream stream, Strided arrays, View<double*> table) {
  for_each(stream, table.size,
           [=] __device__(Index i) { at(table, i) = arrays.entries.data + i * arrays.stride; });
}

void column_products(Stream stream, Strided left, Strided right, Index length, Index count,
                     Quads out) {
  for_each_warp(stream, count, [=] __device__(Index pair, Warp warp) {
    const Reals a = left.entries.from(pair * left.stride);
    const Reals b = right.entries.from(pair * right.stride);
    warp.sum(
        length,
        [=](Index i) { return times(scaled_row(1, a, length, i), scaled_row(1, b, length, i)); },
        [=](const Quad& sum) { at(out, pair) = sum; });
  });
}

void stack_blocks(Stream stream, Ring ring, Stack s, Reals matrices) {
  for_each(stream, s.count * ring.unknowns * s.height, [=] __device__(Index i) {
    const Index row = i % s.height, column = i / s.height % ring.unknowns;
    const Index block = row / s.observed;
    const Index time = s.first + i / s.height / ring.unknowns + block * s.stride;
    at(matrices, i) = block < s.blocks ? at(ring.row(time, row % s.observed), column) : 0.0;
  });
}

void take_triangles(Stream stream, Reals factored, Index height, Index size, Index count,
                    Reals triangles) {
  for_each(stream, count * size * size, [=] __device__(Index i) {
    const Index row = i % size, column = i / size;
    at(triangles, i) = row <= column % size ? at(factored, row + column * height) : 0.0;
  });
}

void gather_values(Stream stream, Shape s, Quads values, Index first, Index count, Reals windows) {
  const Index height = s.height();
  for_each(stream, count * height, [=] __device__(Index i) {
    const Index window = i / height, row = i % height;
    const Index time = first + window + row / s.observed * s.stride;
    const Quad value =
        row < s.rows() ? at(values, time * s.observables + row % s.observed) : Quad{};
    for (int c = 0; c < kColumns; ++c) {
      at(windows, (window * kColumns + c) * height + row) = value.column[c];
    }
  });
}

void gather_deviations(Stream stream, Shape s, Ring ring, Quads values, Index first, Index count,
                       Reals anchors, Reals windows) {
  const Index height = s.height();
  for_each_warp(stream, count * height, [=] __device__(Index i, Warp warp) {
    const Index window = i / height, row = i % height, m = row % s.observed;
    const Index time = first + window + row / s.observed * s.stride;
    const bool held = row < s.rows();
    const auto finish = [=](const Quad& sum) {
      const Quad value = held ? minus(at(values, time * s.observables + m), sum) : Quad{};
      for (int c = 0; c < kColumns; ++c) {
        at(windows, (window * kColumns + c) * height + row) = value.column[c];
      }
    };
    row_times(warp, ring.row(time, m), anchors.from(window * s.vector()), held ? s.unknowns : 0,
              finish);
  });
}

void apply_blocks(Stream stream, Ring ring, Index first, Index count, Strided vectors, Quads out,
                  Index first_row) {
  const Index rows = ring.observables - first_row;
  for_each_warp(stream, count * rows, [=] __device__(Index i, Warp warp) {
    const Index step = i / rows, row = first_row + i % rows;
    row_times(warp, ring.row(first + step, row), vectors.entries.from(step * vectors.stride),
              ring.unknowns,
              [=](const Quad& sum) { at(out, step * ring.observables + row) = sum; });
  });
}

void copy_probes(Stream stream, Quads from, Quads to, Index count) {
  for_each(stream, count, [=] __device__(Index i) {
    at(to, i).column[kFirstProbe] = at(from, i).column[kFirstProbe];
    at(to, i).column[kSecondProbe] = at(from, i).column[kSecondProbe];
  });
}

void shift_values(Stream stream, Reals at_anchor, Quads expected, double sign, Index count,
                  Quads values) {
  for_each(stream, count, [=] __device__(Index i) {
    for (int c = 0; c < kColumns; ++c) {
      at(values, i).column[c] +=
          sign * (c == kData ? at(at_anchor, i) : -at(expected, i).column[c]);
    }
  });
}

void squared_errors(Stream stream, Quads values, Quads expected, Index length, Index count,
                    Quads out) {
  for_each_warp(stream, count, [=] __device__(Index set, Warp warp) {
    const auto square = [=](Index i) {
      const Quad error = minus(at(values, set * length + i), at(expected, set * length + i));
      return times(error, error);
    };
    warp.sum(length, square, [=](const Quad& sum) { at(out, set) = sum; });
  });
}

void data_norms(Stream stream, Reals matrices, Index length, Index count, Reals norms) {
  for_each_warp(stream, count, [=] __device__(Index matrix, Warp warp) {
    const Reals data = matrices.from((matrix * kColumns + kData) * length);
    warp.sum(
        length, [=](Index i) { return Quad{{at(data, i) * at(data, i)}}; },
        [=](const Quad& sum) { at(norms, matrix) = sqrt(sum.column[0]); });
  });
}

void embed_triangles(Stream stream, Reals triangles, Index size, Index count, double shift,
                     Reals symmetric) {
  const Index order = 2 * size;
  for_each(stream, count * order * order, [=] __device__(Index i) {
    const Index row = i % order, column = i / order % order;
    const Index high = row > column ? row : column, low = row + column - high;
    const Reals triangle = triangles.from(i / order / order * size * size);
    const double entry = low < size && high >= size ? at(triangle, high - size + low * size) : 0.0;
    at(symmetric, i) = row == column ? shift : entry;
  });
}

// The eigenvector of +σ is (v, u) / √2.
void invert_eigenpairs(Stream stream, Reals vectors, Reals values, Index size, Index count,
                       Index most, double r_tol, Strided bases, Reals kept_vectors) {
  const Index order = 2 * size;
  for_each(stream, count * size * size, [=] __device__(Index i) {
    const Index pair = i % size, entry = i / size % size, matrix = i / size / size;
    const Index largest = (matrix + 1) * order - 1;
    const double sigma = at(values, largest - pair);
    const bool kept = pair < most && sigma > r_tol * at(values, largest);
    const double v = sqrt(2.0) * at(vectors, (largest - pair) * order + entry);
    at(kept_vectors, i) = kept ? v : 0.0;
    at(bases.entries, matrix * bases.stride + pair + entry * size) = kept ? v / sigma : 0.0;
  });
}

void fill_recursion(Stream stream, Shape s, Reals weights, Index steps, Reals matrix) {
  const Index order = steps * s.observed;
  for_each(stream, order * order, [=] __device__(Index i) {
    const Index row = i % order, column = i / order;
    const Index lag = (row / s.observed - column / s.observed) * s.chains();
    const Index age = s.span() - lag;  // Of the earlier prediction, within the later window.
    const bool held = lag >= s.lead && age >= 0 && age % s.stride == 0;
    const Index entry = age / s.stride * s.observed + column % s.observed;
    at(matrix, i) = held ? -at(weights, row % s.observed + entry * s.observed) : row == column;
  });
}

void gather_chains(Stream stream, Shape s, Reals windows, Index count, Index steps, Reals chains) {
  const Index order = steps * s.observed;
  for_each(stream, s.chains() * kColumns * order, [=] __device__(Index i) {
    const Index row = i % s.observed, c = i / order % kColumns;
    const Index window = i % order / s.observed * s.chains() + i / order / kColumns;
    at(chains, i) = window < count ? at(windows, (window * kColumns + c) * s.observed + row) : 0.0;
  });
}

void scatter_chains(Stream stream, Shape s, Reals chains, Index count, Index steps, Quads values) {
  const Index order = steps * s.observed;
  for_each(stream, count * s.observed, [=] __device__(Index i) {
    const Index window = i / s.observed, row = i % s.observed;
    const Reals chain = chains.from(window % s.chains() * kColumns * order);
    for (int c = 0; c < kColumns; ++c) {
      at(values, window * s.observables + row).column[c] =
          at(chain, c * order + window / s.chains() * s.observed + row);
    }
  });
}

}  // namespace rdmcore::cuda
