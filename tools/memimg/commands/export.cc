#include <nlohmann/json.hpp>

#include <memimg/restore.h>

#include "interruption.h"
#include "output_arguments.h"

namespace memimg::cli {
namespace {

class Export : public Command {
 public:
  void declare(Arguments& arguments) override {
    arguments.option("SOURCE", "", text_into(source_.source),
                     "A container's archive, or a checkpoint that was imported from one",
                     Need::kRequired);
    output_.declare(arguments, "Where to write: - is stdout; .zst and .gz compress");
  }

  int run() override {
    output_.check(source_);
    const ExportOptions options{compression_for(output_.name()), progress_bar()};
    const Snapshot snapshot = source_.open();
    const ExportResult result =
        output_.write_with([&](const auto& to) { return export_archive(snapshot, to, options); });
    hide_progress();
    print_warnings(result.warnings);
    if (output_.wants_json()) {
      print_json({{"output", output_.name()},
                  {"size", result.size},
                  {"warnings", in_our_words(result.warnings)}});
    } else if (!output_.is_stdout()) {
      print_line("{}: {}", escaped(output_.name()), human_size(result.size));
    }
    return 0;
  }

 private:
  SourceArguments source_;
  OutputArguments output_{"an archive", OutputArguments::Form::kBinary};
};

}  // namespace

std::unique_ptr<Command> make_export() { return std::make_unique<Export>(); }

}  // namespace memimg::cli
