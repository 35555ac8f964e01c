#pragma once

#include "array/api/volumes.h"
#include "array/volume/open_volume.h"

namespace nmraid {

// The admin's commands for volumes. Each is an edit of the catalog, and leaves the rest to a walk.
// volume_commands.cpp has those for volumes, mark_commands.cpp those that make or change marks and
// bases, and volume_reports.cpp those that only look.
//
// Invariant: commands that change the catalog run one at a time.
class VolumeCommands : public Volumes {
 public:
  // For `main` on an array with no catalog, whose growth may have to wait for a move.
  using ResizeAlone =
      std::function<Task<Status>(std::optional<uint64_t> size, bool force, ShrinkCheck check)>;

  VolumeCommands(VolumeTable& table, ResizeAlone resize_alone);

  ArrayVolume& main() { return *main_->inner(); }
  Volume& metered_main() { return *main_; }
  // Adds `main`, and the walks. It turns pool addresses into offsets.
  void describe(ArrayStatus& status) const;
  // For a move that has made room for this size. After a resize that came first it does nothing,
  // and the move looks again at what is wanted.
  Task<Status> grow_main(uint64_t size);
  // A start has come so far that no commit can go either way any more.
  void end_doubts() { in_doubt_.reset(); }
  // Once the array is stopping, and before this is destroyed.
  Task<> join() { return prefetcher_.join(); }

  std::vector<VolumeInfo> list(bool with_marks) const override;
  Result<VolumeInfo> find(const std::string& volume) const override;
  SpaceInfo space() const override;
  Duration write_wait() const override { return table_.cache().write_wait(); }
  Result<std::shared_ptr<Volume>> open(const VolumeName& name, Access access) override;

  Task<Status> create(std::string name, uint64_t size, VolumeSettings settings) override;
  Task<Status> set(std::string volume, VolumeChange change) override;
  Task<Status> set_mark(VolumeName mark, MarkChange change) override;
  Task<Status> resize(std::string volume, std::optional<uint64_t> size, bool force,
                      ShrinkCheck check) override;
  Task<Status> rename(VolumeName from, VolumeName to) override;
  Task<Status> destroy(VolumeName name, bool recursive) override;
  Task<Result<std::optional<uint64_t>>> count_freed(VolumeName name, bool recursive,
                                                    std::optional<Duration> limit) override;
  Task<Status> mark(std::vector<NewMark> marks) override;
  Task<Status> rollback(VolumeName snapshot, std::string undo) override;
  Task<Status> clone(VolumeName snapshot, std::string name, VolumeSettings settings) override;
  Task<Status> flatten(std::string volume) override;
  Task<Result<ChangedRanges>> changed(VolumeName since, std::string until,
                                      ByteRange range) override;

 private:
  // A writable session's volumes, and the turn.
  struct Command {
    SetRef set;
    Semaphore::Permit turn;
  };
  // A volume, and one of its marks or null. The mark is valid until the next wait.
  struct Target {
    StateRef volume;
    const MarkRecord* mark = nullptr;

    ViewId view() const { return {volume->record.id, mark == nullptr ? kPresent : mark->era}; }
  };
  enum class Wanted : uint8_t { either, mark, snapshot };
  // Fills in the edit that begins these eras.
  using EraEditor = std::function<Status(CatalogEdit& edit, Era first)>;

  Task<Result<Command>> begin_command();
  Task<Status> edit(std::function<Status(VolumeSet&, CatalogEdit&)> editor);
  // The same, and nobody can open `name` meanwhile, or a snapshot of it.
  Task<Status> edit_closed(VolumeName name, std::function<Status(VolumeSet&, CatalogEdit&)> editor);
  // Claims are for the worst case, and must not make an array look full.
  Task<> settle_claims(SetRef set);
  Result<Target> look_up(const VolumeName& name, Wanted wanted = Wanted::either) const;
  std::shared_ptr<ArrayVolume> view_of(ViewId view);
  bool is_open(ViewId view) const;
  Error in_use(const VolumeName& name) const;
  Status check_destroy(const VolumeName& name, bool recursive) const;
  Result<VolumeRecord> new_volume(VolumeSet& set, const std::string& name, uint64_t size,
                                  const VolumeSettings& settings) const;
  Result<MarkRecord> new_mark(VolumeSet& set, const NewMark& mark, Era era) const;
  Task<Status> check_room_for_marks(SetRef set, std::vector<StateRef> volumes);
  Task<Status> begin_eras(SetRef set, std::vector<StateRef> volumes, unsigned eras,
                          EraEditor editor);
  VolumeInfo info_of(const VolumeState& volume, const RangeSet& lost, bool with_marks) const;

  VolumeTable& table_;
  Pool& pool_;
  ResizeAlone resize_alone_;
  Prefetcher prefetcher_;
  Semaphore turn_;
  // Between resize() and grow_main(). A job cannot take `turn_`, whose holder may wait for its own.
  Semaphore sizing_main_;
  std::map<ViewId, std::weak_ptr<ArrayVolume>> views_;
  // Each open handle shares its view's token.
  std::map<ViewId, std::weak_ptr<const ViewId>> tokens_;
  std::optional<VolumeName> closed_;
  // A rollback that a halt has cut short may still count, so nobody can open this meanwhile.
  std::optional<ViewId> in_doubt_;
  std::map<uint32_t, VolumeTraffic> traffic_;
  std::unique_ptr<OpenVolume> main_;
};

// The checks that commands share.
Status check_volume_name(const std::string& name);
// Applies a change to notes that may take `limit` bytes.
Status change_notes(Notes& notes, const Notes& change, size_t limit);
// Gives a volume with no index the stripe numbers for one.
Status begin_keep(StripeOwners::Supply& supply, VolumeRecord& volume);

}  // namespace nmraid
