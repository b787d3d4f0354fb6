// Strings: the ways to place some fermions in some orbitals, ascending as binary numbers.
#pragma once

#include <vector>

#include "ci/loops.hpp"

namespace rdmcore::ci {

// The term ⟨I|p†q|J⟩ = sign of a string I.
struct Link {
  Index p, q, string;
  double sign;
};

class StringTable {
 public:
  // Needs 1 ≤ particles ≤ orbitals. Throws std::length_error if an int cannot number the table.
  StringTable(Index orbitals, Index particles);

  Index orbitals() const { return orbitals_; }
  Index particles() const { return particles_; }
  Index size() const { return std::ssize(removals_) / particles_; }
  Parents parents() const {
    return {std::ssize(strings_) / width_, width_, strings_.data(), added_.data()};
  }

  // The orbital of a string's particle, counted from its lowest.
  Index occupied(Index string, Index particle) const {
    return added_[removals_[string * particles_ + particle]];
  }
  // Each string has so many links with p ≠ q.
  Index links() const { return particles_ * (width_ - 1); }
  Link link(Index string, Index number) const;
  // ⟨parent|orbital†|remainder⟩, for an entry of `parents`.
  double sign(Index entry) const { return (added_[entry] - entry % width_) % 2 ? -1.0 : 1.0; }

 private:
  Index orbitals_, particles_, width_;
  std::vector<int> strings_, added_;  // [remainder, place]
  std::vector<int> removals_;         // [string, particle]: the entry of those two that undoes it
};

}  // namespace rdmcore::ci
