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
    output_.declare(arguments,
                    "Where to write: - is stdout; .zst and .gz compress; a URL gets an image");
    declare_remote(arguments, source_.options.remote);
  }

  int run() override {
    output_.check(source_);
    ExportOptions options{compression_for(output_.name()), progress_bar(), source_.options.remote};
    // As engines push their layers.
    if (is_url(output_.name()) && options.compression == Compression::kNone)
      options.compression = Compression::kGzip;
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
  OutputArguments output_{"an archive", OutputArguments::Form::kBinary,
                          OutputArguments::Places::kFilesAndUrls};
};

}  // namespace

std::unique_ptr<Command> make_export() { return std::make_unique<Export>(); }

}  // namespace memimg::cli
