#include "code/kernels/xor_schedule.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <utility>

namespace nmraid {
namespace {

// Elements are worked through in slices: short ones when that is what keeps the intermediate values
// in the first-level cache. Below 1 KiB, changing from buffer to buffer costs more than it saves.
constexpr size_t kLongSlice = 4096;
constexpr size_t kShortSlice = 1024;
constexpr unsigned kMaxLongSlots = 4;

struct alignas(64) CacheLine {
  uint8_t bytes[64];
};

unsigned count_values(std::span<const XorStep> steps, unsigned elements) {
  for (const XorStep& step : steps) elements = std::max(elements, step.target + 1);
  return elements;
}

}  // namespace

XorSchedule::XorSchedule(std::vector<XorStep> steps, std::span<const unsigned> wanted,
                         unsigned elements)
    : steps_(std::move(steps)), elements_(elements) {
  ElementSet is_wanted(count_values(steps_, elements));
  for (unsigned element : wanted) is_wanted[element] = true;

  ElementSet needed = is_wanted;
  ElementSet computed(needed.size());
  ElementSet read(needed.size());
  for (size_t i = steps_.size(); i-- > 0;) {
    if (!needed[steps_[i].target]) continue;
    computed[steps_[i].target] = true;
    for (unsigned source : steps_[i].sources) needed[source] = read[source] = true;
  }
  std::erase_if(steps_, [&](const XorStep& step) { return !computed[step.target]; });

  for (unsigned element = 0; element < elements; ++element) {
    if (read[element] && !computed[element]) inputs_.push_back(element);
    if (is_wanted[element] && computed[element]) outputs_.push_back(element);
  }
  assign_scratch(is_wanted);
}

// A slot is used again after its value's last use, so that the scratch memory stays in cache.
void XorSchedule::assign_scratch(const ElementSet& is_output) {
  std::vector<size_t> last_use(is_output.size());
  for (size_t i = 0; i < steps_.size(); ++i) {
    for (unsigned source : steps_[i].sources) last_use[source] = i;
  }
  std::vector<std::optional<unsigned>> slots(is_output.size());
  std::vector<unsigned> free_slots;
  for (size_t i = 0; i < steps_.size(); ++i) {
    XorStep& step = steps_[i];
    for (unsigned& source : step.sources) {
      const std::optional<unsigned> slot = slots[source];
      if (!slot) continue;
      const bool released = std::ranges::find(free_slots, *slot) != free_slots.end();
      if (last_use[source] == i && !released) free_slots.push_back(*slot);
      source = elements_ + *slot;
    }
    if (is_output[step.target]) continue;
    if (free_slots.empty()) free_slots.push_back(scratch_slots_++);
    slots[step.target] = free_slots.back();
    step.target = elements_ + free_slots.back();
    free_slots.pop_back();
  }
}

size_t XorSchedule::xors() const {
  size_t count = 0;
  for (const XorStep& step : steps_) count += std::max<size_t>(step.sources.size(), 1) - 1;
  return count;
}

size_t XorSchedule::accesses() const {
  size_t count = 0;
  for (const XorStep& step : steps_) count += step.sources.size() + 1;
  return count;
}

size_t XorSchedule::memory() const {
  return steps_.size() * sizeof(XorStep) +
         (accesses() + inputs_.size() + outputs_.size()) * sizeof(unsigned);
}

void XorSchedule::run(Row row, size_t start, size_t length) const {
  if (start == length) return;
  const size_t slice = scratch_slots_ <= kMaxLongSlots ? kLongSlice : kShortSlice;
  const size_t lines = scratch_slots_ * slice / sizeof(CacheLine);
  const size_t values = size_t{elements_} + scratch_slots_;
  thread_local std::vector<CacheLine> thread_scratch;
  thread_local std::vector<uint8_t*> thread_buffers;
  if (thread_scratch.size() < lines) thread_scratch.resize(lines);
  if (thread_buffers.size() < values) thread_buffers.resize(values);
  auto* const scratch = reinterpret_cast<uint8_t*>(thread_scratch.data());
  uint8_t** const buffers = thread_buffers.data();

  for (unsigned slot = 0; slot < scratch_slots_; ++slot) {
    buffers[elements_ + slot] = scratch + slot * slice;
  }
  for (size_t at = start; at < length; at += slice) {
    for (unsigned element : inputs_) buffers[element] = row[element] + at;
    for (unsigned element : outputs_) buffers[element] = row[element] + at;
    xor_steps(steps_, buffers, std::min(slice, length - at));
  }
}

}  // namespace nmraid
