#pragma once

#include <cstdint>
#include <vector>

#include "sim/clients.h"
#include "sim/saboteur.h"
#include "sim/world.h"

namespace nmraid::sim {

// Gives every admin command, wisely or not. The engine may refuse them.
class Admin {
 public:
  Admin(World& world, Clients& clients, Saboteur& saboteur, uint64_t member_size);

  // Starts a command, beside those that are under way.
  void launch();
  // Starts a reshape, and another that takes it back.
  void hesitate();
  // Ends an outage, and demands that the array works again.
  void end_outage();
  // Ends all faults, restores all members, and demands a sound array.
  void heal();
  // After a start: the size must be one that was asked for.
  void check_size();

  bool idle() const { return commands_ == 0; }
  Disk& new_disk(uint64_t size);

 private:
  enum class Command : uint8_t {
    take_back,
    add,
    replace,
    fail,
    report_gone,
    remove,
    grow_member,
    scrub,
    reshape,
    resize,
    add_log,
    log_parity,
    steer_job,
  };

  Task<> give(Command command);
  Task<Status> perform(Command command, ArrayStatus status);
  Task<Status> take_back(ArrayStatus status);
  Task<Status> add(Disk* disk, AddOptions options);
  Task<Status> replace(MemberKey member);
  Task<Status> reshape(Shape shape);
  Task<> give_reshape(Shape shape);
  Task<Status> dismiss(Command command, Disk* disk, MemberKey member);
  Task<Status> resize(ArrayStatus status);
  Task<Status> set_log_parity(unsigned parity);
  Task<Status> steer_job();

  void restore_members();
  void finish_jobs();
  void finish_reshape();
  ScrubRecord scrub(bool dry_run);
  void retire_strangers();
  Disk& blank_disk();
  Engine& engine() { return machine_->engine(); }

  World* world_;
  Machine* machine_;
  Clients* clients_;
  Saboteur* saboteur_;
  Random random_;
  std::vector<Command> repertoire_;
  // Of the largest member so far.
  uint64_t member_size_;
  unsigned remote_share_;
  Duration discard_latency_;
  unsigned commands_ = 0;
  unsigned resizes_ = 0;
  // Sizes that the volume may yet take.
  std::vector<uint64_t> requested_sizes_;
};

}  // namespace nmraid::sim
