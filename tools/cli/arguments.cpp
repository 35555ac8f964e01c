#include "tools/cli/arguments.h"

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <map>

#include "base/text.h"
#include "host/command_line.h"
#include "host/places.h"
#include "tools/cli/member_files.h"
#include "tools/cli/suggestions.h"

namespace nmraid {

void Arguments::refuse(const std::string& message) {
  throw CLI::ValidationError(message);
}

// Offsets are often copied from tools that print them in hexadecimal.
uint64_t Arguments::size_from(const std::string& name, const std::string& text) {
  if (const auto hex =
          text.starts_with("0x") ? parse_number<uint64_t>(text.substr(2), 16) : std::nullopt) {
    return *hex;
  }
  const Result<uint64_t> size = parse_size(text);
  if (!size) refuse(name + ": " + size.error().message);
  return *size;
}

unsigned Arguments::count_from(const std::string& name, const std::string& text) {
  const uint64_t number = parse_number<uint64_t>(text).value_or(UINT64_MAX);
  if (number > 65535) refuse(fmt::format("{}: '{}' is not a small count", name, text));
  return static_cast<unsigned>(number);
}

Arguments& Arguments::value(const std::string& name, const char* type, const Store& store,
                            const char* help) {
  last_ = command_->add_option_function<std::string>(name, store, help)->type_name(type);
  return *this;
}

Arguments& Arguments::values(const std::string& name, const char* type, const Store& store,
                             const char* help) {
  using Words = std::vector<std::string>;
  const auto store_all = [store](const Words& words) { std::ranges::for_each(words, store); };
  last_ = command_->add_option_function<Words>(name, store_all, help)->type_name(type);
  if (name.starts_with('-')) last_->allow_extra_args(false);
  return *this;
}

Arguments& Arguments::required() {
  last_->required();
  return *this;
}

Arguments& Arguments::check(std::function<void()> complete) {
  command_->final_callback(std::move(complete));
  return *this;
}

Arguments& Arguments::flag(const std::string& name, bool& place, const std::string& help) {
  command_->add_flag(name, place, help);
  return *this;
}

Arguments& Arguments::toggle(const std::string& name, std::optional<bool>& place,
                             const std::string& help) {
  command_->add_flag(name, help)->each([&place](const std::string& word) {
    place = word == "true" || word == "on" || word == "yes" || word == "1";
    if (*place || word == "false" || word == "off" || word == "no" || word == "0") return;
    refuse("'" + word + "' is not true or false");
  });
  return *this;
}

Arguments& Arguments::text(const std::string& name, const char* type, std::string& place,
                           const char* help) {
  return value(name, type, [&place](const std::string& word) { place = word; }, help);
}

Arguments& Arguments::path(const std::string& name, const char* type, std::string& place,
                           const char* help) {
  const auto store = [&place](const std::string& word) { place = absolute_member(word); };
  return value(name, type, store, help);
}

Arguments& Arguments::array(std::string& name, bool required) {
  add_array_name(*command_, name, required);
  return *this;
}

Arguments& Arguments::targets(std::vector<std::string>& paths, const char* help) {
  const auto store = [&paths](const std::string& word) { paths.push_back(absolute_member(word)); };
  return values("MEMBER", "", store, help);
}

Arguments& Arguments::members(std::vector<std::string>& paths, const char* help) {
  const auto store = [&paths](const std::string& word) { paths.push_back(present_member(word)); };
  return values("MEMBER", "", store, help);
}

Arguments& Arguments::member(const std::string& name, MemberName& member, const char* help) {
  const auto store = [&member](const std::string& word) {
    member = {present_member(word), parse_number<uint64_t>(word)};
  };
  return value(name, name.starts_with('-') ? "MEMBER" : "", store, help);
}

Arguments& Arguments::member_size(std::optional<uint64_t>& size) {
  return this->size("--member-size", size, "Make missing files, sparse, of this size");
}

Arguments& Arguments::code(ShapeWish& shape, const char* help) {
  const auto store = [&shape](const std::string& word) {
    if (!parse_code_kind(word)) refuse("--code: '" + word + "' is not rs, cauchy, xor or rw");
    shape.code = word;
  };
  value("--code", "rs|cauchy|xor|rw", store, help);
  return count("--slack", "L", shape.slack,
               "For rw: members that a write may leave out (default 1)");
}

Arguments& Arguments::tls(TlsOptions& tls) {
  path("--tls-certificates", "DIR", tls.certificates, "Certificates for nbds:// members");
  return path("--tls-psk", "FILE", tls.psk_file, "Pre-shared keys for nbds:// members");
}

Arguments& Arguments::job(bool& wait) {
  wait = true;
  command_->add_flag_function(
      "--background", [&wait](int64_t count) { wait = count <= 0; },
      "Return at once, and leave the job running");
  return *this;
}

Arguments& Arguments::daemon(DaemonArguments& arguments) {
  add_daemon_options(*command_, arguments);
  return *this;
}

std::variant<Invocation, int> parse_invocation(std::span<const CommandRow> commands,
                                               std::vector<std::string> words) {
  Invocation invocation;
  CLI::App app("Software RAID that survives the loss of as many members as you choose.", "nmraid");
  app.footer("'nmraid COMMAND --help' shows a command's options; 'man nmraid' has the rest.");
  app.add_flag("--json", invocation.json, "Print one JSON document");
  app.require_subcommand(0, 1);
  std::map<const CLI::App*, Action> actions;
  std::vector<std::string> known = {"--help", "-h", "--version"};
  for (const CommandRow& row : commands) {
    CLI::App& command = *app.add_subcommand(row.name, row.help)->group(row.group);
    Arguments arguments(command);
    arguments.flag("--json", invocation.json, "Print one JSON document");
    actions[&command] = row.declare(arguments);
    known.emplace_back(row.name);
  }
  if (!words.empty() && words.front() == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  const auto first = std::ranges::find_if(
      words, [](const std::string& word) { return !word.starts_with("--json") && word != "--"; });
  if (first != words.end() && std::ranges::count(known, *first) == 0) {
    const std::string cause = no_such_command(*first, known);
    app.preparse_callback([cause](size_t) { Arguments::refuse(cause); });
  }
  app.final_callback([&] {
    if (app.get_subcommands().empty()) throw CLI::RequiredError("A command");
    invocation.action = actions.at(app.get_subcommands().front());
  });
  if (const auto status = parse_words(app, std::move(words))) return *status;
  return invocation;
}

}  // namespace nmraid
