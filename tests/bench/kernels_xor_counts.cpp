// Prints the xor code's figures that are counted, and so the same on any machine.

#include <algorithm>
#include <cstdio>
#include <numeric>
#include <vector>

#include "code/codes/plans.h"
#include "code/codes/xor_array.h"

namespace nmraid {
namespace {

using List = std::vector<unsigned>;

// Every ascending choice of `count` numbers below `limit`.
std::vector<List> choices(unsigned count, unsigned limit) {
  std::vector<List> result;
  ElementSet chosen(limit);
  std::fill_n(chosen.begin(), count, true);
  do {
    result.push_back(list_elements(chosen));
  } while (std::prev_permutation(chosen.begin(), chosen.end()));
  return result;
}

List consecutive(unsigned first, unsigned count) {
  List numbers(count);
  std::iota(numbers.begin(), numbers.end(), first);
  return numbers;
}

ElementSet without_strips(const Code& code, const List& strips) {
  ElementSet known(code.elements(), true);
  for (unsigned strip : strips) {
    std::fill_n(known.begin() + strip * code.depth(), code.depth(), false);
  }
  return known;
}

// Means over every choice of M strips and one more element.
struct Outcome {
  // Of the lost data elements, in percent.
  double share_recovered;
  double elements_unsolved;
};

Outcome one_beyond_tolerance(const Shape& shape) {
  const auto code = Code::get(shape);
  ElementSet data(code->elements());
  std::fill_n(data.begin(), code->data_elements(), true);
  double recovered = 0;
  double unsolved = 0;
  unsigned cases = 0;
  for (const List& strips : choices(shape.parity, shape.width())) {
    ElementSet known = without_strips(*code, strips);
    for (unsigned bad : list_elements(known)) {
      known[bad] = false;
      const auto plan = code->plan(known, data);
      recovered += static_cast<double>(plan->outputs().size());
      unsolved += static_cast<double>(plan->unsolved().size());
      ++cases;
      known[bad] = true;
    }
  }
  return {100 * recovered / (recovered + unsolved), unsolved / cases};
}

void print_shares() {
  std::puts("A row with M strips gone and one more block bad: lost data blocks that come back\n");
  std::puts("| N | M | Share that xor recovers | Blocks that stay lost, xor | The same, rs |");
  std::puts("|--:|--:|--:|--:|--:|");
  for (unsigned data : {4, 7, 10}) {
    for (unsigned parity : {1, 2, 3}) {
      const Outcome ours = one_beyond_tolerance({CodeKind::xor_array, data, parity});
      const Outcome rs = one_beyond_tolerance({CodeKind::rs, data, parity});
      std::printf("| %u | %u | %.0f%% | %.1f | %.1f |\n", data, parity, ours.share_recovered,
                  ours.elements_unsolved, rs.elements_unsolved);
    }
  }
}

void print_feng() {
  std::puts("\nXORs for a row with three parities; decoding is the mean over three data strips\n");
  std::puts("| N = p | Encode | Feng | Decode | Feng |\n|--:|--:|--:|--:|--:|");
  for (unsigned p : {5, 7, 11, 17, 31}) {
    const XorArray array({CodeKind::xor_array, p, 3});
    const List all = consecutive(0, array.elements());
    const auto xors = [&](const List& lost) {
      return XorSchedule(array.solve_strips(lost), all, array.elements()).xors();
    };
    const std::vector<List> losses = choices(3, p);
    double total = 0;
    for (const List& lost : losses) total += static_cast<double>(xors(lost));
    std::printf("| %u | %zu | %u | %.0f | %u |\n", p, xors(consecutive(p, 3)), 3 * (p - 1) * p,
                total / static_cast<double>(losses.size()), 3 * (p - 1) * p + 9 * p);
  }
}

void print_hafner_row(unsigned data) {
  const Shape shape{CodeKind::xor_array, data, 2};
  const XorArray array(shape);
  const unsigned half = array.depth() / 2;
  double direct = 0;
  double recursive = 0;
  double hybrid = 0;
  unsigned reads = 0;
  for (const List& strips : choices(2, shape.width())) {
    PseudoInverse inverse = PseudoInverse::from_checks(array.checks());
    for (unsigned e : list_elements(without_strips(*Code::get(shape), strips), false))
      inverse.lose(e);
    inverse.shorten();
    for (unsigned strip : strips) {
      for (unsigned first = 0; strip < data && first <= half; ++first, ++reads) {
        const List wanted = consecutive(strip * array.depth() + first, half);
        const auto cost = [&](Reconstruction how) {
          const XorSchedule schedule(to_steps(inverse.reconstruct(wanted, how)), wanted,
                                     array.elements());
          return static_cast<double>(schedule.accesses());
        };
        direct += cost(Reconstruction::direct);
        recursive += cost(Reconstruction::recursive);
        hybrid += cost(Reconstruction::hybrid);
      }
    }
  }
  std::printf("| %u | %.0f | %.2f | %.2f |\n", shape.width(), direct / reads, recursive / direct,
              hybrid / direct);
}

void print_hafner() {
  std::puts("\nXOR inputs and outputs to read half a lost strip, with M = 2 and two strips lost\n");
  std::puts("| Strips | Direct | Recursive ÷ direct | Hybrid ÷ direct |\n|--:|--:|--:|--:|");
  for (unsigned data : {3, 5, 7, 11, 14}) print_hafner_row(data);
}

}  // namespace
}  // namespace nmraid

int main() {
  nmraid::print_shares();
  nmraid::print_feng();
  nmraid::print_hafner();
}
