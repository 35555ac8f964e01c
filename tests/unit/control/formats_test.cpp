// The texts that people and programs give us, and those that we give them.

#include <gtest/gtest.h>

#include "control/advice.h"
#include "control/commands.h"
#include "control/metrics.h"
#include "host/config.h"
#include "host/places.h"
#include "tools/cli/rescue_map.h"
#include "unit/control/fuzz.h"
#include "unit/control/messages.h"

namespace nmraid {
namespace {

using namespace std::string_literals;

ArrayStatus array_of(const std::vector<std::string>& paths) {
  ArrayStatus array{.name = "tank", .shape = {CodeKind::rs, 2, 1}};
  for (const std::string& path : paths) {
    array.members.push_back(
        {static_cast<MemberId>(array.members.size()), path, 0, MemberState::active});
  }
  return array;
}

TEST(Config, LoadsAsPeopleSaveIt) {
  const std::string plain = R"({"memory": "1G", "member_timeout": 2.5, "hook": "bin/tell"})";
  std::string utf16 = "\xff\xfe";
  for (const char letter : plain) utf16 += {letter, '\0'};
  const std::vector<std::string> texts = {
      plain, "\xef\xbb\xbf" + plain, utf16,
      "# note\r\n{ /* a */ \"memory\": 1073741824, // b\r\n\"member-timeout\": \"2.5\",\r\n"
      "\"hook\": \"./bin/tell\", \"listen\": null}\r\n"};
  for (const std::string& text : texts) {
    DaemonOptions options;
    EXPECT_EQ(message_of(apply_config(text, "/etc/nmraid/tank.json", options)), "no error");
    EXPECT_EQ(options.memory, kGiB);
    EXPECT_EQ(options.member_timeout, std::chrono::milliseconds(2500));
    EXPECT_EQ(options.hook, "/etc/nmraid/bin/tell");
  }
  DaemonOptions options;
  EXPECT_TRUE(apply_config("// nothing yet\n", "/tank.json", options));
}

TEST(Config, ErrorsNameTheLineAndTheCause) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"{\n// \"memroy\"\n\"memroy\": 1\n}", "line 3: 'memroy': unknown key"},
      {"{\n\"force\": true}", "line 2: 'force': unknown key"},
      {"{\n\"memory\": \"lots\"}", "line 2: 'memory': 'lots' is not a size"},
      {"{\n\"memory\": 256}", "line 2: 'memory': 256 B is too little"},
      {"{\"read-only\": true,\n\"read_only\": false}",
       "line 2: 'read_only': the key is given twice"},
      {"{\n\"wait\": 1,\n}", "line 3: unexpected '}'"},
      {"{\n\"wait\": 1\n\"threads\": 2}", "line 3: unexpected string"},
      {"{\n\"attach\": yes\n}", "line 2: invalid literal"},
      {"{\n\"attach\": tru\n}", "line 2: invalid literal"},
      {"{\n\"members\": \"/dev/sdb\"}", "line 2: 'members': expected a list"},
      {"[1]", "expected one flat object"},
      {"{\0\"\0"s, "save it as UTF-8"},
  };
  for (const auto& [text, cause] : cases) {
    DaemonOptions options;
    EXPECT_TRUE(holds(message_of(apply_config(text, "/tank.json", options)), cause));
  }
}

TEST(Config, DamagedFilesGetAnErrorOrSaneOptions) {
  Mutator mutator({R"({"memory": "64M", "wait": 3, "members": ["a", "b"], "attach": true})"});
  unsigned loaded = 0;
  for (unsigned long round = 0; round < Mutator::rounds(); ++round) {
    DaemonOptions options;
    const Status status = apply_config(mutator.next(), "/tank.json", options);
    loaded += status ? 1 : 0;
    ASSERT_TRUE(status || status.error().message.starts_with("/tank.json"));
    ASSERT_GE(options.memory, MemoryPlan::kMinimum);
  }
  EXPECT_GT(loaded, 0U);
  EXPECT_LT(loaded, Mutator::rounds());
}

// Only decides; no socket is opened.
TEST(Settings, ListeningBeyondLoopbackNeedsAuthenticationOrConsent) {
  const auto allowed = [](std::map<std::string, std::string> chosen) {
    return bool(resolve_options({.name = "tank", .config = "/dev/null", .settings = chosen}));
  };
  for (const char* address : {"127.0.0.1:1", "127.8.0.1:1", "[::1]:1"}) {
    EXPECT_TRUE(allowed({{"listen", address}, {"metrics", address}}));
  }
  EXPECT_FALSE(allowed({{"listen", ":1"}, {"listen-insecure", "true"}})) << "no host";
  for (const char* address : {"0.0.0.0:1", "[::]:1"}) {
    EXPECT_FALSE(allowed({{"listen", address}}));
    EXPECT_TRUE(allowed({{"listen", address}, {"listen-insecure", "true"}}));
    EXPECT_TRUE(allowed({{"listen", address}, {"tls-psk", "/keys"}}));
    EXPECT_TRUE(allowed({{"listen", address}, {"tls-certificates", "/pki"}}));
    EXPECT_FALSE(
        allowed({{"listen", address}, {"tls-certificates", "/pki"}, {"tls-verify-peer", "false"}}));
    EXPECT_FALSE(allowed({{"metrics", address}, {"listen-insecure", "true"}}));
    EXPECT_TRUE(allowed({{"metrics", address}, {"metrics-public", "true"}}));
  }
}

TEST(Places, NamesAreSafeInPathsAndUnits) {
  for (const char* name : {"tank", "a.b-c_9", "7"}) EXPECT_TRUE(check_array_name(name)) << name;
  for (const char* name : {"", "-x", "..", "a/b", "a b", "a%i", "a\n", "caf\xc3\xa9"}) {
    EXPECT_FALSE(check_array_name(name)) << name;
  }
  EXPECT_FALSE(check_array_name(std::string(49, 'a')));
}

TEST(Places, PathsAreTidiedButNotResolved) {
  EXPECT_EQ(absolute_member("//dev/./disk/../x/"), "/dev/disk/../x");
  EXPECT_EQ(absolute_member("nbd+unix:///a?socket=/s"), "nbd+unix:///a?socket=/s");
  EXPECT_TRUE(absolute_member("nbd+unix:///a?socket=s").starts_with("nbd+unix:///a?socket=/"));
}

TEST(Advice, SaysWhatToRunAndQuotesPaths) {
  ArrayStatus array = array_of({"/a", "/it's; here", "/c"});
  EXPECT_TRUE(advise(array).empty());
  array.state = ArrayState::degraded;
  array.members[1].state = MemberState::missing;
  array.vacancies.count = 1;
  ASSERT_EQ(advise(array).size(), 2U);
  EXPECT_EQ(advise(array)[0].command, "nmraid add tank 1");
  EXPECT_EQ(advise(array)[1].command, "nmraid add tank NEW_MEMBER");
  array.vacancies.others_hold = Vacancies::Room::volume;
  EXPECT_EQ(advise(array).back().command, "nmraid rebuild tank");
  array.members[1].state = MemberState::active;
  array.members[1].failing = true;
  EXPECT_EQ(advise(array)[1].command, R"(nmraid replace tank '/it'\''s; here' NEW_MEMBER)");
  array.members[1].path = "/it's\n";
  EXPECT_EQ(advise(array)[1].command, R"(nmraid replace tank '/it'\''s'$'\x0a''' NEW_MEMBER)");
  array.job = JobStatus{.paused = true};
  EXPECT_EQ(advise(array).back().command, "nmraid job tank resume");
  array.state = ArrayState::failed;
  array.halted = true;
  for (const Advice& advice : advise(array)) EXPECT_FALSE(holds(advice.command, "NEW_MEMBER"));
}

TEST(Advice, AsksForNoBlankDiskWhenASpareFits) {
  ArrayStatus array = array_of({"/a", "/b", "/c", "/spare"});
  array.members[1].state = MemberState::failed;
  array.members[3].state = MemberState::spare;
  array.members[3].size = 99;
  array.vacancies = {.count = 1, .needed_size = 100};
  EXPECT_EQ(advise(array).back().command, "nmraid add tank NEW_MEMBER");
  array.members[3].size = 100;
  EXPECT_EQ(advise(array).back().command, "nmraid job tank wait");
  for (const Advice& advice : advise(array)) EXPECT_FALSE(holds(advice.command, "NEW_MEMBER"));
}

TEST(Advice, OffersForceToAHaltedArrayOnlyWhenAllItsDataIsHere) {
  ArrayStatus array = array_of({"/a", "/b", "/c"});
  array.halted = true;
  array.members[1].state = MemberState::missing;
  EXPECT_TRUE(holds(advise(array).back().command, "nmraid extract"));
  for (const Advice& advice : advise(array)) EXPECT_FALSE(holds(advice.command, "--force"));
  array.members_lacking = true;
  EXPECT_TRUE(holds(advise(array).back().command, "nmraid extract"));
  array.lacks_only_majority = true;
  EXPECT_EQ(advise(array).back().command, "nmraid start tank --force");
}

TEST(Advice, OffersNoForceToAReadOnlyArrayWithAMemberBehind) {
  ArrayStatus array = array_of({"/a", "/b", "/c"});
  array.read_only = true;
  array.state = ArrayState::degraded;
  array.members[1].state = MemberState::missing;
  EXPECT_EQ(advise(array).back().command, "nmraid start tank --force");
  array.state = ArrayState::failed;
  array.members[2].state = MemberState::stale;
  EXPECT_TRUE(holds(advise(array).back().command, "nmraid extract"));
  for (const Advice& advice : advise(array)) EXPECT_FALSE(holds(advice.command, "--force"));
}

TEST(Members, ANumberThatIsBothAnIdAndAFileNameIsRefused) {
  const ArrayStatus array = array_of({"/x/1", "/x/2", "/x/3"});
  EXPECT_EQ(find_member(array, {.path = "/x/0", .id = 0})->path, "/x/1");
  EXPECT_EQ(find_member(array, {.path = "/x/3", .id = 3})->id, 2);
  EXPECT_TRUE(holds(message_of(find_member(array, {.path = "/x/1", .id = 1})), "whole path"));
  EXPECT_TRUE(holds(message_of(find_member(array, {.path = "/y"})), "no member '/y'"));
}

TEST(Metrics, APathCannotForgeASample) {
  ArrayStatus array = array_of({"/a\"} 1\nforged\\\xff"});
  array.volume.lost = {{0, 4096}, {8192, 8192}};
  const std::string text = format_metrics(array, {}, {}, {}, {});
  EXPECT_TRUE(holds(text, "path=\"/a\\\"} 1\\nforged\\\\\xef\xbf\xbd\",state=\"active\"} 1\n"));
  EXPECT_TRUE(holds(text, "\nnmraid_lost_bytes{array=\"tank\"} 12288\n"));
}

TEST(RescueMap, ReadsOldAndNewForms) {
  for (const std::string head : {"# Mapfile\n0x1000  ?  2  # pass\n", "0x0 +\r\n", ""}) {
    const Result<RescueMap> map = parse_rescue_map(
        head + "0x0 0x200 +\n512\t01000 +\r\n0x400 0x200 /\n\n0x800 0x200 + # gap\n0xA00 512 -");
    ASSERT_TRUE(map) << message_of(map);
    EXPECT_EQ(map->size, 0xC00U);
    EXPECT_EQ(map->rescued, (std::vector<ByteRange>{{0, 0x400}, {0x800, 0x200}}));
    EXPECT_TRUE(map->covers({0, 0x400}));
    EXPECT_FALSE(map->covers({0x200, 0x400}));
    EXPECT_FALSE(map->covers({0x600, 0x200}));
  }
  EXPECT_EQ(parse_rescue_map("0 ? 1\n0 512 +\n512 0x7FFFFFFFFFFFFDFF ?\n")->size, 512U);
  EXPECT_TRUE(holds(message_of(parse_rescue_map("0 +\n0 9 +\n8 1 +\n")), "line 3: it overlaps"));
  EXPECT_TRUE(holds(message_of(parse_rescue_map("0 +\n0 9 x\n")), "line 2: expected"));
  EXPECT_TRUE(holds(message_of(parse_rescue_map("")), "no blocks"));
}

TEST(RescueMap, DamagedMapsGetAnErrorOrOrderedRanges) {
  const std::string sample = format_rescue_map(kMiB, {{0, 512}, {8192, 4096}});
  EXPECT_EQ(parse_rescue_map(sample)->rescued,
            (std::vector<ByteRange>{{512, 7680}, {12288, kMiB - 12288}}));
  Mutator mutator({sample});
  for (unsigned long round = 0; round < Mutator::rounds(); ++round) {
    const Result<RescueMap> map = parse_rescue_map(mutator.next());
    for (size_t i = 1; map && i < map->rescued.size(); ++i) {
      ASSERT_LT(map->rescued[i - 1].end(), map->rescued[i].offset);
    }
  }
}

}  // namespace
}  // namespace nmraid
