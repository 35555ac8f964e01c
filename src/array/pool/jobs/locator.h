#pragma once

#include <vector>

#include "array/api/engine.h"
#include "array/pool/assembly/store.h"

namespace nmraid {

Task<Result<std::vector<RowBlock>>> locate_row(Store& store, uint64_t volume_offset);
Task<Result<MemberPlace>> locate_place(Store& store, MemberId member, uint64_t offset);

}  // namespace nmraid
