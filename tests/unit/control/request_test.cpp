// The commands of the control socket, and their fields.

#include "control/request.h"

#include <gtest/gtest.h>

#include <map>
#include <set>

#include "base/text.h"
#include "os/files.h"
#include "unit/control/messages.h"

namespace nmraid {
namespace {

using Words = std::set<std::string>;

Words words_in_backticks(const std::string& text) {
  const std::vector<std::string> pieces = split(text, '`');
  Words words;
  for (size_t i = 1; i < pieces.size(); i += 2) words.insert(pieces[i]);
  return words;
}

TEST(Request, TheManualListsEveryCommandWithItsFields) {
  const std::string page = *read_file(NMRAID_DOCS "/control.md");
  std::map<std::string, std::pair<Words, Words>> documented;
  for (const std::string& row : split(page.substr(page.find("| `command` | Fields")), '\n')) {
    if (row.empty()) break;
    const std::vector<std::string> cells = split(row, '|');
    for (const std::string& name : words_in_backticks(cells.at(1))) {
      documented[name] = {words_in_backticks(cells.at(2)), words_in_backticks(cells.at(3))};
    }
  }
  documented.erase("command");
  std::map<std::string, std::pair<Words, Words>> defined;
  for (Request& request : all_requests()) {
    auto& [fields, refused] = defined[std::string(traits_of(request).name)];
    for (const RequestField& field : fields_of(request)) fields.emplace(field.key);
    for (const std::string& key : split(traits_of(request).misleading, ' ')) refused.insert(key);
  }
  EXPECT_EQ(documented, defined);
}

TEST(Request, KeepsEveryByteOfAPath) {
  const ReplaceRequest request{.member = {"/a\n\"b", 7}, .path = "/\xff\xc3"};
  const std::string line = to_line(request);
  EXPECT_EQ(line.find_first_of("\n\xff"), std::string::npos);
  const auto read = std::get<ReplaceRequest>(*parse_request(line));
  EXPECT_EQ(read.member.path, request.member.path);
  EXPECT_EQ(read.member.id, 7U);
  EXPECT_EQ(read.path, request.path);
}

TEST(Request, ASettingThatIsOffDiffersFromOneThatIsLeftOut) {
  const std::string line = R"({"command":"set","volume":"web","shared":false,"group":""})";
  const Request request = *parse_request(line);
  EXPECT_FALSE(std::get<SetRequest>(request).settings.thin.has_value());
  EXPECT_EQ(to_line(request), line);
  EXPECT_EQ(to_words(request), "set volume=web shared=false group=''");
}

TEST(Request, OnlyCommandsThatHaveADryRunOrChangeNothingTakeOne) {
  Words taking;
  for (const Request& request : all_requests()) {
    const std::string_view name = traits_of(request).name;
    const auto with = [&](bool dry_run) {
      return parse_request(fmt::format(R"({{"command": "{}", "dry_run": {}}})", name, dry_run));
    };
    EXPECT_TRUE(with(false)) << name;
    if (with(true)) taking.emplace(name);
  }
  EXPECT_EQ(taking, (Words{"destroy", "diff", "events", "history", "list", "locate", "reshape",
                           "scrub", "status"}));
}

TEST(Request, AHarmlessFieldOfAnotherCommandIsIgnored) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {R"({"command":"status","id":1,"wait":true})", R"({"command":"status"})"},
      {R"({"command":"fail","id":0,"wait":true})", R"({"command":"fail","id":0})"},
      {R"({"command":"rebuild","member":"/a","force":true})", R"({"command":"rebuild"})"},
      {R"({"command":"scrub","action":"","rate":0,"max":false})", R"({"command":"scrub"})"},
  };
  for (const auto& [line, meant] : cases) {
    const Result<Request> request = parse_request(line);
    ASSERT_TRUE(request) << message_of(request);
    EXPECT_EQ(to_line(*request), meant);
  }
}

TEST(Request, RefusalsNameTheCause) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {R"({"command": "scrub", "dryrun": true})", "no field 'dryrun'"},
      {R"({"command": "scrub", "dry_run": "yes"})", "true or false"},
      {R"({"command": "status", "dry_run": "yes"})", "true or false"},
      {R"({"command": "scrub", "action": "cancel"})", "'scrub' has no field 'action'"},
      {R"({"command": "detach", "id": 0})", "'detach' has no field 'id'"},
      {R"({"command": "clear", "path_hex": "2fff"})", "'clear' has no field 'path_hex'"},
      {R"({"command": "resize", "size": -1})", "whole number"},
      {R"({"command": "resize", "size": 1.5})", "whole number"},
      {R"({"command": "add", "path": "/a\u0000b"})", "NUL"},
      {R"({"command": "add", "path_hex": "2f0"})", "must be text"},
      {std::string(R"({"command": "stop"})") + '\0' + " and more", "one JSON object"},
      {R"({"command": "stop", "volume": "web"})", "'stop' has no field 'volume'"},
      {R"({"command": "snapshot", "names": ["web@x", 1]})", "a list of texts"},
      {R"({"command": "halt"})", "no command 'halt'"},
      {"{}", "no 'command'"},
      {"[]", "one JSON object"},
      {std::string(60000, '['), "nests more than 8"},
  };
  for (const auto& [line, cause] : cases)
    EXPECT_TRUE(holds(message_of(parse_request(line)), cause));
}

}  // namespace
}  // namespace nmraid
