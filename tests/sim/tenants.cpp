#include "sim/tenants.h"

#include "sim/disaster.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

VolumeFacts facts_of(const VolumeInfo& info) {
  VolumeFacts facts{info.name, info.size, info.settings.thin};
  for (const MarkInfo& mark : info.marks)
    facts.marks.push_back({mark.name, mark.bookmark, mark.size});
  return facts;
}

}  // namespace

std::string to_text(const VolumeFacts& facts) {
  if (!facts.exists()) return "nothing";
  std::string text =
      fmt::format("{}{} ({})", facts.thin ? "thin " : "", facts.name, facts.size / kBlockSize);
  for (const MarkFacts& mark : facts.marks)
    text += fmt::format(" {}{} ({})", mark.bookmark ? '#' : '@', mark.name, mark.size / kBlockSize);
  return text;
}

Tenants::Tenants(World& world, Clients& main_clients)
    : world_(&world), machine_(&world.machine), random_(world.random.fork()), readers_(world) {
  tenants_.push_back({.id = 0, .model = &world.model, .clients = &main_clients});
  machine_->on_release = [this] {
    for (Clients& clients : clients_) clients.detach();
  };
}

void Tenants::begin() {
  main().facts = {std::string(kMainVolume), world_->model.size()};
}

Tenant& Tenants::add(bool ballast) {
  Tenant& tenant = tenants_.emplace_back();
  if (ballast) return tenant;
  tenant.model = &models_.emplace_back();
  tenant.clients = &clients_.emplace_back(*world_, *tenant.model);
  tenant.clients->shut_out();
  return tenant;
}

std::vector<Tenant*> Tenants::idle() {
  std::vector<Tenant*> result;
  for (Tenant& tenant : tenants_) {
    if (tenant.facts.exists() && !tenant.busy) result.push_back(&tenant);
  }
  return result;
}

void Tenants::launch_users() {
  for (Tenant& tenant : tenants_) {
    if (!tenant.facts.exists() || tenant.clients == nullptr) continue;
    const uint64_t kind = random_.below(100);
    if (kind < 25) {
      tenant.clients->launch();
    } else if (kind < 29) {
      tenant.clients->launch_stream(tenant.clients->launch_rewrites());
    } else if (kind < 33) {
      tenant.clients->launch_fill();
    }
    if (random_.percent(50)) readers_.launch(tenant);
  }
}

void Tenants::let_finish() {
  machine_->clock.run_until("a call", [this] { return machine_->callers() == 0; });
}

void Tenants::attach(Tenant& tenant) {
  if (!tenant.facts.exists() || tenant.clients == nullptr) return;
  tenant.clients->lift_fences();
  if (&tenant == &main()) return tenant.clients->attach(nullptr);
  if (machine_->going_down()) return;
  const auto handle = machine_->volumes().open({tenant.facts.name});
  demand_success(handle, "opening a volume");
  tenant.clients->attach(*handle);
  tenant.clients->label = tenant.facts.name + ": ";
}

// Its snapshots stay for as long as a clone reads them, also through other clones.
bool Tenants::is_origin(const Tenant& tenant) const {
  return std::ranges::any_of(tenants_, [&](const Tenant& other) {
    return other.origin == &tenant && (other.facts.exists() || other.busy || is_origin(other));
  });
}

void Tenants::review_room() {
  for (Tenant& tenant : tenants_) {
    if (tenant.clients == nullptr || tenant.busy || !tenant.facts.exists()) continue;
    tenant.clients->allow_lack_of_room(tenant.facts.thin || tenant.facts.has_snapshots() ||
                                       tenant.origin != nullptr || is_origin(tenant));
  }
}

std::optional<VolumeInfo> Tenants::find(const Tenant& tenant, const std::string& name) {
  for (VolumeInfo& info : machine_->volumes().list(true)) {
    if (tenant.id ? info.id == *tenant.id : info.name == name) return std::move(info);
  }
  return std::nullopt;
}

VolumeFacts Tenants::observe(const Tenant& tenant, const std::string& name) {
  const std::optional<VolumeInfo> info = find(tenant, name);
  return info ? facts_of(*info) : VolumeFacts();
}

void Tenants::audit(Tenant& tenant) {
  const std::optional<VolumeInfo> info = find(tenant, tenant.facts.name);
  const VolumeFacts listed = info ? facts_of(*info) : VolumeFacts();
  demand(listed == tenant.facts, "the engine lists {}, not {}", to_text(listed),
         to_text(tenant.facts));
  if (!info) return;
  demand(tenant.id || ids_.insert(info->id).second, "the id {} is given twice", info->id);
  tenant.id = info->id;
  for (size_t index = 0; index < info->marks.size(); ++index) {
    const MarkInfo& mark = info->marks[index];
    std::optional<Uuid>& uuid = tenant.facts.marks[index].picture->uuid;
    demand(uuid.value_or(mark.uuid) == mark.uuid, "{} has another uuid now", mark.name);
    uuid = mark.uuid;
  }
}

void Tenants::audit() {
  const std::vector<Tenant*> tenants = idle();
  for (Tenant* tenant : tenants) audit(*tenant);
  const SpaceInfo space = machine_->volumes().space();
  demand(space.size == space.used + space.reserved + space.free && space.freeing <= space.used,
         "the space does not add up: {} is not {} used ({} freeing) + {} reserved + {} free",
         space.size, space.used, space.freeing, space.reserved, space.free);
  if (std::ranges::any_of(tenants_, &Tenant::busy)) return;
  demand(machine_->volumes().list(false).size() == tenants.size(),
         "the engine lists a volume that should not be there");
}

void Tenants::verify(const VolumeName& name, Model& model, bool lenient) {
  trace("read all of {}", name.text());
  const auto handle = machine_->volumes().open(name);
  demand_success(handle, "opening " + name.text());
  demand((*handle)->size() == model.size(), "{} has the wrong size", name.text());
  const ByteRange all = model.all();
  const Model::Floors floors = lenient ? model.flushed(all) : model.acknowledged(all);
  const auto data = machine_->clock.run("a read", (*handle)->read(all));
  demand_success(data, "reading " + name.text());
  model.check_read(all, *data, floors, !lenient);
}

void Tenants::verify(bool lenient) {
  if (!world_->many_volumes) return main().clients->verify(lenient);
  for (Tenant* tenant : idle()) {
    if (tenant->model == nullptr) continue;
    verify({tenant->facts.name}, *tenant->model, lenient);
    for (const MarkFacts& mark : tenant->facts.marks) {
      if (!mark.bookmark) verify({tenant->facts.name, mark.name}, mark.picture->model, false);
    }
  }
}

Result<ExtractReport> Tenants::extract_any() {
  std::vector<Tenant*> tenants = idle();
  std::erase_if(tenants, [](const Tenant* tenant) { return tenant->model == nullptr; });
  if (tenants.empty()) return ExtractReport();
  const Tenant& tenant = *random_.pick(tenants);
  for (const MarkFacts& mark : tenant.facts.marks) {
    if (!mark.bookmark && random_.percent(40))
      return extract(*world_, {tenant.facts.name, mark.name}, mark.picture->model);
  }
  return extract(*world_, {tenant.facts.name}, *tenant.model);
}

void Tenants::note_flush() {
  for (const Tenant& tenant : tenants_) {
    if (Model* model = tenant.model) model->end_flush(model->acknowledged(model->all()));
  }
}

void Tenants::restart(bool cache_survives) {
  for (const Tenant& tenant : tenants_) {
    if (tenant.model != nullptr) tenant.model->restart(cache_survives);
  }
}

}  // namespace nmraid::sim
