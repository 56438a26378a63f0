#include <nlohmann/json.hpp>
#include <unistd.h>

#include <memimg/restore.h>

#include "interruption.h"
#include "shared_options.h"

namespace memimg::cli {
namespace {

class Export : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("SOURCE", "", text_into(source_.source),
                     "A container's archive, or a checkpoint that was imported from one",
                     Need::kRequired);
    arguments.option("-o,--output", "FILE", text_into(output_),
                     "Where to write: - is stdout; .zst and .gz compress", Need::kRequired);
    declare_json(arguments, json_);
  }

  int run() override {
    const bool to_stdout = output_ == "-";
    if (to_stdout && json_) throw UsageError("--json and -o - would both write to stdout");
    if (to_stdout && isatty(STDOUT_FILENO) != 0)
      throw UsageError("an archive is not for a terminal; redirect it, or give -o FILE");
    if (!to_stdout) source_.check_is_not(output_);
    const ExportOptions options{compression_for(output_), progress_bar()};
    const Snapshot snapshot = source_.open();
    const ExportResult result = to_stdout ? export_archive(snapshot, STDOUT_FILENO, options)
                                          : export_archive(snapshot, output_, options);
    hide_progress();
    print_warnings(result.warnings);
    if (json_) {
      print_json({{"output", output_},
                  {"size", result.size},
                  {"warnings", in_our_words(result.warnings)}});
    } else if (!to_stdout) {
      print_line("{}: {}", escaped(output_), human_size(result.size));
    }
    return 0;
  }

 private:
  SourceArguments source_;
  std::string output_;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_export() { return std::make_unique<Export>(); }

}  // namespace memimg::cli
