// A driven segment. Its windows go in whitened groups wherever those pass their tests, and are
// factored on their own elsewhere.
#include <algorithm>
#include <optional>

#include "pseudoinverse.hpp"
#include "segments.hpp"
#include "tuning.hpp"
#include "whitened.hpp"

namespace rdmcore::cuda {
namespace {

class SlidingRun {
 public:
  SlidingRun(const Segment& segment, const BlockSource& source, const Kernels& kernels, Team& team)
      : queue_(team),
        record_(queue_, segment, source.anchors != nullptr),
        shape_(record_.shape),
        windows_(segment.windows()),
        round_(std::min(shape_.stride, windows_)) {
    const Index own = std::clamp<Index>(
        tuning::kBatchBytes / Pseudoinverses::bytes_per_window(shape_), 1, tuning::kMostOwnFactors);
    most_own_ = std::min(own, windows_);
    allocate_up_to(std::min(std::max(shape_.span(), own), windows_), [&](Index reach) {
      blocks_.emplace(queue_, record_, source, reach, kernels);
      // There must always be room to go on with one window at a time.
      const bool has_room = Pseudoinverses::bytes_per_window(shape_) < usable_bytes();
      if (can_whiten() && has_room && allocate_whitened()) return;
      if (can_whiten() && reach > 1) throw OutOfMemory("a group needs more");
      allocate_own(1);
    });
  }

  void run() {
    while (next_ < windows_) {
      if (!whitened_ && can_whiten() && !allocate_whitened()) {
        own_.reset();  // Where memory is so short, the two take turns.
        allocate_whitened();
      }
      if (whitened_) run_whitened();
      if (next_ < windows_) run_own();
    }
    blocks_->finish();
    record_.finish();
  }

 private:
  bool can_whiten() const {
    return shape_.rows() >= shape_.unknowns && std::min(shape_.span(), blocks_->reach()) >= round_;
  }

  // Halves the batch until it is one round of the lanes, and then the group.
  bool allocate_whitened() {
    const Index longest = std::min(shape_.span(), blocks_->reach());
    const Index fitting = tuning::kBatchBytes / WhitenedWindows::bytes_per_batched_window(shape_);
    Index batch = std::clamp(fitting, round_, longest);
    for (largest_group_ = longest;;) {
      try {
        whitened_.emplace(queue_, record_, blocks_->ring(), largest_group_, batch);
        group_ = next_ == 0 ? largest_group_ : round_;
        return true;
      } catch (const OutOfMemory&) {
        if (largest_group_ == round_) return false;
        Index& size = batch > round_ ? batch : largest_group_;
        size = std::max(round_, size / 2);
      }
    }
  }

  // Goes on until a window needs its own factor.
  void run_whitened() {
    while (next_ < windows_) {
      const Index count = std::min(group_, windows_ - next_);
      blocks_->prepare(next_ + count);
      const auto [accepted, may_truncate] = whitened_->advance(next_, count);
      next_ += accepted;
      if (accepted == count) {
        group_ = std::min(largest_group_, 2 * group_);
        if (count > round_) stretch_ = 1;
        continue;
      }
      group_ = accepted == 0 ? round_ : std::max({round_, accepted, count / 2});
      if (may_truncate || (accepted < round_ && count <= round_)) break;
    }
    whitened_->start_afresh();
  }

  // Goes on until whitening may succeed. The batches double for as long as it does not.
  void run_own() {
    Spectrum last{};
    anchored_at_ = next_;
    do {
      stretch_ = std::min(std::max(2 * stretch_, round_), most_own_);
      const Index wanted = std::min({stretch_, windows_ - next_, blocks_->reach()});
      allocate_own(wanted);
      const Index count = std::min(wanted, own_->capacity());
      blocks_->prepare(next_ + count);
      own_->invert(blocks_->ring(), next_, count, shape_.stride);
      for (Index i = 0; i < count;) i += advance(i, count - i);
      for (Index i = 0; i < count; ++i) record_.report(next_ + i, last = own_->spectrum(i));
      next_ += count;
    } while (next_ < windows_ &&
             !(last.rank == shape_.unknowns && cuts_nothing(last.condition, record_.r_tol)));
  }

  void allocate_own(Index wanted) {
    if (own_ && own_->capacity() >= wanted) return;
    const auto allocate = [&](Index size) {
      own_.emplace(queue_, record_, size, std::min(size, shape_.chains()));
    };
    // It grows fourfold, as most stretches are short and an allocation is slow.
    wanted = std::min(4 * wanted, most_own_);
    try {
      allocate_up_to(wanted, allocate);
    } catch (const OutOfMemory&) {
      if (!whitened_) throw;
      whitened_.reset();
      allocate_up_to(wanted, allocate);
    }
    anchored_at_ = next_;
    if (own_->capacity() < wanted) most_own_ = own_->capacity();
  }

  // Takes up to `most` windows, of different chains, and returns their number.
  Index advance(Index index, Index most) {
    const Index first = next_ + index, chain = first % shape_.chains();
    const Index count = std::min(most, shape_.chains() - chain);
    const Pseudoinverses::Windows windows{first, count, index, false};
    const Reals anchors = own_->anchors().from(chain * shape_.vector());
    if (first >= anchored_at_ + shape_.span()) anchored_at_ = first;
    if (first < anchored_at_ + shape_.chains()) {
      own_->fit_values(windows);
      copy(queue_, {own_->solutions(), 0}, {anchors, 0}, count * shape_.vector(), 1);
    }
    own_->fit(windows, 2, [&](Reals out) {
      gather_deviations(queue_, shape_, blocks_->ring(), record_.values, first, count, anchors,
                        out);
    });
    own_->complete(windows, anchors);
    apply_blocks(queue_, blocks_->ring(), first + shape_.span(), count,
                 {own_->solutions(), shape_.vector()}, record_.predictions(first));
    record_.keep(first, count, own_->solutions());
    return count;
  }

  Queue queue_;
  Record record_;
  const Shape shape_;
  const Index windows_, round_;  // A round is one window of each lane.
  Index next_ = 0, group_ = 0, largest_group_ = 0, stretch_ = 1, most_own_;
  Index anchored_at_ = 0;  // The windows from this one on renew their chains' anchors.
  std::optional<Blocks> blocks_;
  std::optional<WhitenedWindows> whitened_;
  std::optional<Pseudoinverses> own_;
};

}  // namespace

void run_sliding(const Segment& segment, const BlockSource& source, const Kernels& kernels,
                 Team& team) {
  SlidingRun(segment, source, kernels, team).run();
}

}  // namespace rdmcore::cuda
