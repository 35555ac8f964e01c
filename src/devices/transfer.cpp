#include "devices/transfer.h"

#include <cerrno>
#include <optional>

#include "async/sync.h"

namespace nmraid {

Task<int> transfer(Runtime& runtime, std::shared_ptr<Device> device, IoKind kind, uint64_t offset,
                   Buffer buffer, Duration limit) {
  struct State {
    Signal finished;
    std::optional<int> error;
  };
  const auto state = std::make_shared<State>(State{Signal(runtime), {}});
  IoRequest request{kind, offset, {}};
  if (!buffer.empty()) request.buffers.push_back(buffer);
  device->submit(request, [state, device](int error) {
    state->error = error;
    state->finished.notify();
  });
  if (!state->error) co_await state->finished.wait_for(limit);
  co_return state->error.value_or(ETIMEDOUT);
}

}  // namespace nmraid
