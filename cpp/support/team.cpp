#include "support/team.hpp"

#include <algorithm>
#include <system_error>
#include <utility>

namespace rdmcore {
namespace {

// The calling thread's number in its team, and how many shared tasks it is inside.
thread_local int this_worker = 0, this_depth = 0;
constexpr int kInner = 2;

// Most waits end within microseconds, but a long one must not hold a core that others need.
void back_off(int& attempt) {
  if (attempt < tuning::kYieldsBeforeSleep) {
    ++attempt;
    std::this_thread::yield();
  } else {
    std::this_thread::sleep_for(std::chrono::microseconds(50));
  }
}

// A thread's record of its exceptions is allocated on first use, and the process aborts if that
// fails. So the first use must not be the throwing of bad_alloc.
void prepare_to_throw() { static_cast<void>(std::current_exception()); }

}  // namespace

Team::Team(int threads, Monitor monitor)
    : size_(threads), scratch_(threads), monitor_(std::move(monitor)) {
  prepare_to_throw();
  jobs_.reserve(threads + 1);
  try {
    for (int worker = 1; worker < threads; ++worker) {
      helpers_.emplace_back([this, worker] { serve(worker); });
    }
  } catch (const std::system_error&) {
    // No room for another stack: those that did start do all the work, to the same result.
  } catch (...) {
    dismiss();
    throw;
  }
}

Team::~Team() { dismiss(); }

int Team::worker() const { return size_ == 1 ? 0 : this_worker; }

void Team::dismiss() {
  {
    const std::lock_guard lock(mutex_);
    closing_ = true;
    ++generation_;
  }
  posted_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void Team::serve(int worker) {
  this_worker = worker;
  prepare_to_throw();
  for (Index seen = generation_; !closing_; seen = generation_) {
    if (help(1)) continue;
    for (int attempt = 0; attempt < tuning::kYieldsBeforeSleep && generation_ == seen; ++attempt) {
      std::this_thread::yield();
    }
    if (generation_ != seen) continue;
    std::unique_lock lock(mutex_);
    posted_.wait(lock, [&] { return generation_ != seen; });
  }
}

// Returns whether there was anything to do. A thread that waits takes one task and looks again.
bool Team::help(int least_depth) {
  if (failed_ || (least_depth == kInner && inner_jobs_ == 0)) return false;
  std::unique_lock lock(mutex_);
  const auto found = std::ranges::find_if(
      jobs_, [&](const Job* job) { return job->depth >= least_depth && job->next < job->count; });
  if (found == jobs_.end()) return false;
  Job& job = **found;
  ++job.helpers;
  lock.unlock();
  work(job, this_depth > 0 ? 1 : job.count);
  --job.helpers;
  return true;
}

void Team::work(Job& job, Index most_tasks) {
  const int outer_depth = std::exchange(this_depth, job.depth);
  try {
    for (Index index; most_tasks-- > 0 && (index = job.next++) < job.count;) {
      check();
      job.task(index, this_worker);
    }
  } catch (...) {
    record_failure();
  }
  this_depth = outer_depth;
}

void Team::record_failure() {
  const std::lock_guard lock(mutex_);
  if (!failure_) failure_ = std::current_exception();
  failed_ = true;
}

void Team::for_each(Index count, const Task& task) {
  if (size_ == 1 || count <= 1 || this_depth == kInner) {
    for (Index index = 0; index < count; ++index) {
      check();
      task(index, worker());
    }
    return;
  }
  Job job{task, count, this_depth + 1};
  const bool inner = job.depth == kInner;
  {
    const std::lock_guard lock(mutex_);
    jobs_.push_back(&job);
    inner_jobs_ += inner;
    ++generation_;
  }
  posted_.notify_all();
  work(job, count);
  {
    const std::lock_guard lock(mutex_);
    std::erase(jobs_, &job);
    inner_jobs_ -= inner;
  }
  for (int attempt = 0; job.helpers > 0;) {
    try {
      if (!failed_) check();
    } catch (...) {
      record_failure();
    }
    if (!inner && help(kInner)) {
      attempt = 0;
    } else {
      back_off(attempt);
    }
  }
  if (!failed_) return;
  if (inner) throw Cancelled();
  std::rethrow_exception(failure_);
}

void Team::await(const Turn& turn, Index value) {
  for (int attempt = 0; turn.next.load(std::memory_order_acquire) < value;) {
    check();
    if (this_depth < kInner && help(kInner)) {
      attempt = 0;
    } else {
      back_off(attempt);
    }
  }
}

void Team::check() {
  if (failed_.load(std::memory_order_relaxed)) throw Cancelled();
  if (!monitor_ || std::this_thread::get_id() != owner_) return;
  const auto now = std::chrono::steady_clock::now();
  if (now - last_report_ < tuning::kReportInterval) return;
  last_report_ = now;
  // The monitor may run Python that starts a run of its own on this thread.
  const int depth = std::exchange(this_depth, 0);
  monitor_(finished_.load(std::memory_order_relaxed));
  this_depth = depth;
}

}  // namespace rdmcore
