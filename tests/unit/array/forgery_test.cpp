// Metadata with damaged fields under valid hashes. The engine may believe it or refuse it, and must
// neither crash nor hang.

#include <gtest/gtest.h>

#include <algorithm>
#include <functional>

#include "base/checksum.h"
#include "base/log.h"
#include "format/label.h"
#include "format/manifest.h"
#include "sim/machine.h"
#include "sim/report.h"
#include "unit/seed.h"

namespace nmraid::sim {
namespace {

constexpr uint64_t kVolumeSize = 256 * kKiB;

// A crashed array with a map and with patches in its log.
class Forger {
 public:
  explicit Forger(Random random) : random_(random), machine_(random_.fork(), kMiB) {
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
    machine_.crash(Crash::kill);
    label_ = *decode_label(read(*machine_.disks()[0], 256));
  }

  void forge_label() {
    const uint64_t seed = random_.next();
    for (Disk* disk : machine_.disks()) {
      Random same(seed);
      const Buffer page = forged(read(*disk, 256), 80, same);
      for (const uint64_t block : Geometry::label_blocks(disk->size)) put(*disk, block, page);
    }
  }

  void forge_manifest() {
    const Buffer page = encode_manifest(label_.array, label_.geometry, newest_manifest());
    std::vector<uint8_t> contents = record_contents({page});
    damage(contents, random_);
    put_manifest(seal_record({PageKind::manifest, label_.array, 0, hash64(contents)}, contents));
  }

  void edit_manifest(const std::function<void(Manifest&)>& edit) {
    Manifest manifest = newest_manifest();
    edit(manifest);
    put_manifest(encode_manifest(label_.array, label_.geometry, manifest));
  }

  void forge_commit() {
    const uint64_t block = label_.geometry.header_start(0) + random_.below(2);
    const Buffer page = read(*machine_.disks()[0], block);
    put_everywhere(block, forged(page, record_contents({page}).size() + 4, random_));
  }

  // Damages the leaf or the directory, and mends the references above it.
  void forge_map() {
    Manifest manifest = newest_manifest();
    const uint64_t start = label_.geometry.map_start(0);
    PageRef& root = manifest.checkpoint.roots.at(0).ref;
    const uint64_t directory_place = start + directory_block(0, side_of(root));
    Buffer directory = read(*machine_.disks()[0], directory_place);
    if (random_.percent(80)) {
      DirectoryEntries refs = decode_directory(directory);
      const uint64_t place = start + leaf_block(0, side_of(refs[0]));
      const Buffer leaf = forged(read(*machine_.disks()[0], place), 20 * sizeof(MapEntry), random_);
      put_everywhere(place, leaf);
      refs[0] = make_ref(leaf, side_of(refs[0]));
      directory = encode_directory(label_.array, 0, refs);
    } else {
      directory = forged(directory, 64, random_);
    }
    put_everywhere(directory_place, directory);
    root = make_ref(directory, side_of(root));
    put_manifest(encode_manifest(label_.array, label_.geometry, manifest));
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
    const ArrayStatus status = engine.status();
    EXPECT_LE(status.used, status.size);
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

  static Buffer read(const Disk& disk, uint64_t block) {
    Buffer page = Buffer::allocate(kBlockSize);
    disk.medium.read(block * kBlockSize, page.span());
    return page;
  }

  static void put(Disk& disk, uint64_t block, const Buffer& page) {
    disk.medium.write(block, page.data(), 0);
    disk.medium.make_durable([](Medium::WriteId) { return true; });
  }

  void put_everywhere(uint64_t block, const Buffer& page) {
    for (Disk* disk : machine_.disks()) put(*disk, block, page);
  }

  void put_manifest(const Buffer& page) {
    for (unsigned place = 0; place < 4; ++place) {
      put_everywhere(label_.geometry.manifest_start(place / 2, place % 2), page);
    }
  }

  Manifest newest_manifest() const {
    const auto side = [&](unsigned number) {
      const Buffer page = read(*machine_.disks()[0], label_.geometry.manifest_start(number, 0));
      return decode_manifest(label_.array, label_.geometry, page).value();
    };
    return side(side(0).newer_than(side(1)) ? 0 : 1);
  }

  Task<Status> write(uint64_t offset, uint64_t length) {
    const Buffer data = Buffer::allocate(length);
    random_.fill(data.span());
    const Status status = co_await machine_.volume().write(offset, data);
    if (!status) co_return status;
    co_return co_await machine_.volume().flush();
  }

  Random random_;
  Machine machine_;
  Label label_;
};

void fuzz(void (Forger::*forge)()) {
  set_log_level(LogLevel::off);
  Random random(test_seed());
  const uint64_t rounds = fuzz_rounds(150);
  uint64_t worked = 0;
  for (uint64_t round = 0; round < rounds; ++round) {
    Forger forger(random.fork());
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
  forger.edit_manifest([](Manifest& manifest) { manifest.next_group = kGroupIdLimit * 2; });
  EXPECT_FALSE(forger.use());
}

TEST(Forgery, OfSpareRoomForMoreMembersThanCanExist) {
  Forger forger(Random(1));
  forger.edit_manifest([](Manifest& manifest) { manifest.spare_room = Manifest::kMaxMembers + 1; });
  EXPECT_FALSE(forger.use());
}

TEST(Forgery, OfTheLog) {
  fuzz(&Forger::forge_commit);
}

TEST(Forgery, OfTheMap) {
  fuzz(&Forger::forge_map);
}

}  // namespace
}  // namespace nmraid::sim
