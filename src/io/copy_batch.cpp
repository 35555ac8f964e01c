#include "io/copy_batch.h"

#include <memory>
#include <utility>

namespace nmraid {

void CopyBatch::add(size_t bytes, Job job) {
  jobs_.push_back(std::move(job));
  bytes_ += bytes;
  if (bytes_ < kBytesWorthAThread) {
    if (!std::exchange(posted_, true)) runtime_->post([this] { run_here(); });
    return;
  }
  const auto jobs = std::make_shared<std::vector<Job>>(take());
  runtime_->offload(
      [jobs] {
        for (const Job& each : *jobs) each.work();
      },
      [jobs] {
        for (const Job& each : *jobs) each.done();
      });
}

std::vector<Job> CopyBatch::take() {
  bytes_ = 0;
  return std::exchange(jobs_, {});
}

void CopyBatch::run_here() {
  posted_ = false;
  for (const Job& job : take()) {
    job.work();
    job.done();
  }
}

}  // namespace nmraid
