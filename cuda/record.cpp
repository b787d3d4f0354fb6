#include "record.hpp"

#include <algorithm>

#include "kernels/windows.hpp"

namespace rdmcore::cuda {

Record::Record(Queue& queue, const Segment& s, bool relative)
    : shape{s.unknowns, s.observed, s.observables, s.layout.blocks, s.layout.stride, s.layout.lead},
      r_tol(s.r_tol),
      queue_(queue),
      segment_(s),
      relative_(relative) {
  const Index size = s.times * s.observables;
  arena_.reserve(values, size);
  arena_.reserve(probes, shape.vector());
  arena_.reserve(at_anchor, relative ? size : 0);
  arena_.reserve(residuals, s.windows());
  arena_.reserve(expected_, size);
  arena_.reserve(errors_, s.windows());
  arena_.reserve(fits_, s.diagnostics.fits ? s.windows() * s.unknowns : 0);
  arena_.reserve(step_lengths_, s.diagnostics.step_length ? s.windows() : 0);
  arena_.allocate();
  queue.upload(s.values, shape.span() * s.observables, values);
  upload_vector(queue, s.probes, s.unknowns, probes);
}

void Record::expect(Ring ring, Index first, Index count, Strided states) {
  const Index start = first * shape.observables;
  const Index given = std::min(count, shape.span() - first) * shape.observables;
  apply_blocks(queue_, ring, first, count, states, expected_.from(start));
  if (relative_) {
    shift_values(queue_, at_anchor.from(start), expected_.from(start), -1, given,
                 values.from(start));
  } else if (segment_.start_probes) {
    copy_probes(queue_, expected_.from(start), values.from(start), given);
  }
}

void Record::keep(Index first, Index count, Reals solutions) {
  const Index p = shape.unknowns;
  if (fits_.size > 0) {
    copy(queue_, {solutions.from(kData * p), shape.vector()}, {fits_.from(first * p), p}, p, count);
  }
  if (step_lengths_.size > 0) data_norms(queue_, solutions, p, count, step_lengths_.from(first));
  queue_.team().count_steps(count);
}

void Record::report(Index window, Spectrum spectrum) const {
  segment_.diagnostics.rank[window] = spectrum.rank;
  segment_.diagnostics.condition[window] = spectrum.condition;
}

void Record::finish() {
  const Diagnostics& out = segment_.diagnostics;
  const Index windows = segment_.windows(), given = shape.span() * shape.observables;
  squared_errors(queue_, predictions(0), expected_.from(given), shape.observables, windows,
                 errors_);
  if (relative_) {
    shift_values(queue_, at_anchor.from(given), expected_.from(given), 1, values.size - given,
                 predictions(0));
  }
  const Index unchanged = relative_ ? given : 0;
  std::vector<Quad> errors(windows);
  queue_.download(values.from(unchanged), values.size - unchanged, segment_.values + unchanged);
  queue_.download(errors_, windows, errors.data());
  queue_.download(residuals, windows, out.residual);
  queue_.download(fits_, fits_.size, out.fits);
  queue_.download(step_lengths_, step_lengths_.size, out.step_length);
  queue_.wait();
  for (Index window = 0; window < windows; ++window) segment_.record_errors(window, errors[window]);
}

}  // namespace rdmcore::cuda
