// Runs simulated lives of arrays, one for each seed, in worker processes, so that a crash or a
// hang of the engine is reported with its seed like any other failure.

#include <getopt.h>
#include <malloc.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <sys/wait.h>
#include <unistd.h>

#include <atomic>
#include <charconv>
#include <cstdlib>
#include <cstring>
#include <map>

#include "base/log.h"
#include "sim/life.h"
#include "sim/report.h"

namespace nmraid::sim {
namespace {

constexpr std::string_view kUsage =
    R"(usage: nmraid_sim [OPTION...]
  --seed N      the first seed (default 1)
  --cuts N      how many power cuts; each seed makes 20 (default 20)
  --jobs N      how many processes, up to 64 (default 1)
  --failures N  go on until this many seeds have failed (default 1)
  --trace       tell the story of one seed; twice, with every member request
)";

constexpr unsigned kMaxJobs = 64;
constexpr unsigned kCpuLoopSeconds = 300;

struct Settings {
  uint64_t seed = 1;
  uint64_t cuts = kCutsPerLife;
  uint64_t jobs = 1;
  uint64_t failures = 1;
};

// In memory that the workers share.
struct Progress {
  std::atomic<uint64_t> next_seed;
  std::atomic<uint64_t> end_seed;
  std::array<std::atomic<uint64_t>, kMaxJobs> current_seed;
  std::array<std::atomic<uint64_t>, kTallyNames.size()> tallies;
};

std::optional<Settings> parse(int argc, char** argv) {
  Settings settings;
  const std::array numbers = {&settings.seed, &settings.cuts, &settings.jobs, &settings.failures};
  const std::array<option, 6> options = {{{"seed", required_argument, nullptr, 0},
                                          {"cuts", required_argument, nullptr, 1},
                                          {"jobs", required_argument, nullptr, 2},
                                          {"failures", required_argument, nullptr, 3},
                                          {"trace", no_argument, nullptr, 't'},
                                          {}}};
  for (int found = 0; (found = getopt_long(argc, argv, "", options.data(), nullptr)) != -1;) {
    if (found == '?') return std::nullopt;
    if (found == 't') {
      tracing = tracing == Tracing::off ? Tracing::story : Tracing::requests;
      continue;
    }
    const char* end = optarg + std::strlen(optarg);
    const auto parsed = std::from_chars(optarg, end, *numbers.at(found));
    if (parsed.ec != std::errc() || parsed.ptr != end) return std::nullopt;
  }
  const bool usable =
      optind == argc && settings.cuts > 0 && settings.jobs > 0 && settings.jobs <= kMaxJobs;
  return usable ? std::optional(settings) : std::nullopt;
}

// Wall time would also count while a long run is paused, or waits for a core.
void die_after_cpu_time(unsigned seconds) {
  const itimerval timer{.it_value = {.tv_sec = seconds}};
  demand(setitimer(ITIMER_PROF, &timer, nullptr) == 0, "cannot set a timer: {}",
         std::strerror(errno));
}

pid_t start_worker(Progress& progress, size_t slot) {
  std::fflush(stdout);
  const pid_t pid = fork();
  demand(pid >= 0, "cannot start a worker: {}", std::strerror(errno));
  if (pid > 0) return pid;
  for (uint64_t seed = 0; (seed = progress.next_seed++) < progress.end_seed;) {
    progress.current_seed[slot] = seed;
    die_after_cpu_time(kCpuLoopSeconds);
    const Tallies tallies = live(seed);
    for (size_t index = 0; index < tallies.size(); ++index)
      progress.tallies[index] += tallies[index];
  }
  std::exit(0);
}

int run(const Settings& settings) {
  void* shared =
      mmap(nullptr, sizeof(Progress), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  demand(shared != MAP_FAILED, "cannot share memory: {}", std::strerror(errno));
  Progress& progress = *new (shared) Progress();
  progress.next_seed = settings.seed;
  progress.end_seed = settings.seed + divide_up(settings.cuts, kCutsPerLife);
  fmt::print("seeds {} to {}\n", settings.seed, progress.end_seed - 1);

  std::map<pid_t, size_t> workers;
  for (size_t slot = 0; slot < settings.jobs; ++slot) workers[start_worker(progress, slot)] = slot;
  uint64_t failures = 0;
  int status = 0;
  for (pid_t pid = 0; (pid = wait(&status)) > 0;) {
    if (status == 0) continue;
    const size_t slot = workers.at(pid);
    fmt::print("FAILED{}; replay it with: nmraid_sim --trace --seed {}\n",
               WIFSIGNALED(status) ? fmt::format(" ({})", strsignal(WTERMSIG(status))) : "",
               progress.current_seed[slot].load());
    if (++failures >= settings.failures) progress.end_seed = 0;
    if (progress.next_seed < progress.end_seed) workers[start_worker(progress, slot)] = slot;
  }
  for (size_t index = 0; index < kTallyNames.size(); ++index) {
    fmt::print("{:<24} {:>10}\n", kTallyNames[index], progress.tallies[index].load());
  }
  fmt::print("{:<24} {:>10}\n", "failed seeds", failures);
  return failures == 0 ? 0 : 1;
}

}  // namespace
}  // namespace nmraid::sim

int main(int argc, char** argv) {  // NOLINT(bugprone-exception-escape)
  using namespace nmraid;
  const auto settings = sim::parse(argc, argv);
  if (!settings) {
    fmt::print(stderr, "{}", sim::kUsage);
    return 2;
  }
  set_log_level(sim::tracing == sim::Tracing::off ? LogLevel::off : LogLevel::debug);
  // Memory that one seed gives back to the kernel would cost the next its page faults.
  mallopt(M_TRIM_THRESHOLD, 256 * kMiB);
  mallopt(M_MMAP_THRESHOLD, 32 * kMiB);
  return sim::run(*settings);
}
