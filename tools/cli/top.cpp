// `top`: asks for the status again and again, and shows what has happened in between.

#include <poll.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <unistd.h>

#include <chrono>
#include <csignal>
#include <ctime>
#include <nlohmann/json.hpp>
#include <optional>

#include "base/log.h"
#include "base/text.h"
#include "tools/cli/commands.h"
#include "tools/cli/connection.h"
#include "tools/cli/top_view.h"

namespace nmraid {
namespace {

struct TopCall {
  std::string name;
  std::chrono::milliseconds interval{1000};
  std::optional<unsigned> reports;
  bool json = false;
};

using TopClock = std::chrono::steady_clock;

// The terminal's second screen, with keys read as they are pressed.
class FullScreen {
 public:
  FullScreen() : reads_keys_(tcgetattr(STDIN_FILENO, &saved_) == 0) {
    termios keys = saved_;
    keys.c_lflag &= ~static_cast<tcflag_t>(ICANON | ECHO);
    // Being suspended or dumping core would leave the terminal like this.
    keys.c_cc[VSUSP] = keys.c_cc[VQUIT] = _POSIX_VDISABLE;
    if (reads_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &keys);
    // With a handler, a change of size ends poll(), and the screen is drawn anew.
    std::signal(SIGWINCH, [](int) {});
    print_now("\033[?1049h\033[?25l");
  }
  FullScreen(const FullScreen&) = delete;
  FullScreen& operator=(const FullScreen&) = delete;
  ~FullScreen() {
    print_now("\033[?25h\033[?1049l");
    if (reads_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &saved_);
  }

  int keyboard() const { return reads_keys_ ? STDIN_FILENO : -1; }

  static void draw(const Result<Json>& activity) {
    winsize size{};
    const bool known = ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_col > 0;
    const Window window = known ? Window{size.ws_col, size.ws_row} : Window{80, 24};
    const std::vector<std::string> lines =
        activity ? activity_screen(*activity, window)
                 : std::vector{cut_to_width(printable(activity.error().message), window.columns)};
    std::string text;
    for (size_t row = 0; row < window.rows; ++row) {
      text += fmt::format("\033[{};1H\033[K{}", row + 1, row < lines.size() ? lines[row] : "");
    }
    print_now(text);
  }

 private:
  termios saved_{};
  bool reads_keys_;
};

class Top {
 public:
  Top(const TopCall& call, Json first) : call_(call), status_(std::move(first)) {
    if (!call.json && isatty(STDOUT_FILENO) != 0) screen_.emplace();
  }

  void run() {
    // Until the first interval is over, the screen shows the members with no traffic.
    activity_ = activity_between(status_, status_, 1);
    for (unsigned shown = 0; shown != call_.reports && wait(); ++shown) {
      sample();
      if (!screen_ && !print()) return;
    }
    if (!screen_ || !call_.reports) return;
    // What was on the screen goes with it.
    screen_.reset();
    print();
  }

 private:
  // False when the user has had enough.
  bool wait() const {
    for (const auto end = TopClock::now() + call_.interval; !interrupted();) {
      const auto left = std::chrono::ceil<std::chrono::milliseconds>(end - TopClock::now());
      if (left.count() <= 0) return true;
      if (screen_) FullScreen::draw(activity_);
      pollfd keys{.fd = screen_ ? screen_->keyboard() : -1, .events = POLLIN};
      if (poll(&keys, 1, static_cast<int>(left.count())) <= 0) continue;
      char key = 0;
      if (read(keys.fd, &key, 1) <= 0 || key == 'q') break;
    }
    return false;
  }

  // Goes on through a restart of the daemon.
  void sample() {
    Result<Json> status = ask_status(call_.name);
    if (!status) {
      activity_ = status.error();
      return;
    }
    const auto now = TopClock::now();
    const std::chrono::duration<double> span = now - std::exchange(sampled_at_, now);
    Json activity = {{"time", std::time(nullptr)}};
    activity.update(activity_between(status_, *status, span.count()));
    activity_ = std::move(activity);
    status_ = std::move(*status);
  }

  bool print() const {
    if (call_.json) {
      return print_now((activity_ ? to_line(*activity_) : error_line(activity_.error())) + '\n');
    }
    if (!activity_) return print_now(printable(activity_.error().message) + "\n\n");
    return print_now(activity_report(*activity_) + '\n');
  }

  const TopCall& call_;
  Json status_;
  TopClock::time_point sampled_at_ = TopClock::now();
  Result<Json> activity_ = Error();
  std::optional<FullScreen> screen_;
};

Outcome run_top(const TopCall& call) {
  Result<Json> first = ask_status(call.name);
  if (!first) return first.error();
  if (!first->contains("volume")) {
    return fail(Errc::unsupported, "the daemon of {0} is of an older release; 'nmraid restart {0}'",
                call.name);
  }
  catch_interrupts();
  Top(call, std::move(*first)).run();
  return Report();
}

}  // namespace

Action top_command(Arguments& arguments) {
  const auto call = std::make_shared<TopCall>();
  const auto store_interval = [call](const std::string& text) {
    const double seconds = parse_number<double>(text).value_or(0);
    if (!(seconds >= 0.1 && seconds <= 3600)) {
      Arguments::refuse("--interval: '" + text + "' is not from 0.1 to 3600 seconds");
    }
    call->interval = std::chrono::milliseconds(static_cast<int64_t>(seconds * 1000));
  };
  arguments.array(call->name)
      .value("--interval", "SECONDS", store_interval, "Time between reports (default 1)")
      .count("--count", "COUNT", call->reports, "Exit after this many reports");
  return [call](bool json) {
    call->json = json;
    return run_top(*call);
  };
}

}  // namespace nmraid
