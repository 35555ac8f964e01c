#pragma once

#include "array/index/volume_set.h"

namespace nmraid {

// Looks records up in one volume's index, and reads the blocks that they name. What it finds is
// right only if the volume's version has not risen since open().
class IndexReader {
 public:
  struct Found {
    // With `unknown`, a page is lost, and `key` is the first that does not depend on it.
    enum class Is : uint8_t { nothing, record, unknown };

    Is is = Is::nothing;
    IndexKey key{};
    uint64_t value = 0;

    bool record() const { return is == Is::record; }
    bool unknown() const { return is == Is::unknown; }
  };
  // A block of a stripe, and the value of its `kept` record.
  struct Kept {
    uint32_t block = 0;
    uint64_t value = kKeptZeros;
  };

  // `unreadable` gets the stripes of the pool in which a read misses a block.
  IndexReader(VolumeSet& set, VolumeState& volume, std::set<uint64_t>& unreadable)
      : set_(set), volume_(volume), unreadable_(unreadable), stripe_blocks_(set.stripe_blocks()) {}

  // Comes first.
  Task<> open();
  const IndexHead& head() const { return head_; }

  // The first record from `from` on that lies before `end`.
  Task<Found> seek(IndexKey from, IndexKey end);
  Task<Found> find(IndexKey key) { return seek(key, key.next()); }
  // Those of the blocks of a stripe, given in order, that the snapshot does not read from the home.
  // Where the index is lost, so are they.
  Task<std::vector<Kept>> kept_for(Era snapshot, uint64_t stripe,
                                   const std::vector<uint32_t>& blocks);
  // Their contents. A lost one is an empty buffer.
  Task<Buffers> read(const std::vector<Kept>& kept);
  // Blocks of a stripe of the pool, likewise.
  Task<Buffers> read_stripe(uint64_t stripe, std::vector<uint32_t> blocks);

 protected:
  using PageRef = std::shared_ptr<const IndexPage>;
  // A page on the way from the root to a leaf, and the entry that was followed or found.
  struct Step {
    uint64_t number;
    PageRef page;
    size_t entry;
  };
  using Path = std::vector<Step>;

  // It ends with a leaf or a lost page, and is empty for an empty tree.
  Task<Path> descend(IndexKey key);
  // A page that is not of this level counts as lost.
  Task<PageRef> page(uint64_t number, uint8_t level);
  // Nothing past the keep's end.
  std::optional<uint64_t> in_pool(uint64_t block) const;
  IndexOwner owner() const { return {set_.session().label().array, volume_.record.id}; }

  VolumeSet& set_;
  VolumeState& volume_;
  std::set<uint64_t>& unreadable_;
  uint64_t stripe_blocks_;
  uint64_t version_ = 0;
  IndexHead head_;
  // Pages that differ from the stored ones: those that are lost, and a draft's.
  std::map<uint64_t, std::shared_ptr<IndexPage>> own_;

 private:
  Task<Buffer> read_block(uint64_t block);
  Task<> read_pages_around(uint64_t number);
  Task<> read_pack(uint64_t stripe, std::map<uint32_t, Buffer>& blocks);

  // It has looked up a whole stripe, and so is likely part of a stream.
  bool reads_ahead_ = false;
};

// Repeats `attempt`, which reads the volume's index, until no commit has changed that meanwhile.
template <typename T>
Task<T> read_steadily(VolumeState& volume, std::function<Task<T>()> attempt) {
  for (unsigned tries = 0;; ++tries) {
    Semaphore::Permit shared;
    if (tries >= 2) shared = co_await volume.lock.acquire();
    const uint64_t version = volume.version;
    T result = co_await attempt();
    if (version == volume.version) co_return result;
  }
}

}  // namespace nmraid
