#include <unistd.h>

#include <utility>

#include <memimg/host.h>

#include "arguments.h"
#include "restore_options.h"

namespace memimg::cli {
namespace {

std::string_view what_live_would_do() {
  switch (check_host().tracker) {
    case TrackerKind::kUserfaultfd:
      return "copy while the process runs and freeze it for milliseconds, or say what prevents "
             "that";
    case TrackerKind::kSoftDirty:
      return "copy while the process runs, and freeze it only to find and copy what it wrote "
             "meanwhile";
    case TrackerKind::kHash:
      break;
  }
  return "write while the process runs, but still read all its memory in a freeze; `memimg check` "
         "says why";
}

class Dump : public Command {
 public:
  void declare(Arguments& arguments) override {
    dump_.declare(arguments);
    arguments.flag("--restorable", restorable_,
                   "Have CRIU take it, with the descendants, so that it can be restored");
    criu_.declare(arguments);
  }

  // A pid may follow "--", as it always could.
  std::vector<std::string>* trailing_arguments() override { return &criu_.arguments; }

  int run() override {
    const std::string& directory = dump_.store.directory;
    if (!restorable_ && dump_.pid == 0 && criu_.arguments.size() == 1)
      dump_.pid = parse_pid(std::exchange(criu_.arguments, {}).front());
    const DumpOptions options = dump_.resolved();
    if (!restorable_ && (!criu_.program.empty() || !criu_.arguments.empty()))
      throw UsageError("--criu, and arguments after --, need --restorable");
    if (restorable_ && (options.capture.live || options.capture.partial))
      throw UsageError(
          "--restorable stops every thread throughout, so it is not --live or --partial");
    const StoreResult result =
        restorable_ ? dump_restorable(dump_.pid, directory, options, criu_.resolved())
                    : dump(dump_.pid, directory, options);
    print_result(result, dump_.json);
    if (!restorable_ && !options.capture.live && result.frozen > std::chrono::seconds(1) &&
        isatty(STDERR_FILENO) != 0) {
      flush_output();
      print_message(
          fmt::format("that was a long freeze; here --live would {}", what_live_would_do()));
    }
    return 0;
  }

 private:
  DumpArguments dump_;
  CriuArguments criu_;
  bool restorable_ = false;
};

}  // namespace

std::unique_ptr<Command> make_dump() { return std::make_unique<Dump>(); }

}  // namespace memimg::cli
