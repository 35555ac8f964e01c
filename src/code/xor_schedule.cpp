#include "code/xor_schedule.h"

#include <algorithm>
#include <cstdint>
#include <optional>
#include <utility>

#include "code/kernels.h"

namespace nmraid {
namespace {

// Long elements are worked through in slices, which bounds the scratch memory.
constexpr size_t kSlice = 4096;

struct alignas(64) ScratchSlot {
  uint8_t bytes[kSlice];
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
    most_sources_ = std::max(most_sources_, steps_[i].sources.size());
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

void XorSchedule::run(Row row, size_t length) const {
  thread_local std::vector<ScratchSlot> thread_scratch;
  thread_local std::vector<const uint8_t*> thread_sources;
  if (thread_scratch.size() < scratch_slots_) thread_scratch.resize(scratch_slots_);
  if (thread_sources.size() < most_sources_) thread_sources.resize(most_sources_);
  ScratchSlot* const scratch = thread_scratch.data();
  const uint8_t** const sources = thread_sources.data();

  for (size_t at = 0; at < length; at += kSlice) {
    const auto address = [&](unsigned value) {
      return value < elements_ ? row[value] + at : scratch[value - elements_].bytes;
    };
    for (const XorStep& step : steps_) {
      std::ranges::transform(step.sources, sources, address);
      xor_sources(address(step.target), {sources, step.sources.size()},
                  std::min(kSlice, length - at));
    }
  }
}

}  // namespace nmraid
