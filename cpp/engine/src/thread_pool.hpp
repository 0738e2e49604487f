// Threads that stay at hand between short pieces of work. A fit's step makes several passes of a
// fraction of a millisecond, and starting or waking a thread for each would take as long.
#pragma once

#include <functional>
#include <memory>

namespace bobop {

class ThreadPool {
 public:
  ThreadPool();
  ~ThreadPool();

  // Runs work(0) ... work(threads - 1) at once, and rethrows the first failure.
  void run(int threads, const std::function<void(int)>& work);

 private:
  struct Helpers;
  void forget_after_fork();

  std::unique_ptr<Helpers> helpers_;
};

}  // namespace bobop
