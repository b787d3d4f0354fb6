#include "ci/density.hpp"

#include <algorithm>
#include <vector>

namespace rdmcore::ci {
namespace {

constexpr Index kParentsInATask = 8;
// The overlaps of as many remainders as fit in this many entries are found before they are added.
constexpr Index kBatchEntries = 1 << 14;

// Adds the upper triangle of one remainder's overlaps to that of the density.
void add_block(const StringTable& strings, Index remainder, const double* block, Index parts,
               double* density) {
  const Parents parents = strings.parents();
  const Index width = parents.width;
  const int* orbitals = parents.orbitals + remainder * width;
  for (Index i = 0; i < width; ++i) {
    double* row = density + orbitals[i] * strings.orbitals() * parts;
    for (Index j = i; j < width; ++j) {
      const Index between = orbitals[j] - orbitals[i] - (j - i);  // Particles of the remainder.
      const double sign = between % 2 ? -1.0 : 1.0;
      for (Index part = 0; part < parts; ++part) {
        row[orbitals[j] * parts + part] += sign * block[(i * width + j) * parts + part];
      }
    }
  }
}

void complete_hermitian(double* matrix, Index size, Index parts) {
  for (Index b = 0; b < size; ++b) {
    for (Index c = b; c < size; ++c) {
      const double* upper = matrix + (b * size + c) * parts;
      double* lower = matrix + (c * size + b) * parts;
      lower[0] = upper[0];
      if (parts == 2) lower[1] = b == c ? 0.0 : -upper[1];
    }
  }
}

}  // namespace

// ⟨c†b⟩ is the sum, over the remainders, of the overlap of the rows that b and c make of each.
void row_density(const StringTable& strings, const double* psi, Index columns, Index parts,
                 double* density, const Loops& loops, Team& team) {
  const Parents parents = strings.parents();
  const Index width = parents.width;
  const Index block_size = width * width * parts;
  const Index batch = std::clamp<Index>(kBatchEntries / (width * width), 1, parents.remainders);
  const Index bands = ceil_div(width, kParentsInATask);
  std::fill_n(density, strings.orbitals() * strings.orbitals() * parts, 0.0);
  // A single remainder has a parent in each orbital, so its block is the density.
  const bool is_direct = strings.particles() == 1;
  std::vector<double> storage(is_direct ? 0 : batch * block_size);
  double* blocks = is_direct ? density : storage.data();
  std::vector<const double*> rows(batch * width);
  for (Index first = 0; first < parents.remainders; first += batch) {
    const Index count = std::min(batch, parents.remainders - first);
    for (Index i = 0; i < count * width; ++i) {
      rows[i] = psi + parents.strings[first * width + i] * columns * parts;
    }
    std::ranges::fill(storage, 0.0);
    const Index entries_each = std::min(width, kParentsInATask) * width * columns / 2;
    team.for_each_run(count * bands, entries_each, [&](Index task, int) {
      const Index block = task / bands;
      const Index start = task % bands * kParentsInATask;
      loops.add_overlaps(rows.data() + block * width, start,
                         std::min(start + kParentsInATask, width), width, columns * parts, parts,
                         blocks + block * block_size);
    });
    for (Index block = 0; !is_direct && block < count; ++block) {
      add_block(strings, first + block, blocks + block * block_size, parts, density);
    }
  }
  complete_hermitian(density, strings.orbitals(), parts);
}

}  // namespace rdmcore::ci
