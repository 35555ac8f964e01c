// Metadata with damaged fields under valid hashes. The engine may believe it or refuse it, and must
// neither crash nor hang, nor give other bytes for what it is then given to store.

#include <gtest/gtest.h>

#include <algorithm>

#include "base/checksum.h"
#include "base/log.h"
#include "sim/editor.h"
#include "sim/report.h"
#include "unit/seed.h"

namespace nmraid::sim {
namespace {

constexpr uint64_t kVolumeSize = 256 * kKiB;

// A crashed array with a map and with patches in its log.
class Forger {
 public:
  explicit Forger(Random random, Crash crash = Crash::kill)
      : random_(random), machine_(random_.fork(), kMiB) {
    const Shape shape = random_.pick<Shape>(
        {{CodeKind::rs, 2, 1}, {CodeKind::xor_array, 2, 2}, {CodeKind::rw, 2, 2, 1}});
    for (unsigned i = 0; i < shape.width(); ++i) machine_.new_disk(8 * kMiB);
    machine_.create({.name = "sim",
                     .shape = shape,
                     .size = kVolumeSize,
                     .strip_size = 8 * kKiB,
                     .log_size = 128 * kKiB});
    for (const uint64_t length : {kVolumeSize / 2, kBlockSize}) {
      if (machine_.running()) demand_success(machine_.stop(), "stop");
      demand_success(machine_.start(), "start");
      demand_success(machine_.clock.run("a write", write(0, length)), "a write");
    }
    demand_success(machine_.clock.run("a write", write(kVolumeSize / 2, kBlockSize)), "a write");
    if (crash == Crash::power_cut) {
      // Its record proves those before it, and has several pieces.
      demand_success(machine_.clock.run("a write", write(20 * kKiB, 12 * kKiB)), "a write");
    }
    machine_.crash(crash);
  }

  Editor editor() const { return Editor(machine_); }

  void forge_label() {
    const uint64_t seed = random_.next();
    for (Disk* disk : machine_.disks()) {
      Random same(seed);
      const Buffer page = forged(Editor::label_page(*disk), 80, same);
      for (const uint64_t block : Geometry::label_blocks(disk->size, kNewestFormat)) {
        Editor::put(*disk, block, page);
      }
    }
  }

  void forge_manifest() {
    const Label label = editor().label();
    const Buffer page = encode_manifest(label.array, label.geometry, editor().newest_manifest());
    std::vector<uint8_t> contents = record_contents({page});
    damage(contents, random_);
    editor().put_manifest(
        seal_record({PageKind::manifest, label.array, 0, hash64(contents)}, contents));
  }

  void forge_commit() {
    const uint64_t block = editor().label().geometry.header_start(0) + random_.below(2);
    const Buffer page = Editor::read(*machine_.disks()[0], block);
    editor().put_everywhere(block, forged(page, record_contents({page}).size() + 4, random_));
  }

  // One record's header: mostly the same in every piece, and else in one piece only.
  void forge_intent_record() {
    const Geometry geometry = editor().label().geometry;
    std::vector<std::pair<Disk*, uint64_t>> places;
    for (Disk* disk : machine_.disks()) {
      for (uint64_t block = geometry.header_start(0); block < geometry.region_start(0); ++block) {
        const auto page = open_page(Editor::read(*disk, block));
        if (page && page->kind == PageKind::intent) places.emplace_back(disk, block);
      }
    }
    // The code rw has no intent log.
    if (places.empty()) return;
    const auto [chosen_disk, chosen_block] = places[random_.below(places.size())];
    const Buffer page = Editor::read(*chosen_disk, chosen_block);
    const Buffer forgery = forged(page, 120, random_);
    if (random_.percent(20)) places = {{chosen_disk, chosen_block}};
    for (const auto& [disk, block] : places) {
      if (open_page(Editor::read(*disk, block)) == open_page(page))
        Editor::put(*disk, block, forgery);
    }
  }

  void forge_map() {
    if (random_.percent(80)) {
      editor().edit_first_leaf(
          [&](const Buffer& leaf) { return forged(leaf, 20 * sizeof(MapEntry), random_); });
    } else {
      editor().edit_first_directory([&](const Buffer& page) { return forged(page, 64, random_); });
    }
  }

  // Returns whether the array started and took a write.
  bool use() {
    machine_.options.force = random_.percent(50);
    if (!machine_.start()) return false;
    const ByteRange all{0, std::min(kVolumeSize, machine_.volume().size())};
    Engine& engine = machine_.engine();
    static_cast<void>(machine_.clock.run("a read", machine_.volume().read(all)));
    static_cast<void>(machine_.clock.run("locate", engine.locate(0)));
    const Status written = machine_.clock.run("a write", write(kBlockSize, 64 * kKiB));
    static_cast<void>(machine_.clock.run("a scrub", engine.scrub(false)));
    machine_.clock.run_for(std::chrono::seconds(3));
    static_cast<void>(engine.status());
    if (written) expect_last_write_or_an_error(kBlockSize);
    static_cast<void>(machine_.stop());
    return static_cast<bool>(written);
  }

 private:
  static void damage(std::span<uint8_t> bytes, Random& random) {
    for (uint64_t edits = random.between(1, 3); edits > 0; --edits) {
      const size_t place = random.below(bytes.size());
      const size_t length =
          std::min<size_t>(random.pick<size_t>({1, 1, 4, 8}), bytes.size() - place);
      const auto any = static_cast<uint8_t>(random.next());
      std::fill_n(&bytes[place], length, random.pick<uint8_t>({0, 1, 2, 0x7f, 0xff, any}));
    }
  }

  static Buffer forged(const Buffer& page, size_t span, Random& random) {
    std::vector<uint8_t> payload(page_payload(page).begin(), page_payload(page).end());
    damage(std::span(payload).first(span), random);
    return seal_pages(*open_page(page), payload);
  }

  void expect_last_write_or_an_error(uint64_t offset) {
    const auto read =
        machine_.clock.run("a read", machine_.volume().read({offset, last_write_.size()}));
    if (!read) return;
    const Buffer found = Buffer::allocate(last_write_.size());
    gather(*read, found.data());
    EXPECT_TRUE(std::ranges::equal(found.span(), last_write_.span())) << "wrong bytes were served";
  }

  Task<Status> write(uint64_t offset, uint64_t length) {
    const Buffer data = last_write_ = Buffer::allocate(length);
    random_.fill(data.span());
    const Status status = co_await machine_.volume().write(offset, data);
    if (!status) co_return status;
    co_return co_await machine_.volume().flush();
  }

  Random random_;
  Machine machine_;
  Buffer last_write_;
};

void fuzz(void (Forger::*forge)(), Crash crash = Crash::kill) {
  set_log_level(LogLevel::off);
  Random random(test_seed());
  const uint64_t rounds = fuzz_rounds(150);
  uint64_t worked = 0;
  for (uint64_t round = 0; round < rounds; ++round) {
    Forger forger(random.fork(), crash);
    (forger.*forge)();
    if (forger.use()) ++worked;
  }
  // Both outcomes show that the damage reaches the parsers, and also gets past them.
  EXPECT_GT(worked, 0U);
  EXPECT_LT(worked, rounds);
}

TEST(Forgery, OfLabels) {
  fuzz(&Forger::forge_label);
}

TEST(Forgery, OfTheManifest) {
  fuzz(&Forger::forge_manifest);
}

TEST(Forgery, OfAGroupIdThatNoSlotCanName) {
  Forger forger(Random(1));
  forger.editor().edit_manifest(
      [](Manifest& manifest) { manifest.next_group = kGroupIdLimit * 2; });
  EXPECT_FALSE(forger.use());
}

TEST(Forgery, OfSpareRoomForMoreMembersThanCanExist) {
  Forger forger(Random(1));
  forger.editor().edit_manifest(
      [](Manifest& manifest) { manifest.spare_room = Manifest::kMaxMembers + 1; });
  EXPECT_FALSE(forger.use());
}

TEST(Forgery, OfTheRedoLog) {
  fuzz(&Forger::forge_commit);
}

// After a kill, the cache would be used in its place.
TEST(Forgery, OfTheIntentLog) {
  fuzz(&Forger::forge_intent_record, Crash::power_cut);
}

TEST(Forgery, OfTheMap) {
  fuzz(&Forger::forge_map);
}

}  // namespace
}  // namespace nmraid::sim
