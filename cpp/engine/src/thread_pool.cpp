#include "thread_pool.hpp"

#include <unistd.h>

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <memory>
#include <mutex>
#include <thread>
#include <vector>

namespace bobop {
namespace {

constexpr std::chrono::milliseconds patience{4};  // longer than the rest of a step takes

struct Pool {
  struct Helper {
    std::atomic<bool> has_work{false};
    std::thread thread;
  };

  ~Pool() {
    announce([&] { dismissed = true; });
    for (Helper& helper : all) helper.thread.join();
  }

  template <class Change>
  void announce(const Change& change) {
    const std::lock_guard<std::mutex> lock(mutex);
    change();
    changed.notify_all();
  }

  // Stays awake for a while, and gives way to any thread that wants the core.
  template <class Condition>
  void wait_until(const Condition& holds) {
    const auto deadline = std::chrono::steady_clock::now() + patience;
    while (!holds()) {
      if (std::chrono::steady_clock::now() > deadline) {
        std::unique_lock<std::mutex> lock(mutex);
        return changed.wait(lock, holds);
      }
      std::this_thread::yield();
    }
  }

  void attempt(int share) {
    try {
      (*work)(share);
    } catch (...) {
      failures[share] = std::current_exception();
    }
  }

  void serve(Helper& self, int share) {
    for (;;) {
      wait_until([&] { return self.has_work || dismissed; });
      if (dismissed) return;
      attempt(share);
      announce([&] { self.has_work = false; });
    }
  }

  // As many as the system allows.
  void hire(int count) {
    while (int(all.size()) < count) {
      Helper& helper = all.emplace_back();
      try {
        helper.thread = std::thread(&Pool::serve, this, std::ref(helper), int(all.size()));
      } catch (const std::exception&) {
        return all.pop_back();
      }
    }
  }

  const pid_t process = getpid();
  std::deque<Helper> all;
  std::mutex mutex;
  std::condition_variable changed;
  std::atomic<bool> dismissed{false};
  const std::function<void(int)>* work = nullptr;
  std::vector<std::exception_ptr> failures;
};

// The child of a fork() has none of the threads, so it can neither use nor join them.
struct ForgetAfterFork {
  void operator()(Pool* pool) const {
    if (pool->process == getpid()) delete pool;
  }
};

}  // namespace

void in_parallel(int threads, const std::function<void(int)>& work) {
  if (threads <= 1) return work(0);
  thread_local std::unique_ptr<Pool, ForgetAfterFork> pool;
  if (!pool || pool->process != getpid()) pool.reset(new Pool);
  Pool& helpers = *pool;
  helpers.hire(threads - 1);
  const int helping = std::min(threads - 1, int(helpers.all.size()));
  helpers.work = &work;
  helpers.failures.assign(threads, nullptr);
  helpers.announce([&] {
    for (int k = 0; k < helping; ++k) helpers.all[k].has_work = true;
  });
  helpers.attempt(0);
  for (int share = helping + 1; share < threads; ++share) helpers.attempt(share);
  for (int k = 0; k < helping; ++k) helpers.wait_until([&] { return !helpers.all[k].has_work; });
  for (const std::exception_ptr& failure : helpers.failures) {
    if (failure) std::rethrow_exception(failure);
  }
}

}  // namespace bobop
