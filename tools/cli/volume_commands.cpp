// `volume create`, `set`, `destroy`, `clone` and `flatten`.

#include <nlohmann/json.hpp>

#include "tools/cli/commands.h"
#include "tools/cli/describe_volumes.h"
#include "tools/cli/name_arguments.h"

namespace nmraid {
namespace {

// The settings that every volume can be given when it is made.
Arguments& declare_settings(Arguments& arguments, SettingsWish& wish) {
  const auto store_group = [&wish](const std::string& word) { wish.group = word; };
  return arguments
      .size("--sector-size", wish.sector_size, "Of its device: 512 or 4096, or 0 for no choice")
      .value("--group", "GROUP", store_group, "Give it a socket of its own, for this group")
      .toggle("--shared", wish.shared, "Let several clients write at once")
      .toggle("--hide-contents", wish.hide_contents,
              "Keep this host away from the partitions and LVM inside it");
}

void check_volume_action(const std::string& word) {
  if (word == "create") return;
  for (const char* command : {"list", "set", "resize", "rename", "destroy", "snapshot", "clone"}) {
    if (word == command)
      Arguments::refuse(fmt::format("write 'nmraid {}', without 'volume'", word));
  }
  Arguments::refuse("'" + word + "' is not create; write 'nmraid volume create ARRAY/NAME SIZE'");
}

void check_named_in_full(const WholeName& name) {
  if (!name.bare) return;
  Arguments::refuse(fmt::format("{0} is the array; write {0}/NAME for a new volume", name.array));
}

std::string describe_settings(const Json& volume) {
  const std::string traits = describe_traits(volume);
  return fmt::format("{}: {}, {}{}{}.\n", volume.value("name", ""), format_size(volume.at("size")),
                     volume.at("thin") ? "" : "reserved",
                     !volume.at("thin") && !traits.empty() ? ", " : "", traits);
}

std::string describe_new_volume(const Json& volume) {
  return fmt::format("Created {}Serve it from {}, or run:\n    nmraid attach {}\n",
                     describe_settings(volume), volume.value("uri", ""), volume.value("name", ""));
}

std::string describe_destruction(const Json& reply) {
  const std::string name = reply.at("name");
  const Json& frees = reply.at("frees");
  if (frees.is_null()) return name + " is destroyed. Its room comes back in the background.\n";
  if (reply.at("dry_run")) {
    return fmt::format("Destroying {} would free {}.\n", name, format_size(frees));
  }
  return fmt::format("{} is destroyed, which frees {}.\n", name, format_size(frees));
}

std::string describe_flattening(const Json& volume) {
  if (volume.at("origin").is_null()) return volume.value("name", "") + " has no origin now.\n";
  return fmt::format(
      "{0} is copying what it shares with {1}. It is flat when this shows no origin:\n"
      "    nmraid list {0}\n",
      volume.value("name", ""), volume.value("origin", ""));
}

}  // namespace

Action volume_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<CreateVolumeRequest>>();
  SettingsWish& wish = call->request.settings;
  arguments.value("ACTION", "", check_volume_action, "create").required();
  call->declare(arguments, NameKind::volume)
      .size("SIZE", call->request.size, "The volume's size")
      .required()
      .toggle("--thin", wish.thin, "Set no room aside: it takes room as it is written")
      .check([call] { check_named_in_full(call->target); });
  declare_settings(arguments, wish);
  return [call](bool) { return submit(call->name, call->request, describe_new_volume); };
}

Action set_command(Arguments& arguments) {
  struct SetCall : VolumeCall<SetRequest> {
    std::optional<bool> reserve;
  };
  const auto call = std::make_shared<SetCall>();
  SettingsWish& wish = call->request.settings;
  call->declare(arguments, NameKind::volume)
      .toggle("--thin", wish.thin, "Give up the room that it has reserved and not written")
      .toggle("--reserve", call->reserve, "Set room aside for its whole size")
      .toggle("--read-only", wish.read_only, "Refuse writes");
  declare_settings(arguments, wish).check([call, &wish] {
    if (wish.thin && call->reserve) Arguments::refuse("Give --thin or --reserve, not both");
    if (call->reserve) wish.thin = !*call->reserve;
    if (wish == SettingsWish()) Arguments::refuse("A setting, such as --thin, is required");
  });
  return [call](bool) { return submit(call->name, call->request, describe_settings); };
}

Action destroy_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<DestroyRequest>>();
  call->declare(arguments, NameKind::either)
      .flag("--recursive", call->request.recursive, "Destroy a volume's snapshots with it")
      .flag("--dry-run", call->request.dry_run, "Only say what it would free");
  return [call](bool) { return submit(call->name, call->request, describe_destruction); };
}

Action clone_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<CloneRequest>>();
  const auto store_name = [call](const std::string& word) {
    const WholeName name = second_name_from(word, NameKind::volume, call->target);
    check_named_in_full(name);
    call->request.to = name.within.volume;
  };
  call->declare(arguments, NameKind::snapshot)
      .value("NEW_VOLUME", "", store_name, "Such as tank/vm7")
      .required();
  declare_settings(arguments, call->request.settings);
  return [call](bool) { return submit(call->name, call->request, describe_new_volume); };
}

Action flatten_command(Arguments& arguments) {
  const auto call = std::make_shared<VolumeCall<FlattenRequest>>();
  call->declare(arguments, NameKind::volume);
  return [call](bool) { return submit(call->name, call->request, describe_flattening); };
}

}  // namespace nmraid
