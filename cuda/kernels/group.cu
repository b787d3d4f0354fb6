#include "kernels/group.hpp"
#include "kernels/sums.cuh"

namespace rdmcore::cuda {

void gather_lanes(Stream stream, Group g, Ring ring, Reals lanes) {
  const Index p = g.shape.unknowns;
  for_each(stream, g.lanes() * g.lane_rows() * p, [=] __device__(Index i) {
    const Index row = i / p, time = g.time_of(row);
    at(lanes, i) =
        time < g.times() ? at(ring.row(g.first + time, row % g.shape.observed), i % p) : 0.0;
  });
}

void deviate(Stream stream, Group g, Ring ring, Quads values, Reals anchors, Index known,
             Quads deviations) {
  const Shape s = g.shape;
  for_each_warp(stream, g.lanes() * g.lane_rows(), [=] __device__(Index row, Warp warp) {
    const Index time = g.first + g.time_of(row), m = row % s.observed;
    const bool given = time < g.first + known;
    const Reals anchor = anchors.from(row / g.lane_rows() % s.chains() * s.vector());
    row_times(warp, ring.row(time, m), anchor, given ? s.unknowns : 0, [=](const Quad& sum) {
      at(deviations, row) = given ? minus(at(values, time * s.observables + m), sum) : Quad{};
    });
  });
}

void gather_changes(Stream stream, Group g, Batch batch, Reals lanes, Reals changes, Reals sides) {
  const Shape s = g.shape;
  const Index block = s.observed * s.unknowns;
  for_each(stream, batch.count * block, [=] __device__(Index i) {
    const Index index = i / block, entry = i % block, w = batch.first + index;
    const Index oldest = g.row_of(w) * s.unknowns + entry;
    const bool slid = w >= s.stride;
    const double leaving = slid ? at(lanes, oldest - block) : 0.0;
    const double entering = at(lanes, oldest + (s.blocks - 1) * block);
    at(changes, 2 * index * block + entry) = leaving;
    at(changes, (2 * index + 1) * block + entry) = slid ? entering : 0.0;
    const Reals gains = sides.from(index * sides_size(s) + kGains * s.unknowns);
    at(gains, entry) = -leaving;
    at(gains, block + entry) = entering;
  });
}

void accumulate_grams(Stream stream, Shape s, Batch batch, Reals latest, Reals grams) {
  const Index lanes = batch.count < s.stride ? batch.count : s.stride, square = s.square();
  for_each(stream, lanes * square, [=] __device__(Index i) {
    const Index start = i / square, entry = i % square;
    double& kept = at(latest, (batch.first + start) % s.stride * square + entry);
    double sum = kept;
    for (Index index = start; index < batch.count; index += s.stride) {
      sum += at(grams, index * square + entry);
      at(grams, index * square + entry) = sum;
    }
    kept = sum;
  });
}

void largest_diagonals(Stream stream, Reals grams, Index size, Index count, Reals largest) {
  for_each(stream, count, [=] __device__(Index index) {
    double most = 0;
    for (Index j = 0; j < size; ++j) most = fmax(most, at(grams, (index * size + j) * size + j));
    at(largest, index) = most;
  });
}

// z ← z + G⁻¹ (Z_newᵀ (d_new − Z_new z) − Z_oldᵀ (d_old − Z_old z)). The entering values are the
// prediction of the window `lead` before, so in the aligned layout they fit exactly.
void sweep(Stream stream, Group g, Batch batch, Reals lanes, Quads deviations, Reals sides,
           Quads misfits, Reals fits) {
  const Shape s = g.shape;
  const Index p = s.unknowns, m = s.observed, rows = s.aligned() ? m : 2 * m;
  const Index chains = batch.count < s.chains() ? batch.count : s.chains();
  for_each_crew(stream, chains, [=] __device__(Index chain, Crew crew) {
    const Quads misfit = misfits.from(chain * 2 * m);
    for (Index index = chain; index < batch.count; index += s.chains()) {
      const Index w = batch.first + index, oldest = g.row_of(w);
      const bool slid = w >= s.stride;
      const Reals solved = sides.from(index * sides_size(s));
      const Reals before =
          slid ? fits.from((w - s.stride) * s.vector()) : solved.from(kFirstFit * p);

      crew.for_each_warp(rows, [=](Index r, Warp warp) {
        if (r < m) {
          const Index row = slid ? oldest - m + r : 0;
          row_times(warp, lanes.from(row * p), before, slid ? p : 0, [=](const Quad& sum) {
            at(misfit, r) = slid ? minus(at(deviations, row), sum) : Quad{};
          });
          return;
        }
        const Reals entering = lanes.from((oldest + (s.blocks - 2) * m + r) * p);
        const auto term = [=](Index j) {
          const double entry = at(entering, j);
          const Quad predicted = scaled_row(entry, fits.from((w - s.lead) * s.vector()), p, j);
          return slid ? minus(predicted, scaled_row(entry, before, p, j)) : predicted;
        };
        warp.sum(w >= s.lead ? p : 0, term, [=](const Quad& sum) { at(misfit, r) = sum; });
      });

      crew.for_each(p, [=](Index j) {
        Quad change{};
        for (Index r = 0; r < rows; ++r) {
          const double gain = at(solved, (kGains + r) * p + j);
          for (int c = 0; c < kColumns; ++c) change.column[c] += gain * at(misfit, r).column[c];
        }
        for (int c = 0; c < kColumns; ++c) {
          at(fits, w * s.vector() + c * p + j) = at(before, c * p + j) + change.column[c];
        }
      });
    }
  });
}

void apply_factors(Stream stream, Reals factors, Reals fits, Index size, Index count,
                   Reals products) {
  for_each_warp(stream, count * size, [=] __device__(Index column, Warp warp) {
    const Index j = column % size, place = (column / size * kColumns + kData) * size + j;
    const Reals below = factors.from(column * size + j), fit = fits.from(place);
    warp.sum(
        size - j, [=](Index i) { return Quad{{at(below, i) * at(fit, i)}}; },
        [=](const Quad& sum) { at(products, place) = sum.column[0]; });
  });
}

void add_anchors(Stream stream, Shape s, Reals anchors, Index count, Reals fits) {
  for_each(stream, count * s.vector(),
           [=] __device__(Index i) { at(fits, i) += at(anchors, i % (s.chains() * s.vector())); });
}

void take_residuals(Stream stream, Group g, Index count, Quads deviations, Reals fitted,
                    Reals squares, Reals residuals) {
  const Shape s = g.shape;
  for_each_crew(stream, g.lanes(), [=] __device__(Index lane, Crew crew) {
    const Reals own = squares.from(lane * g.slots());
    crew.for_each(g.slots(), [=](Index slot) {
      double sum = 0;
      for (Index r = 0; r < s.observed; ++r) {
        const double d = at(deviations, (lane * g.slots() + slot) * s.observed + r).column[kData];
        sum += d * d;
      }
      at(own, slot) = sum;
    });
    // Window i holds a suffix of the first `blocks` slots and a prefix of the rest. Sums of those
    // need no subtraction, which would leave the rounding of what has left.
    crew.for_each(2, [=](Index half) {
      const Index step = half == 0 ? -1 : 1, end = half == 0 ? -1 : g.slots();
      double sum = 0;
      for (Index slot = s.blocks - 1 + half; slot != end; slot += step) {
        sum += at(own, slot);
        at(own, slot) = sum;
      }
    });
    crew.for_each((count - lane + s.stride - 1) / s.stride, [=](Index i) {
      const Index w = lane + i * s.stride;
      const double all = at(own, i) + (i > 0 ? at(own, s.blocks - 1 + i) : 0.0);
      const double left = all - at(fitted, w) * at(fitted, w);
      at(residuals, w) = left < 0 ? 0.0 : sqrt(left);
    });
  });
}

}  // namespace rdmcore::cuda
