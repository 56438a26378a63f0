#include <nlohmann/json.hpp>
#include <unistd.h>

#include "background.h"
#include "interruption.h"
#include "restore_options.h"

namespace memimg::cli {
namespace {

class Restore : public Command {
 public:
  void declare(Arguments& arguments) override {
    restore_.declare(arguments);
    arguments.flag("--lazy", lazy_, "Start the process first, and give it its pages as it runs");
    arguments.flag("--foreground", foreground_, "Return only once it has every page");
    criu_.declare(arguments);
  }

  std::vector<std::string>* trailing_arguments() override { return &criu_.arguments; }

  int run() override {
    RestoreOptions options;
    options.criu = criu_.resolved();
    if (const LazyOptions lazy = restore_.lazy(); lazy_ || !lazy.working_set.empty())
      options.lazy = lazy;
    options.progress = progress_bar();
    options.remote = restore_.remote;
    if (!options.lazy || foreground_) {
      options.on_running = [](const RestoreResult& /*result*/) { hide_progress(); };
      show(restore(restore_.source, options), /*daemon=*/0);
      return 0;
    }
    if (const std::optional<int> status = fork_worker()) return *status;
    size_t warnings_shown = 0;
    options.on_running = [&](const RestoreResult& result) {
      try {
        show(result, getpid());
        flush_output();
      } catch (...) {
        // The process needs its pages whether or not anyone reads of it.
      }
      warnings_shown = result.warnings.size();
      leave_foreground();
    };
    const std::vector<std::string> warnings = restore(restore_.source, options).warnings;
    print_warnings({warnings.begin() + static_cast<ptrdiff_t>(warnings_shown), warnings.end()});
    return 0;
  }

 private:
  void show(const RestoreResult& result, int daemon) const {
    hide_progress();
    print_warnings(result.warnings);
    if (restore_.json) {
      Json json = to_json(result);
      json["daemon_pid"] = daemon == 0 ? Json() : Json(daemon);
      return print_json(json);
    }
    print_line(
        "process {} runs, after {:.0f} ms; {}{}", result.pid, milliseconds(result.until_running),
        describe_pages(result),
        daemon == 0 || result.pages_lazy == 0 ? "" : fmt::format(" from process {}", daemon));
  }

  RestoreArguments restore_;
  CriuArguments criu_;
  bool lazy_ = false;
  bool foreground_ = false;
};

}  // namespace

std::unique_ptr<Command> make_restore() { return std::make_unique<Restore>(); }

}  // namespace memimg::cli
