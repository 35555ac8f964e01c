#include "array/api/create.h"

#include <algorithm>
#include <bit>

#include "array/pool/assembly/sizing.h"
#include "array/pool/members/context.h"
#include "array/pool/members/io_batch.h"
#include "array/pool/members/survey.h"
#include "array/pool/placement/capacity.h"

namespace nmraid {
namespace {

constexpr Duration kCreateTimeout = std::chrono::seconds(60);

struct ArrayPlan {
  Geometry geometry;
  std::vector<uint64_t> regions;
  CreateReport report;
};

Status check_request(const CreateOptions& options, size_t members) {
  if (const auto problem = shape_problem(options.shape)) return Error{Errc::invalid, *problem};
  if (options.name.empty() || options.name.size() > kMaxNameLength) {
    return fail(Errc::invalid, "a name has 1 to {} characters", kMaxNameLength);
  }
  if (!std::has_single_bit(options.strip_size) || options.strip_size < kBlockSize ||
      options.strip_size > kMiB) {
    return fail(Errc::invalid, "the strip size must be a power of two from 4K to 1M");
  }
  if (options.format < kFirstFormat || options.format > kNewestFormat) {
    return fail(Errc::invalid, "there is no format {}; choose from {} to {}", options.format,
                kFirstFormat, kNewestFormat);
  }
  const size_t needed = options.shape.width() + options.spare_room;
  if (members < needed || members > Manifest::kMaxMembers) {
    return fail(Errc::invalid, "{} needs from {} to {} members here, and {} are named",
                to_string(options.shape), needed, Manifest::kMaxMembers, members);
  }
  if (options.size && *options.size < kBlockSize && (*options.size > 0 || options.format < 3)) {
    return fail(Errc::invalid, "the volume needs a size of at least 4K");
  }
  return {};
}

Result<ArrayPlan> make_plan(const CreateOptions& options, const std::vector<uint64_t>& sizes) {
  if (const Status status = check_request(options, sizes.size()); !status) return status.error();
  Result<Geometry> chosen = choose_geometry(options, sizes);
  for (CreateOptions larger = options;
       !chosen && options.strips_may_grow && larger.strip_size < kMiB;) {
    larger.strip_size *= 2;
    chosen = choose_geometry(larger, sizes);
  }
  if (!chosen) return chosen.error();
  ArrayPlan plan{*chosen, {}, {}};
  const Geometry& geometry = plan.geometry;
  if (!geometry.plausible() || StripeLayout::problem(geometry, options.shape)) {
    return fail(Errc::invalid,
                "the log is too small for stripes of {}; use larger members or "
                "smaller strips",
                to_string(options.shape));
  }
  for (const uint64_t size : sizes) plan.regions.push_back(geometry.regions_to_use(size));
  const uint64_t capacity = volume_capacity(geometry, StripeLayout(geometry, options.shape),
                                            plan.regions, options.spare_room);
  if (capacity == 0 || std::ranges::min(plan.regions) == 0) {
    return fail(Errc::refused, "a member of {} is too small; each needs at least {}",
                format_size(std::ranges::min(sizes)),
                format_size(geometry.member_size(3) + 2 * kMiB));
  }
  const uint64_t size = round_up(options.size.value_or(capacity), kBlockSize);
  if (size > capacity) {
    return fail(Errc::refused,
                "a volume of {} does not fit: these members hold {} ({} bytes); choose a smaller "
                "--size, or more or larger members",
                format_size(size), format_size(capacity), capacity);
  }
  const uint64_t limit = std::max(capacity, growth_limit_of(geometry, options, sizes.size()));
  if (limit < options.growth_limit) {
    return fail(Errc::refused,
                "an array on these members can grow to {} at most; lower --growth-limit, or use "
                "larger members or a larger --strip-size",
                format_size(limit));
  }
  plan.report = {"", size, geometry.stripe_size(), limit, options.shape.tolerance(), capacity};
  return plan;
}

std::optional<Layout> layout_of(CreateOptions options, const Shape& shape,
                                const std::vector<uint64_t>& sizes) {
  options.shape = shape;
  options.size.reset();
  const Result<ArrayPlan> plan = make_plan(options, sizes);
  if (!plan) return {};
  return Layout{shape, plan->report.max_size};
}

Task<> initialise(Runtime& runtime, DriveRef drive, Label label, Buffer manifest, Status& result) {
  Status status = co_await initialise_member(runtime, drive, label);
  if (status) {
    IoBatch batch(runtime);
    for (unsigned place = 0; place < 4; ++place) {
      batch.write(*drive, label.geometry.manifest_start(place / 2, place % 2), {manifest});
    }
    status = co_await finish_writes(batch, drive);
  }
  if (!status) result = status;
}

}  // namespace

Result<CreateReport> plan_array(const CreateOptions& options, const std::vector<uint64_t>& sizes) {
  const auto plan = make_plan(options, sizes);
  if (!plan) return plan.error();
  return plan->report;
}

std::vector<Layout> all_layouts(CreateOptions options, const std::vector<uint64_t>& sizes) {
  std::vector<Layout> layouts;
  Shape shape = options.shape;
  for (shape.data = 1; shape.width() <= sizes.size(); ++shape.data) {
    if (const auto layout = layout_of(options, shape, sizes)) layouts.push_back(*layout);
  }
  return layouts;
}

std::optional<Layout> better_layout(CreateOptions options, const std::vector<uint64_t>& sizes,
                                    uint64_t max_size) {
  std::optional<Layout> best;
  for (const Shape& shape : promising_shapes(options.shape, sizes, options.spare_room)) {
    const std::optional<Layout> layout = layout_of(options, shape, sizes);
    if (layout && layout->beats(max_size) && (!best || layout->max_size > best->max_size)) {
      best = layout;
    }
  }
  return best;
}

Task<Result<CreateReport>> create_array(Runtime& runtime, CreateOptions options,
                                        std::vector<Candidate> members) {
  std::vector<uint64_t> sizes;
  sizes.reserve(members.size());
  for (const Candidate& member : members) sizes.push_back(member.device->size());
  auto plan = make_plan(options, sizes);
  if (!plan) co_return plan.error();

  Label label{random_uuid(runtime), {}, options.name, runtime.unix_seconds(), plan->geometry};
  label.version = options.format;
  label.features = features_of(options.format);
  Manifest manifest{.epoch = 1, .epoch_id = random_id(runtime), .generation = 1};
  manifest.size = plan->report.size;
  manifest.shape = options.shape;
  manifest.format_3 = options.format >= 3;
  if (label.version > kFirstFormat) {
    manifest.division = LogDivision::choose(label.geometry, {options.shape});
  }
  manifest.spare_room = options.spare_room;
  manifest.checkpoint.log_id = random_id(runtime);
  for (size_t i = 0; i < members.size(); ++i) {
    const auto id = static_cast<uint16_t>(i);
    manifest.seats.push_back({id, static_cast<uint32_t>(plan->regions[i])});
    manifest.members.push_back({.id = id, .seat = id, .uuid = random_uuid(runtime)});
    manifest.members.back().size = sizes[i];
    manifest.members.back().path = members[i].path;
  }
  const Buffer pages = encode_manifest(label.array, label.geometry, manifest);
  Status status;
  TaskGroup group(runtime);
  std::vector<DriveRef> drives;
  for (size_t i = 0; i < members.size(); ++i) {
    label.member = manifest.members[i].uuid;
    drives.push_back(std::make_shared<Drive>(runtime, members[i], kCreateTimeout));
    group.start(initialise(runtime, drives.back(), label, pages, status));
  }
  co_await group.join();
  for (const DriveRef& drive : drives) drive->close();
  if (!status) co_return status.error();
  plan->report.uuid = to_string(label.array);
  co_return plan->report;
}

}  // namespace nmraid
