#include "tools/cli/rescue_map.h"

#include <algorithm>
#include <cerrno>

#include "base/text.h"
#include "os/files.h"

namespace nmraid {
namespace {

// Where ddrescue ends a map while it does not know the disk's size.
constexpr uint64_t kEndless = uint64_t{1} << 62;

std::vector<std::string> words_of(std::string line) {
  line = line.substr(0, line.find('#'));
  std::ranges::replace_if(line, [](char letter) { return letter == '\t' || letter == '\r'; }, ' ');
  std::vector<std::string> words = split(line, ' ');
  std::erase(words, "");
  return words;
}

// As in C: hexadecimal after 0x, and octal after 0.
std::optional<uint64_t> parse_c_number(std::string_view word) {
  int base = word.starts_with('0') ? 8 : 10;
  if (word.starts_with("0x") || word.starts_with("0X")) {
    word.remove_prefix(2);
    base = 16;
  }
  const auto number = parse_number<int64_t>(word, base);
  if (!number || *number < 0) return {};
  return *number;
}

bool is_one_of(const std::string& word, std::string_view letters) {
  return word.size() == 1 && letters.find(word[0]) != std::string_view::npos;
}

class RescuedDevice final : public Device {
 public:
  RescuedDevice(std::shared_ptr<Device> image, RescueMap map)
      : image_(std::move(image)), map_(std::move(map)) {}

  uint64_t size() const override { return std::max(image_->size(), map_.size); }
  uint32_t sector_size() const override { return image_->sector_size(); }
  bool remote() const override { return false; }
  void close() override { image_->close(); }

  void submit(const IoRequest& request, Completion done) override {
    if (request.kind == IoKind::read &&
        !map_.covers({request.offset, total_size(request.buffers)})) {
      done(EIO);
    } else {
      image_->submit(request, std::move(done));
    }
  }

 private:
  std::shared_ptr<Device> image_;
  RescueMap map_;
};

}  // namespace

bool RescueMap::covers(ByteRange range) const {
  const auto next = std::ranges::upper_bound(rescued, range.offset, {}, &ByteRange::offset);
  return next != rescued.begin() && std::prev(next)->end() >= range.end();
}

Result<RescueMap> parse_rescue_map(std::string_view text) {
  if (text.starts_with("\xef\xbb\xbf")) text.remove_prefix(3);
  RescueMap map;
  uint64_t end = 0;
  size_t number = 0;
  bool first = true;
  for (const std::string& line : split(text, '\n')) {
    ++number;
    const std::vector<std::string> words = words_of(line);
    if (words.empty()) continue;
    const auto offset = parse_c_number(words[0]);
    // The first line says where ddrescue was, in which phase, and in newer releases in which pass.
    if (std::exchange(first, false) && offset && words.size() >= 2 &&
        is_one_of(words[1], "?*/-FG+")) {
      continue;
    }
    const auto length = words.size() == 3 ? parse_c_number(words[1]) : std::nullopt;
    if (!offset || !length || !is_one_of(words[2], "?*/-+")) {
      return fail(Errc::invalid, "line {}: expected a position, a size and one of ? * / - +",
                  number);
    }
    if (*offset < end) return fail(Errc::invalid, "line {}: it overlaps the line before", number);
    end = *offset + *length;
    if (end < kEndless) map.size = end;
    if (words[2] != "+") continue;
    if (map.rescued.empty() || map.rescued.back().end() != *offset)
      map.rescued.push_back({*offset, 0});
    map.rescued.back().length += *length;
  }
  if (end == 0) return fail(Errc::invalid, "it lists no blocks; is it a ddrescue map file?");
  return map;
}

std::string format_rescue_map(uint64_t size, const std::vector<ByteRange>& lost) {
  std::string text =
      "# Mapfile. Created by nmraid extract\n# current_pos  current_status  current_pass\n"
      "0x00000000     +               1\n#      pos        size  status\n";
  uint64_t offset = 0;
  const auto add_up_to = [&](uint64_t end, char status) {
    if (end <= offset) return;
    text += fmt::format("0x{:08X}  0x{:08X}  {}\n", offset, end - offset, status);
    offset = end;
  };
  for (const ByteRange& range : lost) {
    add_up_to(range.offset, '+');
    add_up_to(range.end(), '-');
  }
  add_up_to(size, '+');
  return text;
}

std::shared_ptr<Device> rescued_device(std::shared_ptr<Device> image, RescueMap map) {
  return std::make_shared<RescuedDevice>(std::move(image), std::move(map));
}

}  // namespace nmraid
