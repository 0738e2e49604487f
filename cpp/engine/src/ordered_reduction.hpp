#pragma once

#include <algorithm>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <vector>

namespace bobop {

// Lets chunks add their results in their own order, whichever finishes first. Each thread has two
// buffers: when early, it leaves one for another thread to add, and goes on in the second. They are
// its own so that they stay in its core's cache.
class OrderedReduction {
 public:
  explicit OrderedReduction(int threads) : turn_in_(2 * threads, free) {}

  // -1 if a thread has failed.
  int wait_for_buffer(int thread) {
    std::unique_lock<std::mutex> lock(mutex_);
    const int* own = &turn_in_[2 * thread];
    changed_.wait(lock, [&] { return own[0] == free || own[1] == free || failure_; });
    return failure_ ? -1 : 2 * thread + (own[0] != free);
  }

  template <class Add>
  void finish(int buffer, int turn, const Add& add) {
    std::unique_lock<std::mutex> lock(mutex_);
    turn_in_[buffer] = turn;
    if (turn != current_) return;
    for (auto due = turn_in_.begin() + buffer; due != turn_in_.end();
         due = std::find(turn_in_.begin(), turn_in_.end(), ++current_)) {
      lock.unlock();
      add(due - turn_in_.begin());
      lock.lock();
      *due = free;
      changed_.notify_all();
    }
  }

  void fail(std::exception_ptr failure) {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (!failure_) failure_ = std::move(failure);
    changed_.notify_all();
  }

  void rethrow_failure() const {
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  static constexpr int free = -1;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<int> turn_in_;  // each buffer, while it waits to be added
  int current_ = 0;
  std::exception_ptr failure_;
};

}  // namespace bobop
