#include <filesystem>
#include <fstream>

#include <memimg/host.h>
#include <memimg/scratch_directory.h>

#include "arguments.h"
#include "foreground.h"
#include "interruption.h"
#include "mount_process.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

namespace fs = std::filesystem;

// The files that gdb is given.
class Workspace {
 public:
  Workspace() { fs::create_directory(path("files")); }

  std::string path(std::string_view name) const {
    return fmt::format("{}/{}", directory_.path(), name);
  }
  void remove() const { directory_.remove(); }

 private:
  ScratchDirectory directory_;
};

std::string debugger_for(Machine machine) {
  if (const char* chosen = secure_getenv("GDB")) return chosen;
  return is_native(machine) ? "gdb" : "gdb-multiarch";
}

// Declaring memory write-only makes reading it fail.
void write_guards(const std::vector<Range>& regions, const std::string& path) {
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
  command.insert(command.end(), {"-iex",
                                 fmt::format("set solib-search-path {}/files/sysroot/{}", way_back,
                                             kRelativeLibraries),
                                 "--cd=" + empty});
  if (const std::string here = fs::current_path(no_directory); !no_directory)
    command.insert(command.end(), {"-ex", "cd " + here});
}

// gdb's script for libstdc++ looks for its module beside that library, which is in the sysroot. So
// this machine's module is imported first.
void load_cxx_printers(std::vector<std::string>& command) {
  constexpr const char* kModules = "/usr/share/gcc/python";
  if (std::error_code ignored; !fs::exists(fs::path(kModules) / "libstdcxx", ignored)) return;
  command.insert(
      command.end(),
      {"-iex", fmt::format("python import sys; sys.path.append('{}'); import libstdcxx.v6.printers",
                           kModules)});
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
    debugger_ = debugger_for(snapshot->process(source_.pid).machine);
    // A running process is frozen from here until its core is written. Only the library may touch
    // a disk meanwhile, as it alone lets the process go if the disk stalls.
    gaps_ = hidden_gaps(*snapshot, source_.pid);
    if (const std::optional<int> status = debug_on_mount(*snapshot, workspace)) return *status;

    const std::optional<std::string> program = export_files(*snapshot, workspace);
    // An open chain would keep prune out for as long as gdb runs.
    snapshot.reset();
    return debug(workspace, program);
  }

 private:
  // Nothing if it cannot be mounted.
  std::optional<int> debug_on_mount(const Snapshot& snapshot, const Workspace& workspace) const {
    // A frozen process has to be copied anyway, and a pre-dump has no core, which the export will
    // say.
    if ((snapshot.kind() == SourceKind::kProcess && !source_.options.capture.live) ||
        snapshot.kind() == SourceKind::kCriuPreDump)
      return std::nullopt;
    snapshot.detach();
    MountOptions options;
    options.pid = source_.pid;
    options.all = true;
    const MountProcess mount(snapshot, workspace.path("files"), options,
                             [&] { workspace.remove(); });
    if (!mount.is_mounted()) return std::nullopt;
    print_warnings(snapshot.warnings());
    return debug(workspace, mount.program());
  }

  // Writes what a mount would have. Returns the program's path.
  std::optional<std::string> export_files(const Snapshot& snapshot,
                                          const Workspace& workspace) const {
    CoreOptions options;
    options.pid = source_.pid;
    options.all = true;
    options.resume = true;
    options.progress = progress_bar();
    // Before the core, which resumes a running process and so ends our access to it.
    auto program = write_sysroot(snapshot, source_.pid, workspace.path("files/sysroot"));
    write_core(snapshot, workspace.path("files/core"), options);
    hide_progress();
    print_warnings(snapshot.warnings());
    return program;
  }

  int debug(const Workspace& workspace, const std::optional<std::string>& program) const {
    write_guards(gaps_, workspace.path("guards"));
    const std::string sysroot = workspace.path("files/sysroot");
    // Names from the source reach gdb only as arguments, never inside a command.
    std::vector<std::string> command{debugger_, "-q", "-iex", "set sysroot " + sysroot,
                                     "--core=" + workspace.path("files/core")};
    load_cxx_printers(command);
    if (program) command.push_back("--se=" + *program);
    if (fs::exists(fs::path(sysroot) / kRelativeLibraries)) load_away_from_here(workspace, command);
    command.push_back("--command=" + workspace.path("guards"));
    command.insert(command.end(), extra_.begin(), extra_.end());
    try {
      return run_in_foreground(std::move(command));
    } catch (const std::system_error& error) {
      throw Error(ErrorCode::kNotFound,
                  fmt::format("{}; install it, or name another in $GDB", error.what()));
    }
  }

  std::string debugger_;
  std::vector<Range> gaps_;
  SourceArguments source_;
  std::vector<std::string> extra_;
};

}  // namespace

std::unique_ptr<Command> make_gdb() { return std::make_unique<Gdb>(); }

}  // namespace memimg::cli
