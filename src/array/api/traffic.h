#pragma once

#include <array>
#include <cstdint>

namespace nmraid {

// The upper ends of the latency histogram's buckets, in seconds.
inline constexpr auto kLatencyBounds = std::to_array<double>(
    {0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10});

// The requests of one kind that have ended.
struct Traffic {
  uint64_t requests = 0;
  uint64_t bytes = 0;
  double seconds = 0;
  // A request that took longer than the last bound is in no bucket.
  std::array<uint64_t, kLatencyBounds.size()> by_latency{};

  void count_request(double latency) {
    ++requests;
    seconds += latency;
    // From the front, since the requests that come by the million are in the first bucket.
    size_t bucket = 0;
    while (bucket < by_latency.size() && latency > kLatencyBounds[bucket]) ++bucket;
    if (bucket < by_latency.size()) ++by_latency[bucket];
  }
};

// Of all clients together, since the start. Zeroing and trimming count as writes of no bytes.
struct VolumeTraffic {
  Traffic reads, writes, flushes;
  uint64_t errors = 0;
};

}  // namespace nmraid
