#pragma once

#include <deque>
#include <string>
#include <vector>

#include "sim/volume_orders.h"

namespace nmraid::sim {

// Gives every command on volumes and marks. Those that overlap are about different volumes.
class VolumeAdmin {
 public:
  VolumeAdmin(World& world, Tenants& volumes);

  // Starts a few commands, one after the other.
  void launch();
  void settle() { orders_.settle(); }
  // Settles all that was unanswered, and lets the clients in.
  void engine_started();
  // All marks, and all volumes but `main`.
  void destroy_everything();

 private:
  enum class Command : uint8_t {
    create,
    ballast,
    mark,
    rollback,
    clone,
    flatten,
    resize,
    rename,
    set_thin,
    destroy_mark,
    destroy_volume,
  };

  // A write beside a snapshot, and what had been acknowledged before it.
  struct Witness {
    size_t volume = 0;
    Clients::Written written{};
    std::vector<Model::Floors> before{};
  };

  Task<> give(uint64_t commands);
  Task<> perform(Command command, Tenant* tenant);
  Task<bool> carry_out(Order order, Task<Status> call);
  Task<> create(bool ballast);
  Task<> mark(std::vector<Tenant*> tenants);
  Task<> write_witnesses(std::vector<Tenant*> tenants, std::deque<Witness>* witnesses,
                         const bool* over);
  Task<> check_instant(std::vector<NewMark> marks, std::deque<Witness> witnesses,
                       std::vector<Model> models);
  Task<> rollback(Tenant* tenant, MarkFacts snapshot);
  Task<> clone(Tenant* tenant, MarkFacts snapshot);
  Task<> flatten(Tenant* tenant);
  Task<> resize(Tenant* tenant);
  Task<> rename(Tenant* tenant);
  Task<> set_thin(Tenant* tenant);
  Task<> destroy_mark(Tenant* tenant, size_t index, bool drop_data);
  Task<> destroy_volume(Tenant* tenant);
  Task<> send_clients_away(Tenant* tenant);

  uint64_t random_size();
  std::string new_name(char letter) { return letter + std::to_string(++names_); }
  Volumes& engine() { return machine_->volumes(); }

  World* world_;
  Machine* machine_;
  Tenants* volumes_;
  VolumeOrders orders_;
  Random random_;
  std::vector<Command> repertoire_;
  unsigned givers_ = 0;
  uint64_t names_ = 0;
  bool has_marked_ = false;
};

}  // namespace nmraid::sim
