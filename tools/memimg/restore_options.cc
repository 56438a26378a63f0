#include "restore_options.h"

#include <nlohmann/json.hpp>
#include <unistd.h>

namespace memimg::cli {

void CriuArguments::declare(Arguments& declared) {
  declared.option("--criu", "PATH", text_into(program),
                  "The CRIU to run (default: $CRIU, or criu); arguments after -- go to it");
}

CriuCommand CriuArguments::resolved() const {
  CriuCommand command{.arguments = arguments};
  if (const char* chosen = secure_getenv("CRIU"); chosen != nullptr && *chosen != '\0')
    command.program = chosen;
  if (!program.empty()) command.program = program;
  return command;
}

void RestoreArguments::declare(Arguments& arguments) {
  arguments.option("SOURCE", "", text_into(source),
                   "A checkpoint that CRIU took, an archive of one, a URL, or - for stdin",
                   Need::kRequired);
  arguments.option("--working-set", "FILE", text_into(lazy_.working_set),
                   "Put the pages that it lists in place first, and the rest lazily");
  arguments.option("--record", "TIME", parsed_into(lazy_.record, parse_duration),
                   "Write that file instead, with the pages that are used within TIME");
  declare_remote(arguments, remote);
  declare_json(arguments, json);
}

LazyOptions RestoreArguments::lazy() const {
  if (lazy_.record && lazy_.working_set.empty()) throw UsageError("--record needs --working-set");
  LazyOptions options = lazy_;
  options.report_descriptor = STDERR_FILENO;
  return options;
}

Json to_json(const RestoreResult& result) {
  const bool is_over = result.total.count() > 0;
  return {{"pid", result.pid},
          {"running_ms", milliseconds(result.until_running)},
          {"total_ms", is_over ? Json(milliseconds(result.total)) : Json()},
          {"pages_before", result.pages_before},
          {"pages_lazy", result.pages_lazy},
          {"pages_asked_for", is_over ? Json(result.pages_asked_for) : Json()},
          {"warnings", in_our_words(result.warnings)}};
}

std::string describe_pages(const RestoreResult& result) {
  std::string text = fmt::format("{} pages in place before it ran", result.pages_before);
  if (result.pages_lazy == 0) return text;
  if (result.total.count() == 0) return text + fmt::format(", {} to come", result.pages_lazy);
  return text + fmt::format(", {} afterwards; {:.0f} ms in all", result.pages_lazy,
                            milliseconds(result.total));
}

}  // namespace memimg::cli
