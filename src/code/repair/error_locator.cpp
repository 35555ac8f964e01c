#include "code/repair/error_locator.h"

#include <algorithm>
#include <map>
#include <numeric>
#include <unordered_map>
#include <utility>

#include "code/algebra/field.h"
#include "code/algebra/ranges.h"
#include "code/codes/xor_array.h"
#include "nmraid/pseudo_inverse.h"

namespace nmraid {
namespace {

// The rs, cauchy and rw codes as generalised Reed-Solomon codes: strip i holds
// scales[i] * f(points[i]), for a polynomial f with `dimension` coefficients.
struct EvaluationForm {
  unsigned dimension = 0;
  std::vector<uint8_t> points;
  std::vector<uint8_t> scales;
};

EvaluationForm vandermonde_form(unsigned rows, unsigned columns) {
  std::vector<uint8_t> points(rows);
  std::iota(points.begin(), points.end(), uint8_t{1});
  return {columns, points, points};
}

EvaluationForm evaluation_form(const Code& code) {
  const Shape& shape = code.shape();
  if (shape.kind == CodeKind::rw) return vandermonde_form(shape.width(), shape.data + shape.slack);
  EvaluationForm form{shape.data, {}, std::vector<uint8_t>(shape.width())};
  const unsigned gap = shape.kind == CodeKind::rs ? kMaxRsData - shape.data : 0;
  for (unsigned i = 0; i < shape.width(); ++i) {
    form.points.push_back(static_cast<uint8_t>(i < shape.data ? i : i + gap));
  }

  // coefficient(j, i) = scales[j] * lagrange(j, i) / scales[i], and one scale is free.
  const auto data_points = std::span<const uint8_t>(form.points).first(shape.data);
  const auto ratio = [&](unsigned j, unsigned i) {
    const uint8_t lagrange =
        field::divide(field::product_of_differences(form.points[j], data_points),
                      field::multiply(form.points[j] ^ form.points[i],
                                      field::product_of_differences(form.points[i], data_points)));
    return field::divide(code.coefficient(j, i), lagrange);
  };
  for (unsigned j = shape.data; j < shape.width(); ++j) form.scales[j] = ratio(j, 0);
  for (unsigned i = 0; i < shape.data; ++i) {
    form.scales[i] = field::divide(form.scales[shape.data], ratio(shape.data, i));
  }
  return form;
}

// Berlekamp and Massey: the shortest recurrence that the syndrome obeys, as a polynomial with the
// highest power first. Its roots are the points of the wrong strips.
std::vector<uint8_t> shortest_recurrence(std::span<const uint8_t> syndrome) {
  std::vector<uint8_t> current(syndrome.size() + 1);
  current[0] = 1;
  std::vector<uint8_t> previous = current;
  uint8_t previous_miss = 1;
  size_t order = 0;
  for (size_t n = 0, shift = 1; n < syndrome.size(); ++n, ++shift) {
    uint8_t miss = 0;
    for (size_t i = 0; i <= order; ++i) miss ^= field::multiply(current[i], syndrome[n - i]);
    if (miss == 0) continue;
    std::vector<uint8_t> before = current;
    field::add_scaled(std::span(current).subspan(shift), previous,
                      field::divide(miss, previous_miss));
    if (2 * order > n) continue;
    order = n + 1 - order;
    previous = std::move(before);
    previous_miss = miss;
    shift = 0;
  }
  current.resize(order + 1);
  return current;
}

// Locates up to half as many errors as there are checks (Mann, section 3.5).
class ReedSolomonLocator final : public ErrorLocator {
 public:
  ReedSolomonLocator(EvaluationForm form, const std::vector<unsigned>& present,
                     std::vector<unsigned> suspects)
      : form_(std::move(form)), suspects_(std::move(suspects)) {
    const auto count = static_cast<unsigned>(present.size());
    checks_ = Matrix(count - std::min(count, form_.dimension),
                     static_cast<unsigned>(form_.points.size()));
    std::vector<uint8_t> points;
    points.reserve(count);
    for (unsigned strip : present) points.push_back(form_.points[strip]);
    for (unsigned strip : present) {
      const uint8_t x = form_.points[strip];
      uint8_t factor = field::inverse(
          field::multiply(form_.scales[strip], field::product_of_differences(x, points)));
      for (unsigned r = 0; r < checks_.rows(); ++r) {
        checks_(r, strip) = factor;
        factor = field::multiply(factor, x);
      }
    }
  }

  const Matrix& checks() const override { return checks_; }

  std::vector<Error> locate(std::span<const uint8_t> syndrome) const override {
    if (syndrome.size() < 2) return {};
    const std::vector<uint8_t> locator = shortest_recurrence(syndrome);
    const size_t count = locator.size() - 1;
    if (2 * count > syndrome.size()) return {};
    std::vector<Error> errors;
    for (unsigned strip : suspects_) {
      // Horner's rule divides by (x - point). At a root, the quotient vanishes at the other errors,
      // so that weighing the syndrome with it leaves this error alone.
      const uint8_t x = form_.points[strip];
      uint8_t coefficient = 0;
      uint8_t quotient = 0;
      uint8_t weighed = 0;
      for (size_t i = 0; i < count; ++i) {
        coefficient = field::multiply(coefficient, x) ^ locator[i];
        quotient = field::multiply(quotient, x) ^ coefficient;
        weighed ^= field::multiply(coefficient, syndrome[count - 1 - i]);
      }
      if (field::multiply(coefficient, x) != locator[count]) continue;
      errors.push_back(
          {strip, field::divide(weighed, field::multiply(quotient, checks_(0, strip)))});
    }
    if (errors.size() != count) errors.clear();
    return errors;
  }

 private:
  EvaluationForm form_;
  std::vector<unsigned> suspects_;
  Matrix checks_;
};

// For the xor code, in which each bit of a byte is a code word of its own. Locates one or two wrong
// elements in a column, when no other one or two would give the same syndrome.
class BinaryLocator final : public ErrorLocator {
 public:
  BinaryLocator(const Code& code, const std::vector<unsigned>& present,
                const std::vector<unsigned>& suspects) {
    PseudoInverse inverse = PseudoInverse::from_checks(XorArray(code.shape()).checks());
    for (unsigned element = 0; element < code.stored_elements(); ++element) {
      if (!std::ranges::binary_search(present, element)) inverse.lose(element);
    }
    checks_ = inverse.checks();
    const Matrix columns = checks_.select_columns(suspects).transposed();
    for (unsigned i = 0; i < suspects.size(); ++i) {
      const uint64_t key = fingerprint(columns.row(i), 0);
      if (key != 0) suspects_by_key_.emplace(key, suspects[i]);
    }
  }

  const Matrix& checks() const override { return checks_; }

  std::vector<Error> locate(std::span<const uint8_t> syndrome) const override {
    std::map<unsigned, uint8_t> values;
    for (unsigned bit = 0; bit < 8; ++bit) {
      const uint64_t key = fingerprint(syndrome, bit);
      if (key == 0) continue;
      const std::vector<unsigned> wrong = explain(key);
      for (unsigned element : wrong) values[element] |= static_cast<uint8_t>(1U << bit);
      if (wrong.empty() || values.size() > 2) return {};
    }
    std::vector<Error> errors;
    errors.reserve(values.size());
    for (const auto& [element, value] : values) errors.push_back({element, value});
    return errors;
  }

 private:
  // One bit plane modulo x^64 + x^4 + x^3 + x + 1. This is linear, and exact up to 64 checks.
  // Beyond that, a collision costs a correction that the checksum then refuses.
  static uint64_t fingerprint(std::span<const uint8_t> bytes, unsigned bit) {
    uint64_t key = 0;
    for (uint8_t byte : bytes) key = (key << 1) ^ ((key >> 63) * 0x1B) ^ (byte >> bit & 1);
    return key;
  }

  std::vector<unsigned> explain(uint64_t key) const {
    if (const size_t singles = suspects_by_key_.count(key); singles > 0) {
      if (singles > 1) return {};
      return {suspects_by_key_.find(key)->second};
    }
    std::vector<unsigned> paired;
    for (const auto& [own, element] : suspects_by_key_) {
      if (suspects_by_key_.contains(own ^ key)) paired.push_back(element);
    }
    if (paired.size() != 2) paired.clear();
    return paired;
  }

  Matrix checks_;
  std::unordered_multimap<uint64_t, unsigned> suspects_by_key_;
};

}  // namespace

std::unique_ptr<ErrorLocator> ErrorLocator::make(const Code& code,
                                                 const std::vector<unsigned>& present,
                                                 const std::vector<unsigned>& suspects) {
  if (code.shape().kind == CodeKind::xor_array) {
    return std::make_unique<BinaryLocator>(code, present, suspects);
  }
  return std::make_unique<ReedSolomonLocator>(evaluation_form(code), present, suspects);
}

std::unique_ptr<ErrorLocator> ErrorLocator::for_vandermonde(unsigned rows, unsigned columns,
                                                            const std::vector<unsigned>& present) {
  return std::make_unique<ReedSolomonLocator>(vandermonde_form(rows, columns), present, present);
}

}  // namespace nmraid
