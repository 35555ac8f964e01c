#include "nmraid/read_write.h"

#include <algorithm>
#include <stdexcept>
#include <utility>

#include "code/algebra/ranges.h"
#include "code/codes/plans.h"
#include "code/kernels/kernels.h"
#include "code/repair/column_repair.h"
#include "nmraid/generators.h"

namespace nmraid {
namespace {

using Symbol = ReadWriteCode::Symbol;
using Symbols = ReadWriteCode::Symbols;
using Placed = ReadWriteCode::Placed;

void require(bool holds, const char* rule) {
  if (!holds) throw std::invalid_argument(rule);
}

ReadWriteCode::Parameters checked(ReadWriteCode::Parameters p) {
  require(p.n <= kMaxRwWidth && p.k >= 1 && p.k <= p.r && p.r <= p.n && p.w == p.k + p.n - p.r,
          "a Read-Write code needs 1 <= k <= r <= n <= 255 and r + w = k + n");
  return p;
}

Symbols multiply(Matrix factors, const Symbols& inputs) {
  const size_t length = inputs.front().size();
  std::vector<const uint8_t*> sources;
  for (const Symbol& input : inputs) {
    require(input.size() == length, "all symbols must have one length");
    sources.push_back(input.data());
  }
  Symbols outputs(factors.rows(), Symbol(length));
  std::vector<uint8_t*> targets;
  for (Symbol& output : outputs) targets.push_back(output.data());
  Multiplier(std::move(factors)).apply(sources.data(), targets.data(), length);
  return outputs;
}

Matrix inverse_of(const Matrix& square) {
  auto inverse = solve(square, Matrix::identity(square.rows()));
  require(inverse.has_value(), "the generator's rows at these positions are not independent");
  return std::move(*inverse);
}

Symbols joined(Symbols first, const Symbols& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Placed place(Symbols symbols) {
  Placed result;
  for (unsigned i = 0; i < symbols.size(); ++i) result.emplace(i, std::move(symbols[i]));
  return result;
}

void require_readable(const Placed& stored, const ReadWriteCode::Parameters& parameters) {
  require(stored.size() >= parameters.r, "reading needs r symbols");
  require(stored.rbegin()->first < parameters.n, "a position must be below n");
  for (const auto& [position, symbol] : stored) {
    require(symbol.size() == stored.begin()->second.size(), "all symbols must have one length");
  }
}

}  // namespace

ReadWriteCode::ReadWriteCode(Parameters parameters)
    : parameters_(checked(parameters)),
      generator_(read_write_vandermonde(parameters.n, parameters.r)) {}

ReadWriteCode::ReadWriteCode(Parameters parameters, Matrix generator)
    : parameters_(checked(parameters)), generator_(std::move(generator)) {
  require(generator_.rows() == parameters.n && generator_.columns() == parameters.r,
          "the generator needs n rows and r columns");
}

std::vector<unsigned> ReadWriteCode::untouched(std::span<const unsigned> writable) const {
  ElementSet written(parameters_.n);
  for (unsigned position : writable) {
    require(position < parameters_.n && !written[position],
            "writable positions must be distinct, and below n");
    written[position] = true;
  }
  require(writable.size() == parameters_.w, "writing needs exactly w positions");
  return list_elements(written, false);
}

Symbols ReadWriteCode::decode(const Placed& stored) const {
  require_readable(stored, parameters_);
  std::vector<unsigned> positions;
  Symbols symbols;
  for (auto next = stored.begin(); positions.size() < parameters_.r; ++next) {
    positions.push_back(next->first);
    symbols.push_back(next->second);
  }
  return multiply(inverse_of(generator_.select_rows(positions)), symbols);
}

Placed ReadWriteCode::complete(const Symbols& data, const Symbols& kept,
                               std::span<const unsigned> writable) const {
  require(data.size() == parameters_.k, "the data must be k symbols");
  // Maps data and slack to data and kept symbols, so its inverse finds the slack.
  Matrix constraints = Matrix::identity(parameters_.r);
  unsigned row = parameters_.k;
  for (unsigned position : untouched(writable)) {
    std::ranges::copy(generator_.row(position), constraints.row(row++).begin());
  }
  const Symbols message = multiply(inverse_of(constraints), joined(data, kept));
  Symbols symbols = multiply(generator_.select_rows(writable), message);
  Placed result;
  for (size_t i = 0; i < writable.size(); ++i) result.emplace(writable[i], std::move(symbols[i]));
  return result;
}

Placed ReadWriteCode::encode(const Symbols& data, const Symbols& slack) const {
  require(data.size() == parameters_.k && slack.size() == this->slack(),
          "encoding needs k symbols of data and r - k of slack");
  return place(multiply(generator_, joined(data, slack)));
}

Symbols ReadWriteCode::read(const Placed& stored) const {
  Symbols message = decode(stored);
  message.resize(parameters_.k);
  return message;
}

Placed ReadWriteCode::write(const Placed& stored, const Symbols& data,
                            std::span<const unsigned> writable) const {
  return switch_to(*this, stored, data, writable);
}

Placed ReadWriteCode::differential_write(const Symbols& delta,
                                         std::span<const unsigned> writable) const {
  const Symbol unchanged(delta.empty() ? 0 : delta.front().size());
  return complete(delta, Symbols(slack(), unchanged), writable);
}

std::optional<Placed> ReadWriteCode::repair(const Placed& stored) const {
  require_readable(stored, parameters_);
  Placed corrected = stored;
  if (generator_ == read_write_vandermonde(parameters_.n, parameters_.r)) {
    std::vector<uint8_t*> row(parameters_.n);
    std::vector<unsigned> present;
    for (auto& [position, symbol] : corrected) {
      row[position] = symbol.data();
      present.push_back(position);
    }
    const auto locator = ErrorLocator::for_vandermonde(parameters_.n, parameters_.r, present);
    repair_columns(*locator, row, stored.begin()->second.size());
  }
  Placed word = place(multiply(generator_, decode(corrected)));
  if (!std::ranges::includes(word, corrected)) return std::nullopt;
  return word;
}

Placed ReadWriteCode::switch_to(const ReadWriteCode& next, const Placed& stored,
                                const Symbols& data, std::span<const unsigned> writable) const {
  const std::vector<unsigned> kept = next.untouched(writable);
  require(kept.empty() || kept.back() < parameters_.n, "every new position must be writable");
  return next.complete(data, multiply(generator_.select_rows(kept), decode(stored)), writable);
}

}  // namespace nmraid
