// Times encode, patch and decode for every code, in turns with ISA-L and Jerasure.

#include <isa-l/erasure_code.h>
#include <jerasure.h>

#include <algorithm>
#include <charconv>
#include <chrono>
#include <cstdio>
#include <ctime>
#include <functional>
#include <random>
#include <stdexcept>
#include <string_view>
#include <vector>

#include "code/kernels.h"
#include "nmraid/code.h"

namespace nmraid {
namespace {

using Pointers = std::vector<uint8_t*>;
using Work = std::function<void()>;

constexpr unsigned kTurns = 21;
constexpr auto kTurnLength = std::chrono::milliseconds(3);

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
constexpr const char* kOperationNames[] = {"encode", "patch", "decode"};

// For decoding, as many of the first strips are lost as the code allows.
std::shared_ptr<const Plan> plan_for(const Code& code, Operation operation) {
  const Shape& shape = code.shape();
  ElementSet known(code.elements());
  ElementSet wanted(code.elements());
  for (unsigned e = 0; e < code.elements(); ++e) {
    const bool stored = e < code.stored_elements();
    const bool data = e - code.first_data_element() < code.data_elements();
    const bool decoding = operation == Operation::decode;
    known[e] = decoding ? stored && e >= shape.tolerance() * code.depth() : data || e < shape.slack;
    wanted[e] = decoding ? data : stored;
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

// The same operation as a matrix product, in three other implementations. For the xor code it is
// that of rs, on as many bytes.
class Peers {
 public:
  Peers(Matrix matrix, size_t length)
      : matrix_(std::move(matrix)),
        rows_(static_cast<int>(matrix_.rows())),
        columns_(static_cast<int>(matrix_.columns())),
        length_(static_cast<int>(length)),
        elements_(rows_ + columns_, length),
        inputs_(elements_.row.data()),
        outputs_(inputs_ + columns_),
        portable_(matrix_, MultiplyKernel::isal),
        accumulator_(matrix_),
        tables_(32 * rows_ * columns_),
        factors_(matrix_.row(0).data(), matrix_.row(0).data() + rows_ * columns_) {
    ec_init_tables(columns_, rows_, matrix_.row(0).data(), tables_.data());
  }

  // nmraid without GFNI, ISA-L, Jerasure.
  std::vector<Work> multiply() {
    return {[this] { portable_.apply(inputs_, outputs_, length_); },
            [this] { ec_encode_data(length_, columns_, rows_, tables_.data(), inputs_, outputs_); },
            [this] {
              jerasure_matrix_encode(columns_, rows_, 8, factors_.data(),
                                     reinterpret_cast<char**>(inputs_),
                                     reinterpret_cast<char**>(outputs_), length_);
            }};
  }

  // For a change of input 1.
  std::vector<Work> accumulate() {
    return {[this] { accumulator_.add(1, inputs_[1], outputs_, length_); },
            [this] {
              ec_encode_data_update(length_, columns_, rows_, 1, tables_.data(), inputs_[1],
                                    outputs_);
            },
            [this] {
              for (int r = 0; r < rows_; ++r) {
                galois_w08_region_multiply(reinterpret_cast<char*>(inputs_[1]), matrix_(r, 1),
                                           length_, reinterpret_cast<char*>(outputs_[r]), 1);
              }
            }};
  }

  void require_agreement(const std::vector<Work>& works) {
    std::vector<std::vector<uint8_t>> results;
    for (const Work& work : works) {
      for (int r = 0; r < rows_; ++r) std::fill_n(outputs_[r], length_, 0);
      work();
      auto& result = results.emplace_back();
      for (int r = 0; r < rows_; ++r)
        result.insert(result.end(), outputs_[r], outputs_[r] + length_);
      if (result != results.front()) throw std::runtime_error("the peers give different bytes");
    }
  }

 private:
  Matrix matrix_;
  int rows_;
  int columns_;
  int length_;
  Elements elements_;
  uint8_t** inputs_;
  uint8_t** outputs_;
  Multiplier portable_;
  Accumulator accumulator_;
  std::vector<uint8_t> tables_;
  std::vector<int> factors_;
};

// Time on the processor, which leaves out the turns of other programs.
std::chrono::nanoseconds thread_time() {
  timespec now{};
  clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
  return std::chrono::seconds(now.tv_sec) + std::chrono::nanoseconds(now.tv_nsec);
}

// Calls per second of each, as the median of its turns.
std::vector<double> race(const std::vector<Work>& works) {
  std::vector<std::vector<double>> rates(works.size());
  for (unsigned turn = 0; turn < kTurns; ++turn) {
    for (size_t i = 0; i < works.size(); ++i) {
      const auto start = thread_time();
      std::chrono::duration<double> elapsed{};
      unsigned calls = 0;
      // Reading this clock is a system call, so the batches double.
      for (unsigned goal = 32; elapsed < kTurnLength; goal *= 2) {
        for (; calls < goal; ++calls) works[i]();
        elapsed = thread_time() - start;
      }
      rates[i].push_back(calls / elapsed.count());
    }
  }
  std::vector<double> medians;
  for (std::vector<double>& rate : rates) {
    std::ranges::sort(rate);
    medians.push_back(rate[kTurns / 2]);
  }
  return medians;
}

void measure(const Shape& shape, Operation operation, size_t length) {
  const auto code = Code::get(shape);
  const auto plan = plan_for(*code, operation);
  const bool is_xor = shape.kind == CodeKind::xor_array;
  const auto model = is_xor ? Code::get({CodeKind::rs, shape.data, shape.parity}) : code;
  Peers peers(matrix_of(*plan_for(*model, operation), model->elements()), length * code->depth());
  std::vector<Work> works = operation == Operation::patch ? peers.accumulate() : peers.multiply();
  peers.require_agreement(works);

  const Elements elements(code->elements(), length);
  const Row row = elements.row;
  if (operation == Operation::patch) {
    works.emplace_back([&] {
      for (unsigned e = code->depth(); e < 2 * code->depth(); ++e)
        code->patch(e, row[e], row, length);
    });
  } else if (operation == Operation::encode && code->systematic()) {
    works.emplace_back([&] { code->encode(row, length); });
  } else {
    works.emplace_back([&] { plan->run(row, length); });
  }

  const std::vector<double> rates = race(works);
  const double ours = rates[3];
  const double isal = rates[1];
  const unsigned count = operation == Operation::patch ? code->depth() : code->data_elements();
  std::printf("| %s | %s | %.1f | %.2f | %.1f | %.2f |\n", to_string(shape).c_str(),
              kOperationNames[static_cast<int>(operation)],
              ours * static_cast<double>(count * length) / 1e9, ours / isal, ours / rates[2],
              (is_xor ? ours : rates[0]) / isal);
}

void measure_lookup() {
  const auto code = Code::get({CodeKind::rs, 4, 2});
  const ElementSet known = {false, false, true, true, true, true};
  const ElementSet wanted = {true, true, false, false, false, false};
  std::printf("\nA cached plan for rs 4+2 is found in %.0f ns.\n",
              1e9 / race({[&] { code->plan(known, wanted); }})[0]);
}

void measure_all(size_t length) {
  using enum CodeKind;
  std::printf("Elements of %zu bytes; multiplying with %s; GB/s of data, on one core.\n\n", length,
              std::string(to_string(usable_multiply_kernels().back())).c_str());
  std::puts("| Code | Operation | GB/s | × ISA-L | × Jerasure | × ISA-L, without GFNI |");
  std::puts("|---|---|--:|--:|--:|--:|");
  for (const Shape& shape : std::vector<Shape>{{rs, 4, 1},
                                               {rs, 4, 2},
                                               {rs, 8, 3},
                                               {rs, 10, 4},
                                               {cauchy, 10, 4},
                                               {xor_array, 4, 2},
                                               {xor_array, 7, 3},
                                               {rw, 4, 2, 1}}) {
    measure(shape, Operation::encode, length);
    // A patch of rw is an encoding.
    if (shape.kind != rw) measure(shape, Operation::patch, length);
    measure(shape, Operation::decode, length);
  }
  measure_lookup();
}

}  // namespace
}  // namespace nmraid

int main(int argc, char** argv) {
  const std::string_view text = argc > 1 ? argv[1] : "4096";
  size_t length = 0;
  const bool parsed = std::from_chars(text.begin(), text.end(), length).ptr == text.end();
  if (argc > 2 || !parsed || length == 0 || length % 64 != 0 || length > size_t{16} << 20) {
    std::fputs(
        "usage: bench_kernels [BYTES]\nBYTES in an element: a multiple of 64, up to 16777216; "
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
