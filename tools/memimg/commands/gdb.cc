#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <fstream>

#include <memimg/host.h>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

namespace fs = std::filesystem;

class Workspace {
 public:
  Workspace() {
    const char* chosen = secure_getenv("TMPDIR");
    path_ =
        fs::absolute(chosen != nullptr && *chosen != '\0' ? chosen : "/var/tmp") / "memimg-XXXXXX";
    if (mkdtemp(path_.data()) == nullptr)
      throw std::system_error(errno, std::generic_category(), "cannot create " + path_);
  }
  Workspace(const Workspace&) = delete;
  Workspace& operator=(const Workspace&) = delete;
  ~Workspace() {
    std::error_code ignored;
    fs::remove_all(path_, ignored);
  }

  std::string path(std::string_view name) const { return fmt::format("{}/{}", path_, name); }

 private:
  std::string path_;
};

std::string debugger_for(Machine machine) {
  if (const char* chosen = secure_getenv("GDB")) return chosen;
  return is_native(machine) ? "gdb" : "gdb-multiarch";
}

// gdb takes a variable that the core lacks from the program's file, and reads a segment with no
// bytes as zeros. Declaring such memory write-only makes reading it fail.
void write_guards(const Snapshot& snapshot, int pid, const std::string& path) {
  const Process& process = snapshot.process(pid);
  std::vector<Range> regions;
  for (const Extent& extent : snapshot.memory(pid).extents()) {
    const Mapping& mapping = *process.mapping_at(extent.range.start);
    const Mapping* below = process.mapping_at(mapping.range.start - 1);
    const bool in_module = mapping.file || (below != nullptr && below->file);
    const bool has_segment =
        extent.reason == MissingReason::kDontDump || extent.reason == MissingReason::kDevice;
    if (extent.kind != ExtentKind::kMissing || !(in_module || has_segment)) continue;
    if (!regions.empty() && regions.back().end == extent.range.start) {
      regions.back().end = extent.range.end;
    } else {
      regions.push_back(extent.range);
    }
  }
  std::ofstream script(path);
  script << "set mem inaccessible-by-default off\n";
  for (const Range& region : regions)
    script << fmt::format("mem {} {} wo\n", hex(region.start), hex(region.end));
  if (!script.flush())
    throw std::system_error(errno, std::generic_category(), "cannot write " + path);
}

// gdb tries a relative library name in its current directory first, where it could find any file.
// So it loads in an empty one, deep enough for a name's "..", and then comes back.
void load_away_from_here(const Workspace& workspace, std::vector<std::string>& command) {
  std::string empty = workspace.path("empty");
  std::string way_back = "..";  // Unlike $TMPDIR, it has no colon to split the search path at.
  for (int depth = 0; depth < 16; ++depth) {
    empty += "/d";
    way_back += "/..";
  }
  fs::create_directories(empty);
  std::error_code no_directory;
  command.insert(
      command.end(),
      {"-iex", fmt::format("set solib-search-path {}/root/{}", way_back, kRelativeLibraries),
       "--cd=" + empty});
  if (const std::string here = fs::current_path(no_directory); !no_directory)
    command.insert(command.end(), {"-ex", "cd " + here});
}

int run_and_wait(std::vector<std::string> command) {
  std::vector<char*> argv;
  argv.reserve(command.size() + 1);
  for (std::string& word : command) argv.push_back(word.data());
  argv.push_back(nullptr);
  // Ctrl-C is for gdb now, and it should not inherit what we ignore.
  std::signal(SIGINT, SIG_IGN);
  std::signal(SIGTSTP, SIG_DFL);
  sigset_t all;
  sigfillset(&all);
  posix_spawnattr_t attributes;
  posix_spawnattr_init(&attributes);
  posix_spawnattr_setsigdefault(&attributes, &all);
  posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGDEF);
  pid_t child = 0;
  const int error = posix_spawnp(&child, argv[0], nullptr, &attributes, argv.data(), environ);
  posix_spawnattr_destroy(&attributes);
  if (error != 0) {
    throw Error(ErrorCode::kNotFound,
                fmt::format("cannot run {}: {}; install it, or name another in $GDB", command[0],
                            std::generic_category().message(error)));
  }
  int status = 0;
  waitpid(child, &status, 0);
  return WIFEXITED(status) ? WEXITSTATUS(status) : 1;
}

class Gdb : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    source_.declare_pid(arguments);
    source_.declare_capture(arguments);
  }

  std::vector<std::string>* trailing_arguments() override { return &extra_; }

  int run() override {
    const Workspace workspace;
    source_.options.capture.partial = true;
    std::optional<Snapshot> snapshot = source_.open();
    CoreOptions options;
    options.pid = source_.pid;
    options.all = true;
    options.resume = true;
    options.progress = progress_bar();
    // Before the core, which resumes a running process and so ends our access to it.
    fs::create_directory(workspace.path("root"));
    const auto program = write_sysroot(*snapshot, source_.pid, workspace.path("root"));
    write_core(*snapshot, workspace.path("core"), options);
    hide_progress();
    print_warnings(snapshot->warnings());

    // Names from the source reach gdb only as arguments, never inside a command.
    std::vector<std::string> command{debugger_for(snapshot->process(source_.pid).machine), "-q",
                                     "-iex", "set sysroot " + workspace.path("root"),
                                     "--core=" + workspace.path("core")};
    if (program) command.push_back("--se=" + *program);
    if (fs::exists(fs::path(workspace.path("root")) / kRelativeLibraries))
      load_away_from_here(workspace, command);
    write_guards(*snapshot, source_.pid, workspace.path("guards"));
    command.push_back("--command=" + workspace.path("guards"));
    command.insert(command.end(), extra_.begin(), extra_.end());
    // An open chain would keep prune out for as long as gdb runs.
    snapshot.reset();
    return run_and_wait(std::move(command));
  }

 private:
  SourceArguments source_;
  std::vector<std::string> extra_;
};

}  // namespace

std::unique_ptr<Command> make_gdb() { return std::make_unique<Gdb>(); }

}  // namespace memimg::cli
