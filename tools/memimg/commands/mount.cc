#include <nlohmann/json.hpp>
#include <sys/stat.h>
#include <unistd.h>

#include <memimg/mount.h>

#include "background.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

// A directory that is removed again, if it had to be made.
class MountPoint {
 public:
  explicit MountPoint(std::string path) : path_(std::move(path)) {
    is_ours_ = mkdir(path_.c_str(), 0700) == 0;
  }
  MountPoint(const MountPoint&) = delete;
  MountPoint& operator=(const MountPoint&) = delete;
  ~MountPoint() {
    if (is_ours_) rmdir(path_.c_str());
  }

 private:
  std::string path_;
  bool is_ours_ = false;
};

class Mount : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    arguments.option("DIR", "", text_into(directory_),
                     "Where to mount it: a new or empty directory", Need::kRequired);
    source_.declare_pid(arguments);
    source_.declare_capture(arguments);
    arguments.flag("--salvage", source_.options.salvage,
                   "Check every page first, and leave damaged ones out of the cores");
    arguments.flag("--foreground", foreground_, "Return only once it is unmounted");
    declare_json(arguments, json_);
  }

  int run() override {
    if (!foreground_) {
      if (const std::optional<int> status = fork_worker()) return *status;
    }
    MountOptions options;
    options.pid = source_.pid;
    options.all = source_.options.capture.all;
    options.salvage = source_.options.salvage;
    options.progress = silent_progress();
    options.on_warning = [](const std::string& message) { print_warnings({message}); };
    options.on_mounted = [this](const std::optional<std::string>& program) {
      show(program);
      if (!foreground_) leave_foreground();
    };
    const MountPoint point(directory_);
    const auto [source, open] = source_.prepare(source_.source);
    serve_mount(source, directory_, options, open);
    return 0;
  }

 private:
  void show(const std::optional<std::string>& program) const {
    hide_progress();
    if (json_) {
      print_json({{"directory", directory_},
                  {"program", program ? Json(*program) : Json()},
                  {"daemon_pid", getpid()}});
    } else {
      print_line("mounted on {0}; `{1} {0}` ends it", escaped(directory_),
                 geteuid() == 0 ? "umount" : "fusermount3 -u");
      if (program) print_line("the program is {}", escaped(*program));
    }
    flush_output();
  }

  SourceArguments source_;
  std::string directory_;
  bool foreground_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_mount() { return std::make_unique<Mount>(); }

}  // namespace memimg::cli
