// Times encode, patch and decode for every code, in turns with ISA-L and Jerasure.

#include <isa-l/erasure_code.h>
#include <jerasure.h>

#include <algorithm>
#include <charconv>
#include <chrono>
#include <cstdio>
#include <ctime>
#include <functional>
#include <list>
#include <numeric>
#include <random>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "code/kernels/kernels.h"
#include "nmraid/code.h"

namespace nmraid {
namespace {

using Pointers = std::vector<uint8_t*>;
using Work = std::function<void()>;

constexpr unsigned kPlaces = 7;
constexpr unsigned kTurns = 7;
constexpr auto kTurnLength = std::chrono::milliseconds(1);
// Not 0, which the xor and cauchy codes patch more cheaply than any other.
constexpr unsigned kPatchedStrip = 1;

// Random elements of one length, back to back as the blocks of a volume are.
class Elements {
 public:
  Elements(unsigned count, size_t length) : lines_(count * (length / sizeof(Line))) {
    std::mt19937_64 random(count);
    for (Line& line : lines_) std::ranges::generate(line.words, std::ref(random));
    for (size_t i = 0; i < count; ++i) {
      row.push_back(reinterpret_cast<uint8_t*>(&lines_[i * (length / sizeof(Line))]));
    }
  }

  Pointers row;

 private:
  struct alignas(64) Line {
    uint64_t words[8];
  };
  std::vector<Line> lines_;
};

enum class Operation { encode, patch, decode };

using Strips = std::vector<unsigned>;

// With no strips lost, the plan encodes.
std::shared_ptr<const Plan> plan_for(const Code& code, const Strips& lost) {
  ElementSet known(code.elements());
  ElementSet wanted(code.elements());
  for (unsigned e = 0; e < code.elements(); ++e) {
    const bool stored = e < code.stored_elements();
    const bool data = e - code.first_data_element() < code.data_elements();
    const bool survives = stored && std::ranges::count(lost, e / code.depth()) == 0;
    known[e] = lost.empty() ? data || e < code.shape().slack : survives;
    wanted[e] = lost.empty() ? stored : data;
  }
  return code.plan(known, wanted);
}

// The matrix that a plan applies, found by running it on unit vectors.
Matrix matrix_of(const Plan& plan, unsigned elements) {
  const auto inputs = static_cast<unsigned>(plan.inputs().size());
  Matrix units(elements, inputs);
  Pointers row(elements);
  for (unsigned e = 0; e < elements; ++e) row[e] = units.row(e).data();
  for (unsigned i = 0; i < inputs; ++i) units(plan.inputs()[i], i) = 1;
  plan.run(row, inputs);
  return units.select_rows(plan.outputs());
}

MultiplyKernel fastest_without_gfni() {
  std::vector<MultiplyKernel> kernels = usable_multiply_kernels();
  std::erase(kernels, MultiplyKernel::gfni);
  return kernels.back();
}

// A matrix product in other implementations: nmraid without GFNI, ISA-L and Jerasure.
class Peers {
 public:
  // One buffer for each column of the matrix, and one for each row.
  Peers(Matrix matrix, Pointers inputs, Pointers outputs, size_t length)
      : matrix_(std::move(matrix)),
        rows_(static_cast<int>(matrix_.rows())),
        columns_(static_cast<int>(matrix_.columns())),
        length_(static_cast<int>(length)),
        inputs_(std::move(inputs)),
        outputs_(std::move(outputs)),
        portable_(matrix_, fastest_without_gfni()),
        tables_(32 * rows_ * columns_),
        factors_(matrix_.row(0).data(), matrix_.row(0).data() + rows_ * columns_) {
    ec_init_tables(columns_, rows_, matrix_.row(0).data(), tables_.data());
  }

  std::vector<Work> multiply() {
    uint8_t** const in = inputs_.data();
    uint8_t** const out = outputs_.data();
    return agreeing({
        [=, this] { portable_.apply(in, out, length_); },
        [=, this] { ec_encode_data(length_, columns_, rows_, tables_.data(), in, out); },
        [=, this] {
          jerasure_matrix_encode(columns_, rows_, 8, factors_.data(), reinterpret_cast<char**>(in),
                                 reinterpret_cast<char**>(out), length_);
        },
    });
  }

  std::vector<Work> accumulate(int column) {
    uint8_t* const in = inputs_[column];
    uint8_t** const out = outputs_.data();
    return agreeing({
        [=, this] { portable_.add(column, in, out, length_); },
        [=, this] {
          ec_encode_data_update(length_, columns_, rows_, column, tables_.data(), in, out);
        },
        [=, this] {
          for (int r = 0; r < rows_; ++r) {
            galois_w08_region_multiply(reinterpret_cast<char*>(in), factors_[r * columns_ + column],
                                       length_, reinterpret_cast<char*>(out[r]), 1);
          }
        },
    });
  }

 private:
  std::vector<Work> agreeing(std::vector<Work> works) {
    std::vector<std::vector<uint8_t>> results;
    for (const Work& work : works) {
      for (uint8_t* output : outputs_) std::fill_n(output, length_, 0);
      work();
      auto& result = results.emplace_back();
      for (uint8_t* output : outputs_) result.insert(result.end(), output, output + length_);
      if (result != results.front()) throw std::runtime_error("the peers give different bytes");
    }
    return works;
  }

  Matrix matrix_;
  int rows_;
  int columns_;
  int length_;
  Pointers inputs_;
  Pointers outputs_;
  Multiplier portable_;
  std::vector<uint8_t> tables_;
  std::vector<int> factors_;
};

// Peers that do the code's work on the code's own buffers, since placement in the cache shifts the
// rates. For the xor code they do the work of rs, on whole strips.
Peers peers_for(const Code& code, const Strips& lost, Row row, size_t length) {
  Shape shape = code.shape();
  if (shape.kind == CodeKind::xor_array) shape.kind = CodeKind::rs;
  const auto model = Code::get(shape);
  const auto plan = plan_for(*model, lost);
  const auto buffers = [&](const Strips& strips) {
    Pointers pointers;
    for (unsigned strip : strips) pointers.push_back(row[strip * code.depth()]);
    return pointers;
  };
  return {matrix_of(*plan, model->elements()), buffers(plan->inputs()), buffers(plan->outputs()),
          length * code.depth()};
}

// Time on the processor, which leaves out the turns of other programs.
std::chrono::nanoseconds thread_time() {
  timespec now{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

// Runs the works in turns, so that a change in the machine's speed meets them all.
class Race {
 public:
  explicit Race(const std::vector<Work>& works) : rates_(works.size()) {
    for (unsigned turn = 0; turn < kTurns; ++turn) {
      for (size_t i = 0; i < works.size(); ++i) rates_[i].push_back(take_turn(works[i]));
    }
  }

  double calls_per_second(size_t work) const { return median(rates_[work]); }

  // How many times faster one work is than another.
  double ratio(size_t work, size_t other) const {
    std::vector<double> ratios(kTurns);
    std::ranges::transform(rates_[work], rates_[other], ratios.begin(), std::divides());
    return median(ratios);
  }

 private:
  static double take_turn(const Work& work) {
    const auto start = thread_time();
    std::chrono::duration<double> elapsed{};
    unsigned calls = 0;
    // Reading this clock is a system call, so the batches double.
    for (unsigned goal = 4; elapsed < kTurnLength; goal *= 2) {
      for (; calls < goal; ++calls) work();
      elapsed = thread_time() - start;
    }
    return calls / elapsed.count();
  }

  std::vector<std::vector<double>> rates_;
};

std::string name_of(Operation operation, const Strips& lost) {
  if (operation != Operation::decode) return operation == Operation::encode ? "encode" : "patch";
  std::string name = "decode";
  for (unsigned strip : lost) name += " " + std::to_string(strip);
  return name;
}

// The numbers in a row of the table.
struct Figures {
  double gigabytes_per_second;
  double to_isal;
  double to_jerasure;
  double portable_to_isal;
  double to_encoding;
};

// Only decoding has strips that are `lost`.
Figures measure_on(Row row, const Shape& shape, Operation operation, const Strips& lost,
                   size_t length) {
  const auto code = Code::get(shape);
  const auto plan = plan_for(*code, lost);
  const auto encoder = plan_for(*code, {});
  const unsigned depth = code->depth();

  const Work encode = [&] {
    code->systematic() ? code->encode(row, length) : encoder->run(row, length);
  };
  const Work decode = [&] { plan->run(row, length); };
  const Work patch = [&] {
    for (unsigned e = kPatchedStrip * depth; e < (kPatchedStrip + 1) * depth; ++e) {
      code->patch(e, row[e], row, length);
    }
  };

  // The places in `works`.
  enum : uint8_t { portable, isal, jerasure, own, own_encoding };
  const bool patching = operation == Operation::patch;
  const bool decoding = operation == Operation::decode;
  Peers peers = peers_for(*code, lost, row, length);
  std::vector<Work> works = patching ? peers.accumulate(kPatchedStrip) : peers.multiply();
  if (decoding) works.push_back(decode);
  works.push_back(patching ? patch : encode);

  const Race race(works);
  const size_t bytes = length * (patching ? depth : code->data_elements());
  return {race.calls_per_second(own) * static_cast<double>(bytes) / 1e9, race.ratio(own, isal),
          race.ratio(own, jerasure),
          race.ratio(shape.kind == CodeKind::xor_array ? own : portable, isal),
          decoding ? race.ratio(own, own_encoding) : 0};
}

// Prints one row of the table. Some addresses are much slower than others, so it tries several.
void measure(const Shape& shape, Operation operation, const Strips& lost, size_t length) {
  std::list<Elements> places;
  std::vector<Figures> samples;
  while (samples.size() < kPlaces) {
    const Elements& elements = places.emplace_back(Code::get(shape)->elements(), length);
    samples.push_back(measure_on(elements.row, shape, operation, lost, length));
  }
  const auto typical = [&](double Figures::* figure) {
    std::vector<double> values(kPlaces);
    std::ranges::transform(samples, values.begin(), figure);
    return median(values);
  };
  std::printf("| %s | %s | %.1f | %.2f | %.1f | %.2f |", to_string(shape).c_str(),
              name_of(operation, lost).c_str(), typical(&Figures::gigabytes_per_second),
              typical(&Figures::to_isal), typical(&Figures::to_jerasure),
              typical(&Figures::portable_to_isal));
  if (operation == Operation::decode) std::printf(" %.2f", typical(&Figures::to_encoding));
  std::puts(" |");
}

void measure_lookup() {
  const auto code = Code::get({CodeKind::rs, 4, 2});
  const ElementSet known = {false, false, true, true, true, true};
  const ElementSet wanted = {true, true, false, false, false, false};
  std::printf("\nA cached plan for rs 4+2 is found in %.0f ns.\n",
              1e9 / Race({[&] { code->plan(known, wanted); }}).calls_per_second(0));
}

void measure_all(size_t length) {
  using enum CodeKind;
  std::printf("Elements of %zu bytes; multiplying with %s; GB/s of data, on one core.\n\n", length,
              std::string(to_string(usable_multiply_kernels().back())).c_str());
  std::puts(
      "| Code | Operation | GB/s | × ISA-L | × Jerasure | × ISA-L, without GFNI | × encoding |");
  std::puts("|---|---|--:|--:|--:|--:|--:|");
  for (const Shape& shape : std::vector<Shape>{{rs, 4, 1},
                                               {rs, 4, 2},
                                               {rs, 8, 3},
                                               {rs, 10, 4},
                                               {cauchy, 10, 4},
                                               {xor_array, 4, 2},
                                               {xor_array, 7, 3},
                                               {rw, 4, 2, 1}}) {
    measure(shape, Operation::encode, {}, length);
    // A patch of rw is an encoding.
    if (shape.kind != rw) measure(shape, Operation::patch, {}, length);
    Strips lost(shape.tolerance());
    std::iota(lost.begin(), lost.end(), 0U);
    measure(shape, Operation::decode, lost, length);
    // Three xor strips cost more when they are not evenly spaced.
    if (shape.kind == xor_array && lost.size() == 3)
      measure(shape, Operation::decode, {0, 1, 3}, length);
  }
  measure_lookup();
}

}  // namespace
}  // namespace nmraid

int main(int argc, char** argv) {
  const std::string_view text = argc > 1 ? argv[1] : "4096";
  size_t length = 0;
  const bool parsed = std::from_chars(text.begin(), text.end(), length).ptr == text.end();
  if (argc > 2 || !parsed || length == 0 || length % 64 != 0 || length > size_t{1} << 20) {
    std::fputs(
        "usage: bench_kernels [BYTES]\nBYTES in an element: a multiple of 64, up to 1048576; "
        "4096 by default\n",
        stderr);
    return 2;
  }
  try {
    nmraid::measure_all(length);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "bench_kernels: %s\n", error.what());
    return 1;
  }
}
