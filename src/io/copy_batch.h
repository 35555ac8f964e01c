#pragma once

#include <vector>

#include "io/runtime.h"
#include "io/worker_pool.h"

namespace nmraid {

// Gathers copies that are too small to be worth a worker thread each. Enough of them go to one
// together, and the rest run on the loop's thread, before it next sleeps.
class CopyBatch {
 public:
  static constexpr size_t kBytesWorthAThread = size_t{128} << 10;

  explicit CopyBatch(Runtime& runtime) : runtime_(&runtime) {}

  // As Runtime::offload(), for work that copies `bytes`.
  void add(size_t bytes, Job job);

 private:
  std::vector<Job> take();
  void run_here();

  Runtime* runtime_;
  std::vector<Job> jobs_;
  size_t bytes_ = 0;
  bool posted_ = false;
};

}  // namespace nmraid
