#pragma once

#include <list>
#include <memory>
#include <string>
#include <vector>

#include "sim/tenants.h"

namespace nmraid::sim {

// A command on volumes, as what it changes in the model.
struct Order {
  struct Effect {
    Tenant* tenant = nullptr;
    VolumeFacts after{};
    // For a mark: what it makes durable.
    Model::Floors flushed{};
  };

  std::string text;
  std::vector<Effect> effects{};
  // What the first volume holds afterwards.
  std::shared_ptr<Picture> contents{};
  // It may be refused if the array is too full for this many bytes.
  std::optional<uint64_t> needs{};
  // It may be refused in any case.
  bool unwise = false;
  Duration began{};
  uint32_t format = 0;
};

// Demands that an answered command survives, a refused one changes nothing, and any other is whole
// or absent.
class VolumeOrders {
 public:
  VolumeOrders(World& world, Tenants& volumes);

  // Its volumes are busy from now until its effect is known.
  void begin(Order& order);
  // Returns whether it is known to have taken effect.
  bool end(Order order, const Status& answer);
  // Finds out what has become of unanswered commands, if the engine writes. Returns whether it
  // does.
  bool settle();

 private:
  bool is_fair_refusal(const Order& order, const Error& error);
  std::optional<bool> has_happened(const Order& order);
  std::optional<bool> has_rolled_back(const Order& order);
  void close(const Order& order, bool happened);

  World* world_;
  Machine* machine_;
  Tenants* volumes_;
  std::list<Order> unanswered_;
};

}  // namespace nmraid::sim
