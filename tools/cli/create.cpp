#include <unistd.h>

#include <algorithm>
#include <map>
#include <nlohmann/json.hpp>

#include "array/api/create.h"
#include "array/api/examine.h"
#include "control/history.h"
#include "control/names.h"
#include "control/status_json.h"
#include "devices/member_opener.h"
#include "devices/transfer.h"
#include "format/claim_offset.h"
#include "format/label.h"
#include "host/footprint.h"
#include "host/guard_table.h"
#include "host/member_checks.h"
#include "host/name_lock.h"
#include "host/places.h"
#include "host/refused_start.h"
#include "host/remembered.h"
#include "host/self_test.h"
#include "host/tracer.h"
#include "tools/cli/commands.h"
#include "tools/cli/member_files.h"
#include "tools/cli/member_identity.h"
#include "tools/cli/terminal.h"

namespace nmraid {
namespace {

struct CreateCall {
  std::string name;
  std::vector<std::string> members;
  ShapeWish shape;
  // All but the name and the shape.
  CreateOptions layout;
  std::optional<uint64_t> member_size;
  TlsOptions tls;
  std::optional<uint64_t> strip_size;
  bool force = false;
  bool dry_run = false;
};

Error named_twice(const std::string& member, const std::string& other) {
  return fail(Errc::refused, "{} is named twice{}; every member must be a different one", member,
              member == other ? "" : ", wholly or in part, also as " + other);
}

Status check_distinct(const std::vector<std::string>& members) {
  std::vector<std::string> identities;
  std::vector<Footprint> footprints;
  for (const std::string& member : members) {
    identities.push_back(identity_of(member));
    footprints.emplace_back(member);
    for (size_t i = 0; i + 1 < identities.size(); ++i) {
      if (same_member(identities[i], identities.back()) ||
          footprints[i].overlaps(footprints.back())) {
        return named_twice(members[i], member);
      }
    }
  }
  return {};
}

Result<CreateOptions> options_of(const CreateCall& call) {
  const size_t others = call.shape.parity.value_or(0) + call.layout.spare_room;
  const size_t needed = others + call.shape.data.value_or(1);
  if (call.members.size() < needed) {
    return fail(Errc::invalid,
                "that takes at least {} members, not {}; name more, or lower --parity", needed,
                call.members.size());
  }
  const Result<Shape> shape =
      call.shape.applied_to({CodeKind::rs, static_cast<unsigned>(call.members.size() - others), 0});
  if (!shape) return shape.error();
  CreateOptions options = call.layout;
  options.name = call.name;
  options.shape = *shape;
  options.strip_size = call.strip_size.value_or(options.strip_size);
  options.strips_may_grow = !call.strip_size;
  return options;
}

// Checks everything before it writes anything, and takes back the files that it made if it fails.
class Creation {
 public:
  Creation(EventLoop& loop, const CreateCall& call)
      : loop_(loop), call_(call), opener_(loop, access_for(call)) {}

  // The members', once run() has succeeded.
  const std::vector<uint64_t>& sizes() const { return sizes_; }

  Task<Result<CreateReport>> run(CreateOptions options) {
    Result<CreateReport> report = co_await create(std::move(options));
    for (const Candidate& member : members_) {
      if (member.device) member.device->close();
    }
    co_await opener_.settle();
    if (!report) {
      for (const std::string& path : made_) unlink(path.c_str());
    }
    co_return report;
  }

 private:
  // Even a claim is a write.
  static MemberOpenerOptions access_for(const CreateCall& call) {
    if (call.dry_run) return {.read_only = true, .exclusive = false, .tls = call.tls};
    return {.claim_offset = kClaimOffset, .tls = call.tls};
  }

  Task<Result<CreateReport>> create(CreateOptions options) {
    for (const std::string& path : call_.members) {
      Candidate& member = members_.emplace_back();
      member.path = path;
      const Status usable = co_await check(member);
      if (!usable && !(call_.dry_run && member.device)) co_return usable.error();
      if (!usable) tell("warning: " + usable.error().message);
      sizes_.push_back(member.device ? member.device->size() : *call_.member_size);
    }
    Result<CreateReport> plan = plan_array(options, sizes_);
    if (!plan || call_.dry_run) co_return plan;
    for (Candidate& member : members_) {
      if (member.device) continue;
      if (const Status made = co_await make(member); !made) co_return made.error();
    }
    if (const Status apart = co_await check_apart(); !apart) co_return apart.error();
    Result<CreateReport> report = co_await create_array(loop_, options, members_);
    if (!report) co_return report;
    if (const Status finished = co_await finish(); !finished) co_return finished.error();
    co_return report;
  }

  // Opens the member, unless it is still to be made.
  Task<Status> check(Candidate& member) {
    if (is_missing_file(member.path)) {
      if (call_.member_size) co_return Status();
      if (Status full = check_full_path(member.path); !full) co_return full;
      co_return fail(Errc::not_found, "{} does not exist; --member-size SIZE makes missing files",
                     member.path);
    }
    const Result<Candidate> opened = co_await open_unused(loop_, opener_, member.path);
    if (!opened) co_return opened.error();
    member.device = opened->device;
    if (Status fit = co_await check_fit_for_new_member(loop_, member.path); !fit) co_return fit;
    const DiskContents contents = co_await inspect_contents(loop_, member);
    contents_[member.path] = contents;
    if (call_.force) co_return Status();
    if (Status blank = check_no_signature(member.path, contents); !blank) co_return blank;
    const Result<MemberReport> label = co_await examine_member(loop_, member);
    if (label) {
      co_return fail(
          Errc::refused,
          "{} is a member of the array '{}'; if that is not needed, --force overwrites it",
          member.path, label->array_name);
    }
    if (label.error().code == Errc::not_found) co_return Status();
    co_return fail(Errc::refused, "{} may belong to an array ({}); --force overwrites it",
                   member.path, label.error().message);
  }

  Task<Status> make(Candidate& member) {
    if (Status made = make_member_file(member.path, *call_.member_size); !made) co_return made;
    made_.push_back(member.path);
    const Result<Candidate> opened = co_await open_unused(loop_, opener_, member.path);
    if (!opened) co_return opened.error();
    member.device = opened->device;
    co_return Status();
  }

  // Two URIs, or a URI and a file, may lead to one disk.
  Task<Status> check_apart() {
    Tracer tracer(loop_, members_);
    co_await tracer.save();
    Status apart = co_await tracer.plant();
    // Of two claims on one export, the second finds it taken.
    if (!apart)
      apart = fail(Errc::gone, "{}; it dropped out, or is named twice", apart.error().message);
    for (const Candidate& member : members_) {
      // No other path can lead to a file that was made just now.
      if (!apart || !contents_.contains(member.path)) continue;
      const auto other = co_await tracer.seen_through(member, contents_[member.path]);
      if (other) apart = named_twice(member.path, *other);
    }
    if (!apart) co_await tracer.take_back();
    co_return apart;
  }

  // Erases what --force has overruled, and guards the whole disks.
  Task<Status> finish() {
    co_await opener_.settle();
    for (Candidate& member : members_) {
      const bool guarded = call_.layout.format != kFirstFormat && takes_guard_table(member.path);
      if (!guarded && !call_.force) continue;
      const Result<std::shared_ptr<Device>> device = co_await opener_.open(member.path);
      if (!device) co_return device.error();
      member.device = *device;
      if (call_.force) co_await erase_signatures(loop_, member, call_.layout.format);
      if (guarded) co_await guard(member);
      const int error =
          co_await transfer(loop_, member.device, IoKind::flush, 0, Buffer(), kFlushTimeout);
      if (error != 0) co_return errno_error(error, "cannot flush " + member.path);
    }
    co_return Status();
  }

  // The array works without the guard table, and each start tries again.
  Task<> guard(Candidate member) {
    const Result<MemberReport> label = co_await examine_member(loop_, member);
    Status guarded = label ? Status() : Status(label.error());
    if (label) guarded = co_await write_guard_table(loop_, member, call_.name, label->member_uuid);
    if (!guarded) {
      tell(fmt::format("warning: {} has no partition table: {}", member.path,
                       guarded.error().message));
    }
  }

  static constexpr Duration kFlushTimeout = std::chrono::seconds(60);

  EventLoop& loop_;
  const CreateCall& call_;
  MemberOpener opener_;
  std::vector<Candidate> members_;
  std::map<std::string, DiskContents> contents_;
  std::vector<std::string> made_;
  std::vector<uint64_t> sizes_;
};

// Hints go by name, so the older array's is about to be overwritten.
void warn_of_namesake(const CreateCall& call) {
  std::string others;
  for (const std::string& path : recall(call.name).members) {
    const auto reused = [&](const std::string& member) { return same_member(member, path); };
    if (!is_missing_file(path) && std::ranges::none_of(call.members, reused))
      others += " " + shell_word(path);
  }
  if (others.empty()) return;
  tell(
      fmt::format("warning: 'nmraid start {}' now means the new array; an older one of that name "
                  "starts only with its members named:{}",
                  call.name, others));
}

std::string describe_layouts(const std::vector<Layout>& layouts, const Shape& chosen) {
  std::vector<std::vector<std::string>> rows = {{"OPTION", "CODE", "HOLDS"}};
  for (const Layout& layout : layouts) {
    rows.push_back({fmt::format("--data {}", layout.shape.data), to_string(layout.shape),
                    format_size(layout.max_size)});
    if (layout.shape == chosen) rows.back().emplace_back("(chosen)");
  }
  return format_table(rows);
}

Report report_of(const CreateCall& call, const CreateOptions& options,
                 const std::vector<uint64_t>& sizes, const CreateReport& made) {
  const std::optional<Layout> better = better_layout(options, sizes, made.max_size);
  Json json = {{"name", call.name},
               {"uuid", call.dry_run ? Json() : Json(made.uuid)},
               {"size", made.size},
               {"code", shape_json(options.shape)},
               {"can_lose", made.can_lose},
               {"stripe_size", made.stripe_size},
               {"growth_limit", made.growth_limit},
               {"dry_run", call.dry_run},
               {"better_layout", layout_json(better)}};
  std::string text = fmt::format(
      "{} {}: {} on {} members, {}.\nIt survives the loss of any {}.",
      call.dry_run ? "Would create" : "Created", call.name,
      made.size == 0 ? format_size(made.max_size) + " free for volumes" : format_size(made.size),
      call.members.size(), to_string(options.shape), counted(made.can_lose, "member"));
  if (call.dry_run) {
    const std::vector<Layout> layouts = all_layouts(options, sizes);
    for (const Layout& layout : layouts) json["layouts"].push_back(layout_json(layout));
    text += fmt::format(" It can grow to {} at most.\n\n{}", format_size(made.growth_limit),
                        describe_layouts(layouts, options.shape));
  } else {
    text += fmt::format(" Start it with:\n    nmraid start {}\n", call.name);
    if (made.size == 0) {
      text += fmt::format("Then make volumes:\n    nmraid volume create {}/NAME SIZE\n", call.name);
    }
  }
  if (better) {
    text += fmt::format(
        "\nWith --data {}, the same members would hold {} instead of {}.{}\n", better->shape.data,
        format_size(better->max_size), format_size(made.max_size),
        call.dry_run ? ""
                     : " To have that, create the array again with --force before you use it.");
  }
  return {to_line(json), text};
}

Outcome run_create(const CreateCall& call) {
  if (const Status sound = self_test(); !sound) return sound.error();
  const Result<CreateOptions> options = options_of(call);
  if (!options) return options.error();
  if (const Status distinct = check_distinct(call.members); !distinct) return distinct.error();
  if (!call.dry_run && NameLock::holder(call.name)) {
    return fail(Errc::busy, "the name {} is in use by a running array; stop that, or pick another",
                call.name);
  }
  const Result<std::unique_ptr<EventLoop>> loop = EventLoop::create();
  if (!loop) return loop.error();
  Creation creation(**loop, call);
  const Result<CreateReport> made = (*loop)->run(creation.run(*options));
  if (!made) return made.error();
  if (!call.dry_run) {
    std::ranges::for_each(call.members, reread_partitions);
    warn_of_namesake(call);
    remember(call.name, {made->uuid, call.members});
    forget_refused_start(call.name);
    std::string words = "create " + to_string(options->shape);
    for (const std::string& member : call.members) words += " " + shell_word(member);
    record_offline_command(call.name, words);
  }
  return report_of(call, *options, creation.sizes(), *made);
}

}  // namespace

Action create_command(Arguments& arguments) {
  const auto call = std::make_shared<CreateCall>();
  CreateOptions& layout = call->layout;
  arguments.array(call->name)
      .count("--parity", "M", call->shape.parity, "Parity strips: how many members may be lost")
      .required()
      .count("--data", "N", call->shape.data,
             "Data strips (default: what parity and spare room leave)")
      .code(call->shape, "The code (default rs)")
      .size("--size", layout.size,
            "Size of the volume main (default: all that fits); 0 leaves all for others")
      .member_size(call->member_size)
      .count("--spare-room", "COUNT", layout.spare_room,
             "Keep room to rebuild this many members with no new disk")
      .size("--growth-limit", layout.growth_limit, "Let the volumes sum to this size later")
      .size("--strip-size", call->strip_size, "A member's part of a stripe (default 256K or more)")
      .count("--format", "1|2|3", layout.format,
             "On-disk format (default 3); release 1.1 opens 1 and 2, and 1.0 only 1")
      .flag("--dry-run", call->dry_run, "Only show what each layout would give")
      .flag("--force", call->force, "Overwrite file systems, partition tables and other arrays")
      .targets(call->members, "Files, block devices or NBD URIs")
      .required()
      .tls(call->tls);
  return [call](bool) { return run_create(*call); };
}

}  // namespace nmraid
