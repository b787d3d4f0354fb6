#include "ci/string_table.hpp"

#include <algorithm>
#include <climits>
#include <numeric>
#include <stdexcept>

namespace rdmcore::ci {
namespace {

// Returns C(top, count), or throws if that many rows of `each` entries are more than an int holds.
Index checked_binomial(Index top, Index count, Index each) {
  Index value = 1;
  for (Index i = 0; i < std::min(count, top - count) && value <= INT_MAX; ++i) {
    value = value * (top - i) / (i + 1);
  }
  if (value > INT_MAX / each) throw std::length_error("there are too many strings");
  return value;
}

// Steps ascending orbitals to those of the next binary number with as many ones.
void advance(std::vector<Index>& occupied) {
  for (Index i = 0; i < std::ssize(occupied); ++i) {
    if (i + 1 == std::ssize(occupied) || occupied[i] + 1 < occupied[i + 1]) {
      ++occupied[i];
      return;
    }
    occupied[i] = i;
  }
}

}  // namespace

StringTable::StringTable(Index orbitals, Index particles)
    : orbitals_(orbitals), particles_(particles), width_(orbitals - particles + 1) {
  const Index entries = checked_binomial(orbitals, particles, particles) * particles;
  strings_.reserve(entries);
  added_.reserve(entries);
  removals_.resize(entries);

  // A string's number is the sum of C(orbital, i + 1) over its particles i. Particle i has from 0
  // to width − 1 empty orbitals below it, and that binomial is terms[i, empty].
  std::vector<Index> terms(particles * width_);
  for (Index i = 0; i < particles; ++i) {
    for (Index empty = 1; empty < width_; ++empty) {
      const Index at = i * width_ + empty;
      terms[at] = terms[at - 1] + (i == 0 ? 1 : terms[at - width_]);
    }
  }
  const auto term = [&](Index i, Index orbital) { return terms[i * width_ + orbital - i]; };

  std::vector<Index> remainder(particles - 1);
  std::iota(remainder.begin(), remainder.end(), 0);
  for (; std::ssize(strings_) < entries; advance(remainder)) {
    Index below = 0;
    for (Index orbital = 0; orbital < orbitals; ++orbital) {
      if (below < particles - 1 && remainder[below] == orbital) {
        ++below;
        continue;
      }
      Index string = term(below, orbital);
      for (Index i = 0; i < particles - 1; ++i) string += term(i < below ? i : i + 1, remainder[i]);
      removals_[string * particles + below] = static_cast<int>(strings_.size());
      strings_.push_back(static_cast<int>(string));
      added_.push_back(static_cast<int>(orbital));
    }
  }
}

Link StringTable::link(Index string, Index number) const {
  const Index own = removals_[string * particles_ + number / (width_ - 1)];
  Index other = own - own % width_ + number % (width_ - 1);
  if (other >= own) ++other;
  return {added_[own], added_[other], strings_[other], sign(own) * sign(other)};
}

}  // namespace rdmcore::ci
