#include <nlohmann/json.hpp>

#include <atomic>
#include <csignal>

#include "arguments.h"
#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

std::atomic<bool> checkpoint_wanted = false;

class Watch : public Command {
 public:
  void declare(Arguments& arguments) override {
    dump_.declare(arguments);
    arguments.option("--every", "TIME", parsed_into(options_.every, parse_duration),
                     "Time between checkpoints (default 1s)");
    arguments.option("--count", "N", parsed_into(options_.count, parse_count),
                     "Stop after this many");
    arguments.option("--keep", "N", parsed_into(options_.keep, parse_count),
                     "Keep only the newest N");
    arguments.flag("--on-crash", options_.on_crash,
                   "Stay attached, and take a last checkpoint at a fatal signal");
    arguments.option("--push", "URL", url_into(options_.push), "Push each checkpoint there too");
    declare_recipients(arguments, options_.recipients);
  }

  int run() override {
    options_.dump = dump_.resolved();
    if (options_.dump.auto_dedup && options_.keep > 1)
      throw UsageError(
          "--auto-dedup leaves only the newest checkpoint whole, so it cannot --keep more");
    if (options_.push.empty() && !options_.recipients.empty())
      throw UsageError("--encrypt-to needs --push; the directory is not encrypted");
    options_.dump.store.progress = silent_progress();
    std::signal(SIGUSR1, [](int /*signal*/) { checkpoint_wanted = true; });
    options_.poll = [] {
      if (stop_signal() != 0) return WatchOptions::Request::kStop;
      return checkpoint_wanted.exchange(false) ? WatchOptions::Request::kCheckpointNow
                                               : WatchOptions::Request::kNone;
    };
    options_.on_checkpoint = [this](const StoreResult& result, int signal) {
      show(result, signal);
    };
    options_.on_postponed = [this](const Error& why) {
      print_warnings(unheard({fmt::format("a checkpoint is put off: {}", why.what())}));
    };
    options_.on_pushed = [this](const PushResult& result) {
      push_failure_.clear();
      // With --json, each line is a checkpoint.
      dump_.json ? print_warnings(result.warnings) : print_result(result, /*json=*/false);
      flush_output();
    };
    options_.on_push_postponed = [this](const Error& why) {
      if (std::exchange(push_failure_, why.what()) != why.what())
        print_warnings({fmt::format("a push has failed: {}", why.what())});
    };
    if (watch(dump_.pid, dump_.store.directory, options_) == WatchEnd::kTargetExited) {
      print_message(fmt::format("process {} has exited", dump_.pid));
    }
    return 0;
  }

 private:
  // A warning that holds for every checkpoint is given once.
  std::vector<std::string> unheard(const std::vector<std::string>& warnings) {
    std::vector<std::string> fresh = warnings;
    std::erase_if(fresh, [&](const std::string& warning) {
      return std::ranges::count(last_warnings_, warning) > 0;
    });
    last_warnings_ = warnings;
    return fresh;
  }

  void show(const StoreResult& result, int signal) {
    const std::vector<std::string> fresh = unheard(result.warnings);
    if (dump_.json) {
      print_warnings(fresh);
      Json json = to_json(result);
      json["signal"] = signal;
      print_json(json);
    } else {
      StoreResult shown = result;
      shown.warnings = fresh;
      print_result(shown, /*json=*/false);
    }
    flush_output();
    if (signal != 0) {
      print_message(fmt::format("process {} is dying of {}; see `memimg report {}`", dump_.pid,
                                signal_name(signal), result.directory));
    }
  }

  DumpArguments dump_;
  WatchOptions options_;
  std::vector<std::string> last_warnings_;
  std::string push_failure_;  // The last one, which an outage repeats.
};

}  // namespace

std::unique_ptr<Command> make_watch() { return std::make_unique<Watch>(); }

}  // namespace memimg::cli
