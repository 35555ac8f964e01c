#include "sim/volume_orders.h"

#include "sim/report.h"

namespace nmraid::sim {

VolumeOrders::VolumeOrders(World& world, Tenants& volumes)
    : world_(&world), machine_(&world.machine), volumes_(&volumes) {}

void VolumeOrders::begin(Order& order) {
  trace("{}", order.text);
  order.began = machine_->clock.now();
  order.format = machine_->engine().status().format;
  for (const Order::Effect& effect : order.effects) {
    Tenant& tenant = *effect.tenant;
    tenant.busy = true;
    ++tenant.commands;
    if (tenant.clients != nullptr && (effect.after.thin || effect.after.has_snapshots()))
      tenant.clients->allow_lack_of_room(true);
  }
}

bool VolumeOrders::is_fair_refusal(const Order& order, const Error& error) {
  if (error.code == Errc::busy) {
    const Tenant& tenant = *order.effects.front().tenant;
    return tenant.readers > 0 || tenant.read_until >= order.began;
  }
  if (error.code != Errc::refused && error.code != Errc::no_space) return false;
  if (error.code == Errc::refused && (order.unwise || order.format < 3)) return true;
  const bool lacks_numbers = error.message.find("--growth-limit") != std::string::npos;
  return order.needs && (lacks_numbers || world_->short_of_room(*order.needs));
}

bool VolumeOrders::end(Order order, const Status& answer) {
  trace("{}: {}", order.text, answer ? "done" : answer.error().message);
  if (answer && !machine_->crashed()) {
    world_->count(Tally::volume_commands);
    close(order, true);
    return true;
  }
  if (!world_->excuses(order.began, true)) {
    if (!is_fair_refusal(order, answer.error())) demand_success(answer, order.text);
    close(order, false);
    return false;
  }
  world_->count(Tally::unanswered_commands);
  for (const Order::Effect& effect : order.effects) {
    effect.tenant->in_doubt = true;
    ++effect.tenant->doubts;
  }
  unanswered_.push_back(std::move(order));
  return false;
}

bool VolumeOrders::settle() {
  // Until a session writes, the next one may decide otherwise.
  const auto writes = [this] {
    const ArrayStatus status = machine_->engine().status();
    return !status.halted && !status.read_only && status.write_problem.empty();
  };
  for (; !unanswered_.empty() && writes(); unanswered_.pop_front()) {
    const Order& order = unanswered_.front();
    const std::optional<bool> happened = has_happened(order);
    if (!happened) return false;
    trace("{} has {}happened", order.text, *happened ? "" : "not ");
    close(order, *happened);
  }
  if (!writes()) return false;
  volumes_->audit();
  return true;
}

std::optional<bool> VolumeOrders::has_happened(const Order& order) {
  bool whole = true;
  bool absent = true;
  std::string listed;
  for (const Order::Effect& effect : order.effects) {
    const VolumeFacts facts = volumes_->observe(*effect.tenant, effect.after.name);
    whole = whole && facts == effect.after;
    absent = absent && facts == effect.tenant->facts;
    listed += to_text(facts) + "; ";
  }
  demand(whole || absent, "the engine lists {}so '{}' is neither whole nor absent", listed,
         order.text);
  if (whole && absent && order.contents) return has_rolled_back(order);
  return whole;
}

// Only the contents tell. Where they fit both ways, the old model allows more.
std::optional<bool> VolumeOrders::has_rolled_back(const Order& order) {
  const Tenant& tenant = *order.effects.front().tenant;
  const Duration began = machine_->clock.now();
  const auto handle = machine_->volumes().open({tenant.facts.name});
  demand_success(handle, "opening a volume");
  const auto data = machine_->clock.run("a read", (*handle)->read(tenant.model->all()));
  if (!data && world_->excuses(began, false)) return std::nullopt;
  demand_success(data, "a read");
  const Buffer bytes = Buffer::allocate(tenant.model->size());
  gather(*data, bytes.data());
  if (tenant.model->allows(bytes.span())) return false;
  demand(order.contents->model.allows(bytes.span()), "'{}' is neither whole nor absent",
         order.text);
  return true;
}

void VolumeOrders::close(const Order& order, bool happened) {
  for (const Order::Effect& effect : order.effects) {
    Tenant& tenant = *effect.tenant;
    if (happened) tenant.facts = effect.after;
    if (happened && tenant.model != nullptr) {
      if (order.contents && &effect == order.effects.data())
        tenant.model->become(order.contents->model);
      if (!tenant.facts.exists()) *tenant.model = Model();
      tenant.model->resize(tenant.facts.size);
      tenant.model->end_flush(effect.flushed);
    }
    tenant.busy = tenant.in_doubt = tenant.upset = false;
    volumes_->audit(tenant);
    volumes_->attach(tenant);
  }
  volumes_->review_room();
}

}  // namespace nmraid::sim
