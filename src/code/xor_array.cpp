#include "code/xor_array.h"

#include <algorithm>
#include <iterator>
#include <utility>

namespace nmraid {
namespace {

unsigned least_odd_prime_from(unsigned least) {
  for (unsigned candidate = std::max(least, 3U) | 1;; candidate += 2) {
    unsigned divisor = 3;
    while (divisor * divisor <= candidate && candidate % divisor != 0) divisor += 2;
    if (divisor * divisor > candidate) return candidate;
  }
}

// An XOR of values that is not computed yet, ascending. Empty is zero.
using Sum = std::vector<unsigned>;
// p coefficients, modulo x^p - 1, where multiplying by x is a rotation. Adding the same value to
// all coefficients leaves the strip that it stands for unchanged.
using Polynomial = std::vector<Sum>;

Sum plus(const Sum& a, const Sum& b) {
  Sum result;
  std::ranges::set_symmetric_difference(a, b, std::back_inserter(result));
  return result;
}

// a + x^shift * b.
Polynomial add_shifted(Polynomial a, const Polynomial& b, unsigned shift) {
  for (size_t i = 0; i < b.size(); ++i) {
    Sum& sum = a[(i + shift) % a.size()];
    sum = plus(sum, b[i]);
  }
  return a;
}

// Does arithmetic on strips by recording the XORs that it takes.
class Recorder {
 public:
  Recorder(unsigned prime, unsigned elements) : prime_(prime), next_value_(elements) {}

  Polynomial zero() const { return Polynomial(prime_); }

  Polynomial strip(unsigned number) const {
    Polynomial result = zero();
    for (unsigned i = 0; i + 1 < prime_; ++i) result[i] = {number * (prime_ - 1) + i};
    return result;
  }

  // Computes the coefficients now, for a polynomial that is used more than once.
  Polynomial computed(Polynomial a) {
    for (Sum& sum : a) sum = computed(std::move(sum));
    return a;
  }

  // a / (x^low + x^high), with a last coefficient of zero. The powers differ modulo p.
  Polynomial divide(Polynomial a, unsigned low, unsigned high) {
    a = computed(add_shifted(zero(), a, prime_ - low % prime_));
    // A multiple of 1 + x^gap has coefficients that sum to zero. As p is odd, adding their sum to
    // each of them makes it so.
    Sum total;
    for (const Sum& sum : a) total = plus(total, sum);
    total = computed(std::move(total));
    const unsigned gap = (high % prime_ + prime_ - low % prime_) % prime_;
    Polynomial quotient = zero();
    for (unsigned from = prime_ - 1, left = prime_ - 1; left > 0; --left) {
      const unsigned to = (from + gap) % prime_;
      quotient[to] = computed(plus(plus(quotient[from], a[to]), total));
      from = to;
    }
    return quotient;
  }

  void store(unsigned number, const Polynomial& a) {
    const Sum adjuster = computed(a.back());
    for (unsigned i = 0; i + 1 < prime_; ++i) {
      steps_.push_back({number * (prime_ - 1) + i, plus(a[i], adjuster)});
    }
  }

  std::vector<XorStep> finish() { return std::move(steps_); }

 private:
  Sum computed(Sum sum) {
    if (sum.size() < 2) return sum;
    steps_.push_back({next_value_, std::move(sum)});
    return {next_value_++};
  }

  unsigned prime_;
  unsigned next_value_;
  std::vector<XorStep> steps_;
};

// Turns sums[s] = the sum over i of x^(s * powers[i]) * unknown[i] into the unknowns, by factoring
// the Vandermonde matrix: rotations, additions, and divisions by binomials.
void solve_vandermonde(Recorder& recorder, std::vector<Polynomial>& sums,
                       std::span<const unsigned> powers) {
  const size_t count = sums.size();
  for (size_t k = 0; k + 1 < count; ++k) {
    for (size_t i = k; i + 1 < count; ++i) sums[i] = recorder.computed(sums[i]);
    for (size_t i = count - 1; i > k; --i) sums[i] = add_shifted(sums[i], sums[i - 1], powers[k]);
  }
  for (size_t k = count; k-- > 1;) {
    for (size_t i = k; i < count; ++i) sums[i] = recorder.divide(sums[i], powers[i - k], powers[i]);
    for (size_t i = k - 1; i + 1 < count; ++i) sums[i] = add_shifted(sums[i], sums[i + 1], 0);
  }
}

}  // namespace

XorArray::XorArray(const Shape& shape)
    : data_(shape.data), parity_(shape.parity), prime_(least_odd_prime_from(shape.data)) {}

Matrix XorArray::checks() const {
  Matrix result(parity_ * depth(), elements());
  for (unsigned r = 0; r < result.rows(); ++r) {
    result(r, data_ * depth() + r) = 1;
    for (unsigned element = 0; element < data_ * depth(); ++element) {
      const unsigned on = diagonal(r / depth(), element);
      result(r, element) = on == r % depth() || on == depth();
    }
  }
  return result;
}

std::vector<XorStep> XorArray::solve_strips(std::span<const unsigned> lost) const {
  Recorder recorder(prime_, elements());
  const auto is_lost = [&](unsigned strip) { return std::ranges::binary_search(lost, strip); };
  const std::span lost_data(lost.begin(), std::ranges::lower_bound(lost, data_));

  std::vector<unsigned> slopes;
  std::vector<Polynomial> sums;
  for (unsigned slope = 0; slope < parity_ && slopes.size() < lost_data.size(); ++slope) {
    if (is_lost(data_ + slope)) continue;
    Polynomial sum = recorder.strip(data_ + slope);
    for (unsigned d = 0; d < data_; ++d) {
      if (!is_lost(d)) sum = add_shifted(std::move(sum), recorder.strip(d), slope * d);
    }
    slopes.push_back(slope);
    sums.push_back(std::move(sum));
  }

  // Any choice among three slopes is evenly spaced, which makes the system a Vandermonde one in
  // the unknowns x^(slopes[0] * d) * strip d.
  const unsigned spacing = slopes.size() > 1 ? slopes[1] - slopes[0] : 1;
  std::vector<unsigned> powers;
  for (unsigned d : lost_data) powers.push_back(spacing * d);
  solve_vandermonde(recorder, sums, powers);
  for (size_t i = 0; i < lost_data.size(); ++i) {
    const unsigned undo = prime_ - slopes[0] * lost_data[i] % prime_;
    recorder.store(lost_data[i], add_shifted(recorder.zero(), sums[i], undo));
  }

  for (unsigned strip : lost.subspan(lost_data.size())) {
    Polynomial sum = recorder.zero();
    for (unsigned d = 0; d < data_; ++d) {
      sum = add_shifted(std::move(sum), recorder.strip(d), (strip - data_) * d);
    }
    recorder.store(strip, sum);
  }
  return recorder.finish();
}

std::vector<XorStep> to_steps(std::span<const Formula> formulas) {
  std::vector<XorStep> steps;
  for (const Formula& formula : formulas) {
    XorStep& step = steps.emplace_back(XorStep{formula.target, {}});
    for (const Formula::Term& term : formula.terms) step.sources.push_back(term.element);
  }
  return steps;
}

}  // namespace nmraid
