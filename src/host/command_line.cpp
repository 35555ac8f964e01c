#include "host/command_line.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>

#include "base/log.h"
#include "host/json.h"
#include "host/places.h"

namespace nmraid {
namespace {

void add_setting(CLI::App& app, const Setting& setting, DaemonArguments& arguments) {
  const std::string option = std::string("--") + setting.name;
  if (setting.value_name.empty()) {
    const auto store = [&](int64_t count) {
      arguments.settings[setting.name] = count > 0 ? "true" : "false";
    };
    app.add_flag_function(option, store, setting.help);
    return;
  }
  const auto store = [&, option](const std::string& value) {
    DaemonOptions trial;
    if (const Status set = setting.apply(trial, value); !set) {
      throw CLI::ValidationError(option, set.error().message);
    }
    arguments.settings[setting.name] = setting.is_path() ? absolute_path(value) : value;
  };
  app.add_option_function<std::string>(option, store, setting.help)
      ->type_name(std::string(setting.value_name));
}

}  // namespace

void add_array_name(CLI::App& app, std::string& name, bool required) {
  const auto store = [&name](const std::string& value) {
    if (const Status valid = check_array_name(value); !valid) {
      throw CLI::ValidationError(valid.error().message);
    }
    name = value;
  };
  app.add_option_function<std::string>("NAME", store, "The array")
      ->type_name("")
      ->required(required);
}

void add_daemon_options(CLI::App& app, DaemonArguments& arguments) {
  add_array_name(app, arguments.name);
  const auto store_members = [&](const std::vector<std::string>& members) {
    for (const std::string& member : members) arguments.members.push_back(absolute_member(member));
  };
  app.add_option_function<std::vector<std::string>>(
         "MEMBER", store_members, "Files, block devices or NBD URIs (default: find them)")
      ->type_name("");
  const auto store_config = [&](const std::string& path) {
    arguments.config = absolute_path(path);
  };
  app.add_option_function<std::string>("--config", store_config,
                                       "Options in JSON (default /etc/nmraid/NAME.json)")
      ->type_name("FILE");
  app.add_flag("--force", arguments.force, "Start, and write, with too few members");
  for (const Setting& setting : settings()) add_setting(app, setting, arguments);
}

std::optional<int> parse_words(CLI::App& app, std::vector<std::string> words) {
  const bool json = std::ranges::count(words, "--json") != 0;
  app.set_version_flag("--version", app.get_name() + " " NMRAID_VERSION);
  try {
    std::ranges::reverse(words);
    app.parse(words);
    return {};
  } catch (const CLI::Success& success) {
    return app.exit(success);
  } catch (const CLI::ParseError& error) {
    std::string command = app.get_name();
    for (const CLI::App* chosen : app.get_subcommands()) command += " " + chosen->get_name();
    const Error wrong = fail(Errc::invalid, "{}; see '{} --help'", error.what(), command);
    if (json) fmt::print("{}\n", error_line(wrong));
    fmt::print(stderr, "{}: {}\n", app.get_name(), printable(wrong.message));
    return kWrongUsage;
  }
}

std::variant<DaemonArguments, int> parse_daemon_arguments(std::vector<std::string> words) {
  DaemonArguments arguments;
  CLI::App app("Serves one nmraid array over NBD, in the foreground.", "nmraidd");
  add_daemon_options(app, arguments);
  app.add_flag("--service", arguments.service, "Also take the options that 'nmraid start' left");
  app.add_flag("--json", arguments.json, "Print the status as JSON once it serves, or the error");
  // Between two daemons, so the help leaves it out.
  app.add_option("--check-restart", arguments.check_restart)->group("");
  if (const auto status = parse_words(app, std::move(words))) return *status;
  return arguments;
}

}  // namespace nmraid
