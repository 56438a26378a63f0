#include <sys/resource.h>

#include <csignal>

#include "commands.h"
#include "interruption.h"
#include "output.h"

namespace memimg::cli {
namespace {

constexpr int kUsageStatus = 2;

std::vector<CommandEntry> all_commands() {
  std::vector<CommandEntry> commands;
  const auto add = [&](const char* name, MakeCommand& make, const char* summary) {
    commands.push_back({name, summary, make()});
  };
  add("dump", make_dump, "Checkpoint a process and leave it running");
  add("watch", make_watch, "Checkpoint a process again and again");
  add("core", make_core, "Write an ELF core");
  add("gdb", make_gdb, "Open a source in gdb; arguments after -- go to gdb");
  add("report", make_report, "Show each thread's stack, and the likely cause of a crash");
  add("info", make_info, "Show processes, threads and the chain");
  add("maps", make_maps, "Show mappings, and how much of each is stored");
  add("read", make_read, "Print memory");
  add("grep", make_grep, "Search memory");
  add("diff", make_diff, "Show what changed between two sources");
  add("import", make_import, "Store any source as a checkpoint");
  add("flatten", make_flatten, "Make one plain checkpoint with no parent");
  add("verify", make_verify, "Check every byte of a chain");
  add("dedup", make_dedup, "Give back the space of ancestors' pages that were overwritten");
  add("prune", make_prune, "Keep the newest levels of a chain, and fold away the rest");
  add("check", make_check, "Show what this kernel and user allow");
  return commands;
}

// A tree takes a few descriptors for each process.
void raise_descriptor_limit() {
  rlimit limit{};
  getrlimit(RLIMIT_NOFILE, &limit);
  limit.rlim_cur = limit.rlim_max;
  setrlimit(RLIMIT_NOFILE, &limit);
}

// Now that all is cleaned up, so that a shell sees what ended us.
int die_of(int signal) {
  std::signal(signal, SIG_DFL);
  std::raise(signal);
  return 1;
}

int run(int argc, char** argv) {
  int failure_status = 1;
  try {
    const std::vector<CommandEntry> commands = all_commands();
    Command* const command = parse_command_line(argc, argv, commands);
    if (command == nullptr) return 0;
    failure_status = command->failure_status();
    catch_signals();
    raise_descriptor_limit();
    const int status = command->run();
    flush_output();
    return status;
  } catch (const UsageError& error) {
    print_message(error.what());
    return kUsageStatus;
  } catch (const OutputClosed&) {
    return die_of(SIGPIPE);
  } catch (const std::bad_alloc&) {
    print_message("out of memory");
  } catch (const std::exception& error) {
    print_message(error.what());
  }
  return stop_signal() != 0 ? die_of(stop_signal()) : failure_status;
}

}  // namespace
}  // namespace memimg::cli

int main(int argc, char** argv) { return memimg::cli::run(argc, argv); }
