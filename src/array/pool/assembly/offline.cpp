#include "array/api/offline.h"

#include "array/pool/assembly/load.h"

namespace nmraid {
namespace {

// The drives, for as long as a command needs them.
class StoppedArray {
 public:
  StoppedArray(Runtime& runtime, const ArrayOptions& options, std::vector<Candidate> candidates)
      : runtime_(runtime),
        wake_(runtime),
        options_{.name = options.name,
                 .uuid = options.uuid,
                 .memory = options.memory,
                 .recall = options.recall} {
    for (Candidate& candidate : candidates) {
      drives_.push_back(
          std::make_shared<Drive>(runtime, std::move(candidate), options.member_timeout));
      drives_.back()->wait_for_space(false);
    }
  }
  StoppedArray(const StoppedArray&) = delete;
  StoppedArray& operator=(const StoppedArray&) = delete;
  ~StoppedArray() {
    for (const DriveRef& drive : drives_) drive->close();
  }

  Task<Result<Loaded>> load() { return load_store(runtime_, wake_, options_, drives_); }
  Task<Result<Loaded>> load_as(const std::string& name) {
    options_.name = name;
    return load();
  }

 private:
  Runtime& runtime_;
  Signal wake_;
  LoadOptions options_;
  std::vector<DriveRef> drives_;
};

// Empty when every seat has a member that is up to date.
std::string list_shortcomings(const Store& store) {
  std::string text;
  for (const MemberRef& member : store.roster.members()) {
    if (member->spare() || store.roster.health(member->seat) == SeatHealth::complete) continue;
    text += fmt::format("{}{} is {}", text.empty() ? "" : ", ", member->title(),
                        member->drive ? "out of date" : "missing");
  }
  return text;
}

}  // namespace

Task<Prospect> assess_array(Runtime& runtime, ArrayOptions options,
                            std::vector<Candidate> candidates) {
  using Start = Prospect::Start;
  StoppedArray array(runtime, options, std::move(candidates));
  const Result<Loaded> loaded = co_await array.load();
  if (!loaded) co_return Prospect{Start::refused, loaded.error().message};
  const Store& store = *loaded->store;
  const std::string shortcomings = list_shortcomings(store);
  if (loaded->incomplete) co_return Prospect{Start::refused, shortcomings};
  if (store.stopped()) co_return Prospect{Start::read_only, store.condition.reason()};
  co_return Prospect{shortcomings.empty() ? Start::healthy : Start::degraded, shortcomings};
}

Task<Result<RenameReport>> rename_array(Runtime& runtime, ArrayOptions options,
                                        std::vector<Candidate> candidates, std::string new_name) {
  StoppedArray array(runtime, options, std::move(candidates));
  Result<Loaded> loaded = co_await array.load();
  if (!loaded && loaded.error().code == Errc::not_found) {
    // A rename that was cut short may have given the new name to some members already.
    Result<Loaded> renamed = co_await array.load_as(new_name);
    if (renamed) loaded = std::move(renamed);
  }
  if (!loaded) co_return loaded.error();
  const Store& store = *loaded->store;
  if (store.stopped()) {
    co_return fail(Errc::refused, "only an array that can start writable gets a new name, and {}",
                   store.condition.reason());
  }
  Label label = store.context.label;
  label.name = new_name;
  ++label.revision;
  std::set<Uuid> renamed;
  for (Survey& survey : loaded->surveys) {
    const DriveRef drive = survey.drive;
    if (store.roster.find(survey.label.member)->drive != drive) continue;
    adopt_label(survey, label);
    drive->wait_for_space(false);
    const Status written = co_await write_labels(runtime, drive, survey.label, survey.bad_labels);
    if (written) renamed.insert(survey.label.member);
    if (!written) log_warning("{}", written.error().message);
  }
  if (renamed.empty()) co_return fail(Errc::io, "no member has taken the new name");
  RenameReport report{.uuid = to_string(label.array)};
  for (const MemberRef& member : store.roster.members()) {
    if (member->path.empty()) continue;
    report.members.push_back(member->path);
    if (!renamed.contains(member->uuid)) report.absent.push_back(member->path);
  }
  co_return report;
}

}  // namespace nmraid
