#include <map>
#include <mutex>
#include <stdexcept>
#include <string>

#include "code/codes/caching_code.h"

namespace nmraid {
namespace {

// Beyond this many, the codes that nobody holds are dropped.
constexpr size_t kCachedCodes = 16;

std::shared_ptr<const Code> make_code(const Shape& shape) {
  if (const auto problem = shape_problem(shape)) throw std::invalid_argument(*problem);
  if (shape.kind == CodeKind::xor_array) return make_xor_code(shape);
  if (shape.kind == CodeKind::rw) return make_rw_code(shape);
  return make_matrix_code(shape);
}

}  // namespace

std::shared_ptr<const Code> Code::get(const Shape& shape) {
  static std::mutex mutex;
  static std::map<Shape, std::shared_ptr<const Code>> codes;
  const std::lock_guard lock(mutex);
  if (const auto found = codes.find(shape); found != codes.end()) return found->second;
  if (codes.size() >= kCachedCodes) {
    std::erase_if(codes, [](const auto& entry) { return entry.second.use_count() == 1; });
  }
  return codes.emplace(shape, make_code(shape)).first->second;
}

std::shared_ptr<const Plan> CachingCode::plan(const ElementSet& known,
                                              const ElementSet& wanted) const {
  if (auto cached = cache_.find(known, wanted)) return cached;
  if (known.size() != elements() || wanted.size() != elements()) {
    throw std::invalid_argument("a plan for " + to_string(shape_) + " needs sets of " +
                                std::to_string(elements()) + " elements");
  }
  std::vector<unsigned> missing = list_elements(wanted);
  std::erase_if(missing, [&](unsigned element) { return known[element]; });
  const auto made = missing.empty() ? matrix_plan({}, missing) : make_plan(known, missing);
  cache_.insert(known, wanted, made);
  return made;
}

void CachingCode::refuse_as_data(unsigned element) const {
  throw std::out_of_range(std::to_string(element) + " is no data element of " + to_string(shape_));
}

void CachingCode::require_parity(unsigned element) const {
  if (element < data_elements() || element >= stored_elements()) {
    throw std::out_of_range(std::to_string(element) + " is no parity element of " +
                            to_string(shape_));
  }
}

}  // namespace nmraid
