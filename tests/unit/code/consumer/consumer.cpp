// A program outside the project, which uses the installed library.

#include <nmraid/code.h>

#include <array>
#include <cstdint>

int main() {
  std::array<std::array<uint8_t, 4>, 4> strips = {{{1, 2, 3, 4}, {5, 6, 7, 8}}};
  const std::array row = {strips[0].data(), strips[1].data(), strips[2].data(), strips[3].data()};

  const auto code = nmraid::Code::get({nmraid::CodeKind::rs, 2, 2});
  code->encode(row, 4);
  const auto whole = strips;

  strips[0] = strips[1] = {};
  const nmraid::ElementSet known = {false, false, true, true};
  const nmraid::ElementSet wanted = {true, true, false, false};
  code->plan(known, wanted)->run(row, 4);
  return strips == whole ? 0 : 1;
}
