#include "nmraid/pseudo_inverse.h"

#include <algorithm>
#include <array>
#include <utility>

#include "code/algebra/field.h"

namespace nmraid {
namespace {

// The factor f for which a + f * b has the most zeros where b has none, and how many.
std::pair<uint8_t, unsigned> most_cancelling(std::span<const uint8_t> a,
                                             std::span<const uint8_t> b) {
  std::array<unsigned, field::kSize> votes{};
  for (size_t i = 0; i < a.size(); ++i) {
    if (a[i] != 0 && b[i] != 0) ++votes[field::divide(a[i], b[i])];
  }
  const auto best = std::ranges::max_element(votes);
  return {static_cast<uint8_t>(best - votes.begin()), *best};
}

// Drops the formulas that no wanted element depends on.
std::vector<Formula> prune(std::vector<Formula> formulas, std::span<const unsigned> wanted,
                           unsigned elements) {
  std::vector<bool> needed(elements);
  for (unsigned element : wanted) needed[element] = true;
  for (size_t i = formulas.size(); i-- > 0;) {
    if (!needed[formulas[i].target]) continue;
    for (const Formula::Term& term : formulas[i].terms) needed[term.element] = true;
  }
  std::erase_if(formulas, [&](const Formula& formula) { return !needed[formula.target]; });
  return formulas;
}

}  // namespace

void PseudoInverse::Relation::add(const Relation& other, uint8_t factor) {
  if (factor == 0) return;
  field::add_scaled(factors, other.factors, factor);
  weight = field::weight(factors);
}

void PseudoInverse::Relation::shorten_with(const Relation& check) {
  unsigned shared = 0;
  unsigned equal = 0;
  for (size_t i = 0; i < factors.size(); ++i) {
    const unsigned both = std::min(factors[i], check.factors[i]) != 0;
    shared += both;
    equal += both & (factors[i] == check.factors[i]);
  }
  const unsigned introduced = check.weight - shared;
  if (shared <= introduced) return;
  // In a binary code all shared factors are equal, which spares the slow vote.
  const auto [factor, cancelled] = equal == shared ? std::pair<uint8_t, unsigned>(1, shared)
                                                   : most_cancelling(factors, check.factors);
  if (cancelled > introduced) add(check, factor);
}

PseudoInverse::PseudoInverse(const Matrix& generator)
    : PseudoInverse(from_checks(null_space(generator))) {}

PseudoInverse PseudoInverse::from_checks(const Matrix& checks) {
  PseudoInverse result;
  result.lost_.resize(checks.columns());
  result.pivots_.resize(checks.columns());
  for (unsigned r = 0; r < checks.rows(); ++r) {
    const auto row = checks.row(r);
    result.null_space_.push_back({{row.begin(), row.end()}, field::weight(row)});
    auto& terms = result.original_checks_.emplace_back();
    for (unsigned element = 0; element < checks.columns(); ++element) {
      if (row[element] != 0) terms.push_back({element, row[element]});
    }
  }
  return result;
}

void PseudoInverse::make_pivot(unsigned element, Relation relation) {
  field::scale(relation.factors, field::inverse(relation.factors[element]));
  for (Relation& other : null_space_) other.add(relation, other.factors[element]);
  for (unsigned other : pivoted_) pivots_[other].add(relation, pivots_[other].factors[element]);
  pivots_[element] = std::move(relation);
  pivoted_.push_back(element);
}

void PseudoInverse::lose(unsigned element) {
  if (is_lost(element)) return;
  lost_[element] = true;
  auto lightest = null_space_.end();
  for (auto check = null_space_.begin(); check != null_space_.end(); ++check) {
    if (check->factors[element] == 0) continue;
    if (lightest == null_space_.end() || check->weight < lightest->weight) lightest = check;
  }
  if (lightest == null_space_.end()) {
    undetermined_.push_back(element);
    return;
  }
  Relation relation = std::move(*lightest);
  null_space_.erase(lightest);
  make_pivot(element, std::move(relation));
}

void PseudoInverse::restore(unsigned element) {
  if (!is_lost(element)) return;
  lost_[element] = false;
  if (std::erase(undetermined_, element) != 0) return;
  std::erase(pivoted_, element);
  Relation relation = std::exchange(pivots_[element], {});
  const auto heir = std::ranges::find_if(
      undetermined_, [&](unsigned other) { return relation.factors[other] != 0; });
  if (heir == undetermined_.end()) {
    null_space_.push_back(std::move(relation));
    return;
  }
  const unsigned next = *heir;
  undetermined_.erase(heir);
  make_pivot(next, std::move(relation));
}

void PseudoInverse::shorten() {
  for (unsigned element : pivoted_) {
    Relation& relation = pivots_[element];
    unsigned before = 0;
    do {
      before = relation.weight;
      for (const Relation& check : null_space_) relation.shorten_with(check);
    } while (relation.weight < before);
  }
}

bool PseudoInverse::is_solved(unsigned element) const {
  const std::vector<uint8_t>& factors = pivots_[element].factors;
  return !factors.empty() &&
         std::ranges::none_of(undetermined_, [&](unsigned other) { return factors[other] != 0; });
}

std::optional<Formula> PseudoInverse::formula(unsigned element) const {
  if (!is_lost(element)) return Formula{element, {{element, 1}}};
  if (!is_solved(element)) return std::nullopt;
  Formula result{element, {}};
  const std::vector<uint8_t>& factors = pivots_[element].factors;
  for (unsigned other = 0; other < factors.size(); ++other) {
    if (other != element && factors[other] != 0) result.terms.push_back({other, factors[other]});
  }
  return result;
}

bool PseudoInverse::is_redundant(unsigned element) const {
  if (is_lost(element)) return is_solved(element);
  return std::ranges::any_of(null_space_,
                             [&](const Relation& check) { return check.factors[element] != 0; });
}

Matrix PseudoInverse::checks() const {
  Matrix result(static_cast<unsigned>(null_space_.size()), elements());
  for (unsigned r = 0; r < result.rows(); ++r) {
    std::ranges::copy(null_space_[r].factors, result.row(r).begin());
  }
  return result;
}

// An original check in which one lost element remains is a formula for it, and often the shortest.
void PseudoInverse::adopt_original_checks(unsigned restored) {
  const auto lost = [&](const Formula::Term& term) -> bool { return lost_[term.element]; };
  for (const auto& terms : original_checks_) {
    if (!std::ranges::binary_search(terms, restored, {}, &Formula::Term::element)) continue;
    if (std::ranges::count_if(terms, lost) != 1) continue;
    const Formula::Term& last = *std::ranges::find_if(terms, lost);
    Relation& relation = pivots_[last.element];
    if (terms.size() >= relation.weight) continue;
    std::ranges::fill(relation.factors, 0);
    for (const Formula::Term& term : terms) {
      relation.factors[term.element] = field::divide(term.factor, last.factor);
    }
    relation.weight = static_cast<unsigned>(terms.size());
  }
}

std::vector<Formula> PseudoInverse::cheapest_first(std::vector<unsigned> pending) {
  std::vector<Formula> result;
  while (!pending.empty()) {
    const auto cheapest = std::ranges::min_element(
        pending, {}, [&](unsigned element) { return pivots_[element].weight; });
    const unsigned element = *cheapest;
    pending.erase(cheapest);
    result.push_back(*formula(element));
    // A solved element leaves its relation to the null space.
    restore(element);
    for (unsigned other : pending) pivots_[other].shorten_with(null_space_.back());
    adopt_original_checks(element);
  }
  return result;
}

std::vector<Formula> PseudoInverse::reconstruct(std::span<const unsigned> wanted,
                                                Reconstruction how) const {
  std::vector<bool> is_wanted(elements());
  for (unsigned element : wanted) is_wanted.at(element) = true;
  std::vector<unsigned> pending;
  for (unsigned element = 0; element < elements(); ++element) {
    const bool eligible = is_wanted[element] || how == Reconstruction::recursive;
    if (eligible && is_solved(element)) pending.push_back(element);
  }
  if (how != Reconstruction::direct) {
    return prune(PseudoInverse(*this).cheapest_first(std::move(pending)), wanted, elements());
  }
  std::vector<Formula> result;
  result.reserve(pending.size());
  for (unsigned element : pending) result.push_back(*formula(element));
  return result;
}

}  // namespace nmraid
