#include "commands.h"

#include <algorithm>

// Adds the command that commands/NAME.cc makes with make_NAME(). Users type "-" for "_".
#define MEMIMG_COMMAND(name, summary)            \
  extern std::unique_ptr<Command> make_##name(); \
  commands.push_back({with_dashes(#name), summary, make_##name()})

namespace memimg::cli {
namespace {

std::string with_dashes(std::string name) {
  std::ranges::replace(name, '_', '-');
  return name;
}

}  // namespace

std::vector<CommandEntry> all_commands() {
  std::vector<CommandEntry> commands;
  MEMIMG_COMMAND(dump, "Checkpoint a process and leave it running");
  MEMIMG_COMMAND(watch, "Checkpoint a process again and again");
  MEMIMG_COMMAND(restore, "Have CRIU restore a checkpoint that it took");
  MEMIMG_COMMAND(lazy_pages, "Serve a checkpoint to a `criu restore --lazy-pages`");
  MEMIMG_COMMAND(page_server, "Store the pages that a `criu dump --page-server` sends");
  MEMIMG_COMMAND(push, "Send a checkpoint to a registry or a bucket");
  MEMIMG_COMMAND(pull, "Fetch a whole checkpoint from one");
  MEMIMG_COMMAND(list, "Show the checkpoints in one");
  MEMIMG_COMMAND(core, "Write an ELF core");
  MEMIMG_COMMAND(gdb, "Open a source in gdb; arguments after -- go to gdb");
  MEMIMG_COMMAND(mount, "Serve a source's cores, sysroot and CRIU images as files");
  MEMIMG_COMMAND(report, "Show each thread's stack, and the likely cause of a crash");
  MEMIMG_COMMAND(info, "Show processes, threads and the chain");
  MEMIMG_COMMAND(maps, "Show mappings, and how much of each is stored");
  MEMIMG_COMMAND(read, "Print memory");
  MEMIMG_COMMAND(grep, "Search memory");
  MEMIMG_COMMAND(diff, "Show what changed between two sources");
  MEMIMG_COMMAND(history, "Show the levels of a chain at which some memory changed");
  MEMIMG_COMMAND(timeline, "Draw a chain's growth and changes on one HTML page");
  MEMIMG_COMMAND(import, "Store any source as a checkpoint");
  MEMIMG_COMMAND(export, "Write the archive that a container's engine restores");
  MEMIMG_COMMAND(flatten, "Make one plain checkpoint with no parent");
  MEMIMG_COMMAND(verify, "Check every byte of a chain");
  MEMIMG_COMMAND(dedup, "Give back the space of ancestors' pages that were overwritten");
  MEMIMG_COMMAND(prune, "Keep the newest levels of a chain, and fold away the rest");
  MEMIMG_COMMAND(check, "Show what this kernel and user allow");
  return commands;
}

}  // namespace memimg::cli
