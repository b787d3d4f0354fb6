// Takes the place of cuda/launch.cuh: kernels run on the host, with every access checked.
#pragma once

#include <cmath>

#include "double.hpp"
#include "view.hpp"

namespace rdmcore::cuda {

template <class T>
T& at(View<T> view, Index i) {
  const auto address = reinterpret_cast<std::uintptr_t>(view.data);
  if (i < 0 || i >= view.size) [[unlikely]]
    stand_in::violate("a kernel went out of bounds");
  // A host pointer would gain the bit, and crash.
  return reinterpret_cast<T*>(address ^ stand_in::kDeviceBit)[i];
}

struct Warp {
  template <class Term, class Finish>
  void sum(Index length, Term term, Finish finish) const {
    Quad total{};
    for (Index i = 0; i < length; ++i) {
      const Quad next = term(i);
      for (int c = 0; c < kColumns; ++c) total.column[c] += next.column[c];
    }
    stand_in::kernel_flops += 2 * kColumns * length;
    finish(total);
  }
};

// A device promises no order, so a test asks for the same bits from both.
inline bool goes_forwards = false;

struct Crew {
  template <class Body>
  void for_each(Index count, Body body) const {
    for (Index i = 0; i < count; ++i) body(goes_forwards ? i : count - 1 - i);
    stand_in::kernel_flops += count;
  }

  template <class Body>
  void for_each_warp(Index count, Body body) const {
    for_each(count, [&](Index i) { body(i, Warp{}); });
  }
};

template <class Body>
void for_each(cudaStream_t stream, Index count, Body body) {
  const auto kernel = [=] {
    goes_forwards = stand_in::fault("forwards");
    Crew{}.for_each(count, body);
  };
  if (count > 0) check(stand_in::launch(stream, kernel), "a launch");
}

template <class Body>
void for_each_warp(cudaStream_t stream, Index count, Body body) {
  for_each(stream, count, [=](Index i) { body(i, Warp{}); });
}

template <class Body>
void for_each_crew(cudaStream_t stream, Index count, Body body) {
  for_each(stream, count, [=](Index i) { body(i, Crew{}); });
}

}  // namespace rdmcore::cuda
