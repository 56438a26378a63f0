#include <nlohmann/json.hpp>
#include <unistd.h>

#include <memimg/history.h>

#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Timeline : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    arguments.option("-o,--output", "FILE", text_into(output_),
                     "The HTML to write, or - for stdout", Need::kRequired);
    source_.declare_pid(arguments);
    declare_json(arguments, json_);
  }

  int run() override {
    if (output_ == "-" && json_) throw UsageError("--json and -o - would share stdout");
    if (output_ != "-") source_.check_is_not(output_);
    source_.options.skim = true;
    const Snapshot snapshot = source_.open_recording();
    snapshot.resume();
    const HistoryOptions options{source_.pid, silent_progress()};
    output_ == "-" ? write_timeline(snapshot, STDOUT_FILENO, options)
                   : write_timeline(snapshot, output_, options);
    // Of no range, because it shows nothing from mapped files.
    const std::vector<std::string> warnings = snapshot.warnings(source_.pid, {});
    print_warnings(warnings);
    if (json_) print_json({{"output", output_}, {"warnings", in_our_words(warnings)}});
    return 0;
  }

 private:
  SourceArguments source_;
  std::string output_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_timeline() { return std::make_unique<Timeline>(); }

}  // namespace memimg::cli
