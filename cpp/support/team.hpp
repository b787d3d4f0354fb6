// The threads of one run. They live no longer than the run, so a forked process inherits none.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "support/buffer.hpp"
#include "support/tuning.hpp"

namespace rdmcore {

// Receives the steps finished so far, on the thread that started the run. It throws to cancel.
using Monitor = std::function<void(Index)>;

// A counter on a cache line of its own, on which tasks wait for their turn.
struct alignas(64) Turn {
  std::atomic<Index> next{0};
  void pass_to(Index value) { next.store(value, std::memory_order_release); }
};

class Team {
 public:
  using Task = std::function<void(Index task, int worker)>;

  Team(int threads, Monitor monitor);
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  ~Team();

  int size() const { return size_; }
  // The number of the calling thread.
  int worker() const;

  // Tasks start in ascending order, so one may wait for an earlier one. Rethrows the first error.
  // A task may call this too. Threads that are idle, or in `await`, then share those inner tasks,
  // which must therefore not use the same per-worker storage as the outer ones.
  void for_each(Index count, const Task& task);
  // Calls work(i, worker) for each i, in runs that are long enough to be worth handing over.
  template <class Work>
  void for_each_run(Index count, Index entries_each, Work work) {
    const Index run = 1 + tuning::kEntriesPerTask / std::max<Index>(entries_each, 1);
    for_each((count + run - 1) / run, [&](Index task, int worker) {
      for (Index i = task * run; i < std::min((task + 1) * run, count); ++i) work(i, worker);
    });
  }
  void await(const Turn& turn, Index value);

  // A worker's own storage, with any content, for work that starts no tasks while it uses it.
  double* scratch(int worker, Index size) {
    if (scratch_[worker].size() < size) scratch_[worker] = Buffer<double>(size);
    return scratch_[worker].data();
  }

  // Long work calls this often. It throws once the run is cancelled or has failed elsewhere.
  void check();
  void count_steps(Index steps) { finished_.fetch_add(steps, std::memory_order_relaxed); }

 private:
  struct Cancelled {};
  struct Job {
    const Task& task;
    const Index count;
    const int depth;  // 1 for outer tasks, 2 for inner ones.
    std::atomic<Index> next{0};
    std::atomic<int> helpers{0};
  };

  void serve(int worker);
  bool help(int least_depth);
  void work(Job& job, Index most_tasks);
  void record_failure();
  void dismiss();

  const int size_;
  std::vector<Buffer<double>> scratch_;
  Monitor monitor_;
  const std::thread::id owner_ = std::this_thread::get_id();
  std::chrono::steady_clock::time_point last_report_ = std::chrono::steady_clock::now();

  std::mutex mutex_;
  std::condition_variable posted_;
  std::vector<Job*> jobs_;
  std::exception_ptr failure_;

  alignas(64) std::atomic<Index> generation_{0};  // Counts the jobs posted.
  std::atomic<int> inner_jobs_{0};
  std::atomic<bool> failed_{false}, closing_{false};
  alignas(64) std::atomic<Index> finished_{0};
  std::vector<std::thread> helpers_;
};

}  // namespace rdmcore
