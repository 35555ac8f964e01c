#pragma once

#include <memory>
#include <optional>

#include "backup/stream/pipe.h"
#include "backup/stream/stream.h"

namespace nmraid::backup {

enum class Format : uint8_t { native, rbd };

// Reads a stream that nobody vouches for, one batch at a time.
class StreamReader {
 public:
  virtual ~StreamReader() = default;

  virtual Format format() const = 0;
  // That of an rbd stream has no uuids, and perhaps no name.
  virtual const Header& header() const = 0;
  // Each has passed check_extents(). Nothing once the whole stream has proved sound.
  virtual Result<std::optional<Batch>> next() = 0;
};

// Tells the format from the first bytes. `input` must outlive the reader.
Result<std::unique_ptr<StreamReader>> open_stream(Input& input);

// Reads on to the end. Returns the bytes of data that were left.
Result<uint64_t> check_stream(StreamReader& reader);

}  // namespace nmraid::backup
