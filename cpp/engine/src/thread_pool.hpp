// Threads that stay at hand between short pieces of work. A fit's step makes several passes of a
// fraction of a millisecond, and starting or waking a thread for each would take as long.
#pragma once

#include <functional>

namespace bobop {

// Runs work(0) ... work(threads - 1) at once, and rethrows the first failure. Each calling thread
// has a pool of its own, and the child of a fork() starts a new one. `work` must not call this.
void in_parallel(int threads, const std::function<void(int)>& work);

}  // namespace bobop
