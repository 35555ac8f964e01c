#include "code/codes/xor_array.h"

#include <algorithm>
#include <iterator>
#include <map>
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

Sum sum_of(const Polynomial& a) {
  Sum total;
  for (const Sum& sum : a) total = plus(total, sum);
  return total;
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
  Recorder(unsigned prime, unsigned elements)
      : prime_(prime), elements_(elements), next_value_(elements) {}

  unsigned prime() const { return prime_; }
  Polynomial zero() const { return Polynomial(prime_); }

  Polynomial strip(unsigned number) const {
    Polynomial result = zero();
    for (unsigned i = 0; i + 1 < prime_; ++i) result[i] = {number * (prime_ - 1) + i};
    return result;
  }

  // a / x^power.
  Polynomial unshifted(const Polynomial& a, unsigned power) const {
    return add_shifted(zero(), a, prime_ - power % prime_);
  }

  // Computes the coefficients now, for a polynomial that is used more than once.
  Polynomial computed(Polynomial a) {
    for (Sum& sum : a) sum = computed(std::move(sum));
    return a;
  }

  // a / (x^low + x^high), with a last coefficient of zero. The powers differ modulo p, and `total`
  // is the sum of the coefficients of a.
  Polynomial divide(Polynomial a, Sum total, unsigned low, unsigned high) {
    a = unshifted(a, low);
    // A multiple of 1 + x^gap has coefficients that sum to zero. As p is odd, adding their sum to
    // each of them makes it so.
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
      const unsigned element = number * (prime_ - 1) + i;
      Sum sum = plus(a[i], adjuster);
      const bool is_copy = sum.size() == 1 && sum[0] >= elements_;
      if (is_copy && homes_.emplace(sum[0], element).second) continue;
      steps_.push_back({element, std::move(sum)});
    }
  }

  // Two lost strips from their syndromes of slope 0 and of another slope. From the unstored element
  // of one strip, a diagonal leads to an element of the other, its row to one of the first, and so
  // on. Each coefficient goes straight into an element, with no pass through scratch memory.
  void zigzag(unsigned first, unsigned second, const Polynomial& rows, const Polynomial& diagonals,
              unsigned slope) {
    // The unstored diagonal. Each data element is in both sums, and cancels.
    const Sum adjuster = computed(plus(sum_of(rows), sum_of(diagonals)));
    Sum previous;
    for (unsigned i = prime_ - 1, left = prime_ - 1; left > 0; --left) {
      const unsigned diagonal = (i + slope * second) % prime_;
      i = (i + slope * (second - first)) % prime_;
      const unsigned in_first = first * (prime_ - 1) + i;
      const unsigned in_second = second * (prime_ - 1) + i;
      steps_.push_back({in_first, plus(plus(diagonals[diagonal], adjuster), previous)});
      steps_.push_back({in_second, plus(rows[i], {in_first})});
      previous = {in_second};
    }
  }

  std::vector<XorStep> finish() {
    const auto move_home = [this](unsigned& value) {
      if (const auto home = homes_.find(value); home != homes_.end()) value = home->second;
    };
    for (XorStep& step : steps_) {
      move_home(step.target);
      std::ranges::for_each(step.sources, move_home);
    }
    return std::move(steps_);
  }

 private:
  Sum computed(Sum sum) {
    if (sum.size() < 2) return sum;
    steps_.push_back({next_value_, std::move(sum)});
    return {next_value_++};
  }

  unsigned prime_;
  unsigned elements_;
  unsigned next_value_;
  // Intermediate values that are computed straight into an element, which saves a copy.
  std::map<unsigned, unsigned> homes_;
  std::vector<XorStep> steps_;
};

// The surviving strips' sum along one slope, which is that of x^(slope * d) * strip d over the lost
// data strips d.
struct Syndrome {
  unsigned slope;
  Polynomial sum;
};

// Whether the last of three strips lies midway between the others, modulo p.
bool ends_with_middle(std::span<const unsigned> lost, unsigned prime) {
  return lost.size() == 3 && (lost[0] + lost[1]) % prime == 2 * lost[2] % prime;
}

// The last of the lost strips. Any choice among three slopes is evenly spaced, which makes the
// system a Vandermonde one: each other strip is eliminated by a rotation and an addition, and
// leaves a binomial to divide by. `total` is the sum of the first dividend's coefficients.
Polynomial isolate_last(Recorder& recorder, std::vector<Syndrome> syndromes, Sum total,
                        std::span<const unsigned> lost) {
  const size_t last = lost.size() - 1;
  const unsigned spacing = last > 0 ? syndromes[1].slope - syndromes[0].slope : 1;
  for (size_t k = 0; k < last; ++k) {
    for (size_t i = last; i > k; --i) {
      syndromes[i].sum = add_shifted(syndromes[i].sum, syndromes[i - 1].sum, spacing * lost[k]);
    }
  }
  Polynomial strip = recorder.unshifted(syndromes[last].sum, syndromes[0].slope * lost[last]);
  if (ends_with_middle(lost, recorder.prime())) {
    // The product of the two binomials is a binomial, since two of its four terms cancel.
    return recorder.divide(strip, total, lost[0] + lost[2], lost[1] + lost[2]);
  }
  for (size_t k = 0; k < last; ++k) {
    strip = recorder.divide(strip, total, spacing * lost[k], spacing * lost[last]);
    total = sum_of(strip);
  }
  return strip;
}

// Takes one syndrome for each lost data strip, by ascending slope. The first two strips ascend.
void solve_data(Recorder& recorder, std::vector<Syndrome> syndromes, std::vector<unsigned> lost) {
  for (; !lost.empty(); lost.pop_back()) {
    if (lost.size() == 2 && syndromes[0].slope == 0) {
      recorder.zigzag(lost[0], lost[1], syndromes[0].sum, syndromes[1].sum, syndromes[1].slope);
      return;
    }
    // The dividend holds the outer syndromes once and a middle one twice. The data cancels in the
    // sum of its coefficients, so that sum is had from parity alone, and no dividend is stored.
    Sum total = plus(sum_of(syndromes.front().sum), sum_of(syndromes.back().sum));
    // All but the last serve again, for the other strips.
    for (size_t i = 0; i + 1 < lost.size(); ++i) {
      syndromes[i].sum = recorder.computed(syndromes[i].sum);
    }
    const unsigned strip = lost.back();
    recorder.store(strip, isolate_last(recorder, syndromes, std::move(total), lost));
    syndromes.pop_back();
    for (auto& [slope, sum] : syndromes) {
      sum = add_shifted(std::move(sum), recorder.strip(strip), slope * strip);
    }
  }
}

}  // namespace

std::vector<unsigned> middle_last(std::span<const unsigned> lost, unsigned prime) {
  for (unsigned strip : lost) {
    std::vector<unsigned> order(lost.begin(), lost.end());
    std::erase(order, strip);
    order.push_back(strip);
    if (ends_with_middle(order, prime)) return order;
  }
  return {lost.begin(), lost.end()};
}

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

  std::vector<Syndrome> syndromes;
  for (unsigned slope = 0; slope < parity_ && syndromes.size() < lost_data.size(); ++slope) {
    if (is_lost(data_ + slope)) continue;
    Polynomial sum = recorder.strip(data_ + slope);
    for (unsigned d = 0; d < data_; ++d) {
      if (!is_lost(d)) sum = add_shifted(std::move(sum), recorder.strip(d), slope * d);
    }
    syndromes.push_back({slope, std::move(sum)});
  }
  solve_data(recorder, std::move(syndromes), middle_last(lost_data, prime_));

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
