#include "sim/volume_admin.h"

#include "async/sync.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

using namespace std::chrono_literals;

constexpr size_t kMostSimulatedVolumes = 5;
constexpr size_t kMostSimulatedMarks = 6;

Order order_for(std::string text, Tenant* tenant) {
  return {std::move(text), {{tenant, tenant->facts}}};
}

}  // namespace

VolumeAdmin::VolumeAdmin(World& world, Tenants& volumes)
    : world_(&world),
      machine_(&world.machine),
      volumes_(&volumes),
      orders_(world, volumes),
      random_(world.random.fork()),
      repertoire_{Command::mark, Command::mark, Command::mark, Command::destroy_mark} {
  const auto share = random_.pick<unsigned>({30, 60, 100});
  for (uint8_t command = 0; command <= static_cast<uint8_t>(Command::destroy_volume); ++command) {
    if (random_.percent(share)) repertoire_.push_back(static_cast<Command>(command));
  }
  for (const Command command : {Command::create, Command::rollback, Command::clone}) {
    if (random_.percent(50)) repertoire_.push_back(command);
  }
}

void VolumeAdmin::engine_started() {
  for (unsigned seconds = 0; !orders_.settle(); ++seconds) {
    demand(seconds < 120, "an array that has started does not write");
    machine_->clock.run_for(1s);
  }
  for (Tenant* tenant : volumes_->idle()) volumes_->attach(*tenant);
}

void VolumeAdmin::launch() {
  if (givers_ < 2) machine_->spawn_caller(give(random_.skewed(6)));
}

Task<> VolumeAdmin::give(uint64_t commands) {
  ++givers_;
  for (; commands > 0 && !machine_->going_down(); --commands) {
    const std::vector<Tenant*> idle = volumes_->idle();
    if (idle.empty()) break;
    const Command command = random_.pick(repertoire_);
    co_await perform(command, random_.pick(idle));
    const Duration pause = 1us * random_.skewed(50'000);
    if (random_.percent(50) && !machine_->going_down()) co_await sleep_for(machine_->clock, pause);
  }
  --givers_;
}

Task<> VolumeAdmin::perform(Command command, Tenant* tenant) {
  const std::vector<MarkFacts>& marks = tenant->facts.marks;
  const size_t index = marks.empty() ? 0 : random_.below(marks.size());
  const bool is_snapshot = !marks.empty() && !marks[index].bookmark;
  const bool adds = command == Command::create || command == Command::clone;
  if (tenant->model == nullptr || (adds && engine().list(false).size() >= kMostSimulatedVolumes))
    command = Command::destroy_volume;
  if (command == Command::mark && marks.size() >= kMostSimulatedMarks)
    command = Command::destroy_mark;
  std::vector<Tenant*> marked{tenant};
  switch (command) {
    case Command::create:
    case Command::ballast:
      co_return co_await create(command == Command::ballast);
    case Command::mark:
      for (Tenant* other : volumes_->idle()) {
        const bool takes =
            other->model != nullptr && other->facts.marks.size() < kMostSimulatedMarks;
        if (other != tenant && takes && random_.percent(30)) marked.push_back(other);
      }
      co_return co_await mark(marked);
    case Command::rollback:
      if (is_snapshot) co_await rollback(tenant, marks[index]);
      co_return;
    case Command::clone:
      if (is_snapshot) co_await clone(tenant, marks[index]);
      co_return;
    case Command::flatten:
      if (tenant->origin != nullptr) co_await flatten(tenant);
      co_return;
    case Command::resize:
      co_return co_await resize(tenant);
    case Command::rename:
      co_return co_await rename(tenant);
    case Command::set_thin:
      co_return co_await set_thin(tenant);
    case Command::destroy_mark: {
      const bool drop_data = is_snapshot && random_.percent(20);
      if (!marks.empty()) co_await destroy_mark(tenant, index, drop_data);
      co_return;
    }
    case Command::destroy_volume:
      if (tenant != &volumes_->main()) co_await destroy_volume(tenant);
  }
}

// The order has begun. The call begins only here, and not on an engine that is going down.
Task<bool> VolumeAdmin::carry_out(Order order, Task<Status> call) {
  Status answer = fail(Errc::stopping, "it is not given");
  if (!machine_->going_down()) answer = co_await call;
  co_return orders_.end(std::move(order), answer);
}

uint64_t VolumeAdmin::random_size() {
  const uint64_t stripe = world_->stripe_size;
  if (random_.percent(50)) return random_.between(1, 160) * kBlockSize;
  return random_.between(1, std::max<uint64_t>(2, 160 * kBlockSize / stripe)) * stripe;
}

// Ballast leaves the array nearly full, at no cost to the simulator.
Task<> VolumeAdmin::create(bool ballast) {
  const uint64_t free = engine().space().free;
  const uint64_t left = (random_.skewed(32) - 1) * world_->stripe_size;
  if (ballast && free <= left) co_return;
  const VolumeSettings settings{.thin = !ballast && random_.percent(60)};
  const VolumeFacts facts{new_name('v'), ballast ? free - left : random_size(), settings.thin};
  Order order = order_for("create " + to_text(facts), &volumes_->add(ballast));
  order.effects[0].after = facts;
  order.needs = facts.thin ? 0 : facts.size;
  orders_.begin(order);
  co_await carry_out(order, engine().create(facts.name, facts.size, settings));
}

Task<> VolumeAdmin::mark(std::vector<Tenant*> tenants) {
  Order order{"mark"};
  order.needs = 0;
  std::vector<NewMark> marks;
  const std::string name = new_name('m');
  for (Tenant* tenant : tenants) {
    marks.push_back({{tenant->facts.name, name}, random_.percent(20)});
    order.text +=
        fmt::format(" {}{}", marks.back().name.text(), marks.back().bookmark ? " (bookmark)" : "");
    order.effects.push_back(
        {tenant, tenant->facts, tenant->model->acknowledged(tenant->model->all())});
    order.effects.back().after.marks.push_back({name, marks.back().bookmark, tenant->facts.size});
  }
  orders_.begin(order);
  std::deque<Witness> witnesses;
  bool over = random_.percent(50);
  TaskGroup writer(machine_->clock);
  writer.start(write_witnesses(tenants, &witnesses, &over));
  const Status answer = co_await engine().mark(marks);
  over = true;
  std::vector<Model> models;
  for (Order::Effect& effect : order.effects) {
    const Model& model = *effect.tenant->model;
    effect.after.marks.back().picture =
        std::make_shared<Picture>(Picture{model.frozen(effect.flushed)});
    if (!witnesses.empty()) models.push_back(model);
  }
  if (orders_.end(order, answer)) {
    world_->count(Tally::marks);
    has_marked_ = true;
    for (Tenant* tenant : tenants) ++tenant->readers;
    co_await check_instant(marks, witnesses, models);
    for (Tenant* tenant : tenants) {
      --tenant->readers;
      tenant->read_until = machine_->clock.now();
    }
  }
  co_await writer.join();
}

Task<> VolumeAdmin::write_witnesses(std::vector<Tenant*> tenants, std::deque<Witness>* witnesses,
                                    const bool* over) {
  while (!*over && !machine_->going_down() && witnesses->size() < 8) {
    Witness& witness = witnesses->emplace_back();
    witness.volume = random_.below(tenants.size());
    for (const Tenant* tenant : tenants)
      witness.before.push_back(tenant->model->acknowledged(tenant->model->all()));
    co_await tenants[witness.volume]->clients->write_unique(&witness.written);
    const Duration pause = 1us * random_.skewed(20'000);
    co_await sleep_for(machine_->clock, pause);
  }
}

// Snapshots that have one write have all that was acknowledged before it, in any of their volumes.
Task<> VolumeAdmin::check_instant(std::vector<NewMark> marks, std::deque<Witness> witnesses,
                                  std::vector<Model> models) {
  if (witnesses.empty() || machine_->going_down()) co_return;
  std::vector<std::shared_ptr<Volume>> handles(marks.size());
  for (size_t index = 0; index < marks.size(); ++index) {
    if (const auto handle = engine().open(marks[index].name)) handles[index] = *handle;
  }
  const Witness* seen = nullptr;
  for (auto witness = witnesses.rbegin(); witness != witnesses.rend(); ++witness) {
    const auto& [offset, written] = witness->written;
    if (!handles[witness->volume] || written.empty()) continue;
    const ByteRange block{offset, kBlockSize};
    const auto data = co_await handles[witness->volume]->read(block);
    if (!data || machine_->going_down()) co_return;
    if (seen != nullptr) {
      const Model::Floors floor(1, seen->before[witness->volume].at(offset / kBlockSize));
      models[witness->volume].check_read(block, *data, floor, false);
    } else if (std::ranges::equal(data->front().span(), written.span())) {
      seen = &*witness;
    }
  }
}

Task<> VolumeAdmin::send_clients_away(Tenant* tenant) {
  tenant->upset = true;
  if (tenant->clients == nullptr) co_return;
  tenant->clients->shut_out();
  co_await tenant->clients->fence(0);
  tenant->clients->detach();
}

Task<> VolumeAdmin::rollback(Tenant* tenant, MarkFacts snapshot) {
  const VolumeName name{tenant->facts.name, snapshot.name};
  const bool undoable = tenant->facts.marks.size() < kMostSimulatedMarks && random_.percent(50);
  const std::string undo = undoable ? new_name('u') : "";
  Order order = order_for(fmt::format("roll back to {}, undo '{}'", name.text(), undo), tenant);
  order.contents = snapshot.picture;
  order.needs = snapshot.size;
  orders_.begin(order);
  co_await send_clients_away(tenant);
  VolumeFacts& after = order.effects[0].after;
  if (undoable) {
    const Model& model = *tenant->model;
    const Picture present{model.frozen(model.acknowledged(model.all()))};
    after.marks.push_back({undo, false, after.size, std::make_shared<Picture>(present)});
  }
  after.size = snapshot.size;
  const bool done = co_await carry_out(order, engine().rollback(name, undo));
  if (done) world_->count(Tally::rollbacks);
}

Task<> VolumeAdmin::clone(Tenant* tenant, MarkFacts snapshot) {
  const VolumeName name{tenant->facts.name, snapshot.name};
  const VolumeFacts facts{new_name('c'), snapshot.size, true};
  Tenant& clone = volumes_->add(false);
  clone.origin = tenant;
  Order order{"clone " + name.text() + " as " + facts.name,
              {{&clone, facts}, {tenant, tenant->facts}}};
  order.contents = snapshot.picture;
  order.needs = 0;
  orders_.begin(order);
  const VolumeSettings settings{.thin = true};
  const bool done = co_await carry_out(order, engine().clone(name, facts.name, settings));
  if (done) world_->count(Tally::clones);
}

Task<> VolumeAdmin::flatten(Tenant* tenant) {
  Order order = order_for("flatten " + tenant->facts.name, tenant);
  order.needs = tenant->facts.size;
  // It may be flat already.
  order.unwise = !engine().find(tenant->facts.name) || !engine().find(tenant->facts.name)->origin;
  orders_.begin(order);
  co_await carry_out(order, engine().flatten(tenant->facts.name));
}

Task<> VolumeAdmin::resize(Tenant* tenant) {
  const uint64_t size = random_size();
  const uint64_t present = tenant->facts.size;
  // Before the first mark, `main` may grow some time later, when a move has made room.
  if (size > present && tenant == &volumes_->main() && !has_marked_) co_return;
  const bool force = random_.percent(70);
  Order order = order_for(fmt::format("resize {} to {} blocks{}", tenant->facts.name,
                                      size / kBlockSize, force ? ", forced" : ""),
                          tenant);
  order.effects[0].after.size = size;
  order.needs = std::max(size, present);
  order.unwise = size < present && !force;
  orders_.begin(order);
  tenant->upset = true;
  co_await tenant->clients->fence(std::min(size, present));
  // A shrink that is cut short may have discarded any of what it was told to.
  if (force && size < present) {
    const ByteRange tail{size, present - size};
    tenant->model->end_write(tail, tenant->model->begin_write(tail, {}), false);
  }
  const ShrinkCheck no_check;
  co_await carry_out(order, engine().resize(tenant->facts.name, size, force, no_check));
}

Task<> VolumeAdmin::rename(Tenant* tenant) {
  Order order = order_for("", tenant);
  VolumeFacts& after = order.effects[0].after;
  VolumeName from{after.name};
  VolumeName to = from;
  if (!after.marks.empty() && random_.percent(50)) {
    MarkFacts& mark = after.marks[random_.below(after.marks.size())];
    from.mark = mark.name;
    to.mark = mark.name = new_name('m');
  } else if (tenant != &volumes_->main()) {
    to.volume = after.name = new_name('v');
  }
  if (from == to) co_return;
  order.text = "rename " + from.text() + " to " + to.text();
  orders_.begin(order);
  co_await carry_out(order, engine().rename(from, to));
}

Task<> VolumeAdmin::set_thin(Tenant* tenant) {
  const VolumeChange change{.thin = !tenant->facts.thin};
  Order order = order_for((*change.thin ? "make thin " : "reserve ") + tenant->facts.name, tenant);
  order.effects[0].after.thin = *change.thin;
  order.needs = *change.thin ? 0 : tenant->facts.size;
  orders_.begin(order);
  co_await carry_out(order, engine().set(tenant->facts.name, change));
}

Task<> VolumeAdmin::destroy_mark(Tenant* tenant, size_t index, bool drop_data) {
  const VolumeName name{tenant->facts.name, tenant->facts.marks[index].name};
  Order order = order_for((drop_data ? "drop the data of " : "destroy ") + name.text(), tenant);
  std::vector<MarkFacts>& marks = order.effects[0].after.marks;
  marks[index].bookmark = true;
  if (!drop_data) marks.erase(marks.begin() + static_cast<ptrdiff_t>(index));
  orders_.begin(order);
  const MarkChange change{.drop_data = true};
  Task<Status> call = drop_data ? engine().set_mark(name, change) : engine().destroy(name, false);
  co_await carry_out(order, std::move(call));
}

Task<> VolumeAdmin::destroy_volume(Tenant* tenant) {
  const VolumeName name{tenant->facts.name};
  const bool recursive = tenant->facts.has_snapshots();
  Order order{"destroy " + name.text(), {{tenant}}};
  orders_.begin(order);
  co_await send_clients_away(tenant);
  co_await carry_out(order, engine().destroy(name, recursive));
}

void VolumeAdmin::destroy_everything() {
  std::vector<Tenant*> tenants = volumes_->idle();
  random_.shuffle(tenants);
  for (Tenant* tenant : tenants) {
    const bool is_main = tenant == &volumes_->main();
    for (size_t left = is_main ? tenant->facts.marks.size() : 1; left > 0; --left) {
      machine_->spawn_caller(is_main ? destroy_mark(tenant, random_.below(left), false)
                                     : destroy_volume(tenant));
      volumes_->let_finish();
    }
  }
}

}  // namespace nmraid::sim
