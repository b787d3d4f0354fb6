// Factors of sliding windows from which no row is ever removed, so that any rank will do.
//
// A pass takes up to L = ℓ + 1 windows of a lane, which span its blocks 0 … 2L − 2. Window i is a
// suffix of the first L blocks and a prefix of the rest, so two series of updates give every suffix
// and prefix factor, and one merge gives a window's. Neighbouring windows share that merge, and add
// their own blocks by bisection. None of this depends on the data, so it runs in parallel.
#pragma once

#include <span>

#include "window/fits.hpp"

namespace rdmcore {

class Merging {
 public:
  explicit Merging(SlidingFits& fits);

  // Fits the lanes from the ascending windows `firsts` on, up to `end`.
  void run(std::span<const Index> firsts, Index end);

  // The windows that share a merge.
  static Index group_size(Layout layout, double unknowns, double block_rows);
  // How many triangles the suffixes and prefixes take at most.
  static double triangles(Layout layout, Index group, double triangle_size, int threads);

 private:
  // `slot` numbers the lanes of the current batch.
  Index window_index(Index slot, Index i) const { return firsts_[slot] + i * layout_.stride; }
  Index window_count(Index slot) const { return fits_.count(firsts_[slot], end_); }
  Blocks blocks(Index slot, Index first, Index last) const {
    return fits_.blocks(firsts_[slot], first, last);
  }
  double* suffix(Index slot, Index group) {
    return triangles_.data() + (2 * slot * groups_ + group) * geometry_.triangle_size;
  }
  double* prefix(Index slot, Index group) { return suffix(slot, groups_ + group); }

  void run_batch();
  void build_suffixes(Index slot, Folder& folder);
  void build_prefixes(Index slot, Folder& folder);
  void merge(Index slot, Index first, Index last, double* triangle, Folder& folder);
  void bisect(Index slot, Index first, Index last, int worker);
  void run_group(Index slot, Index group, int worker);

  SlidingFits& fits_;
  const Layout layout_;
  const Geometry& geometry_;
  const bool wide_;
  const Index group_;
  Buffer<double> triangles_;
  std::span<const Index> firsts_;
  Index end_ = 0, groups_ = 0;
};

}  // namespace rdmcore
