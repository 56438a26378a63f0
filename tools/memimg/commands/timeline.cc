#include <nlohmann/json.hpp>

#include <memimg/history.h>

#include "interruption.h"
#include "output_arguments.h"

namespace memimg::cli {
namespace {

class Timeline : public Command {
 public:
  void declare(Arguments& arguments) override {
    source_.declare(arguments);
    output_.declare(arguments, "The HTML to write, or - for stdout");
    source_.declare_pid(arguments);
  }

  int run() override {
    output_.check(source_);
    source_.options.skim = true;
    const Snapshot snapshot = source_.open_recording();
    snapshot.resume();
    const HistoryOptions options{source_.pid, silent_progress()};
    output_.write_with([&](const auto& to) { return write_timeline(snapshot, to, options); });
    // Of no range, because it shows nothing from mapped files.
    const std::vector<std::string> warnings = snapshot.warnings(source_.pid, {});
    print_warnings(warnings);
    if (output_.wants_json())
      print_json({{"output", output_.name()}, {"warnings", in_our_words(warnings)}});
    return 0;
  }

 private:
  SourceArguments source_;
  OutputArguments output_{"a timeline", OutputArguments::Form::kText};
};

}  // namespace

std::unique_ptr<Command> make_timeline() { return std::make_unique<Timeline>(); }

}  // namespace memimg::cli
