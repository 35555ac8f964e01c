#pragma once

#include <functional>
#include <optional>
#include <span>
#include <string>
#include <variant>
#include <vector>

#include "base/result.h"
#include "control/request.h"
#include "host/settings.h"

namespace CLI {
class App;
class Option;
}  // namespace CLI

namespace nmraid {

// Declares the arguments of one command. Parsing fills the places that they name, with sizes parsed
// and paths made absolute. A name with no dashes is a positional argument.
class Arguments {
 public:
  using Store = std::function<void(const std::string&)>;

  explicit Arguments(CLI::App& command) : command_(&command) {}

  // For a Store or a check: ends the parsing as wrong usage.
  [[noreturn]] static void refuse(const std::string& message);
  static uint64_t size_from(const std::string& name, const std::string& text);

  Arguments& value(const std::string& name, const char* type, const Store& store, const char* help);
  // Calls `store` for each word. An option must be repeated for each.
  Arguments& values(const std::string& name, const char* type, const Store& store,
                    const char* help);
  // Applies to the last of those, or of the kinds below but for flags.
  Arguments& required();
  // Runs when all arguments are stored.
  Arguments& check(std::function<void()> complete);

  Arguments& flag(const std::string& name, bool& place, const std::string& help);
  // A flag that can also be turned off, as --shared=false.
  Arguments& toggle(const std::string& name, std::optional<bool>& place, const std::string& help);
  Arguments& text(const std::string& name, const char* type, std::string& place, const char* help);
  Arguments& path(const std::string& name, const char* type, std::string& place, const char* help);

  template <typename Place>
  Arguments& size(const std::string& name, Place& place, const char* help) {
    const auto store = [&place, name](const std::string& word) { place = size_from(name, word); };
    return value(name, name.starts_with('-') ? "SIZE" : "", store, help);
  }

  template <typename Place>
  Arguments& count(const std::string& name, const char* type, Place& place, const char* help) {
    const auto store = [&place, name](const std::string& word) { place = count_from(name, word); };
    return value(name, type, store, help);
  }

  Arguments& array(std::string& name, bool required = true);
  // Devices that the command overwrites.
  Arguments& targets(std::vector<std::string>& paths, const char* help);
  // Devices that are members already, so "sdb" may stand for /dev/sdb.
  Arguments& members(std::vector<std::string>& paths, const char* help);
  Arguments& member(const std::string& name, MemberName& member, const char* help);
  Arguments& member_size(std::optional<uint64_t>& size);
  Arguments& code(ShapeWish& shape, const char* help);
  Arguments& tls(TlsOptions& tls);
  // Sets `wait`, unless --background is given.
  Arguments& job(bool& wait);
  Arguments& daemon(DaemonArguments& arguments);

 private:
  static unsigned count_from(const std::string& name, const std::string& text);

  CLI::App* command_;
  CLI::Option* last_ = nullptr;
};

// What a command has to say, in both forms. Only one of them is printed.
struct Report {
  std::string json;
  std::string text;
  int exit_status = 0;
};

using Outcome = Result<Report>;
// Runs a command whose arguments are parsed. It owns their places.
using Action = std::function<Outcome(bool json)>;

struct CommandRow {
  const char* group;
  const char* name;
  const char* help;
  Action (*declare)(Arguments&);
};

struct Invocation {
  Action action;
  bool json = false;
};

// The invocation; or an exit status, when the help or the mistake has been printed.
std::variant<Invocation, int> parse_invocation(std::span<const CommandRow> commands,
                                               std::vector<std::string> words);

}  // namespace nmraid
