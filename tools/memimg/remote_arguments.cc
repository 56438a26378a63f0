#include "remote_arguments.h"

#include <nlohmann/json.hpp>

#include "interruption.h"

namespace memimg::cli {

Arguments::Setter url_into(std::string& out) {
  return [&out](const std::string& text) {
    if (!is_url(text)) throw UsageError(fmt::format("it must be {}", kUrlHelp));
    out = text;
  };
}

void declare_remote(Arguments& arguments, RemoteOptions& options) {
  options.is_cancelled = [] { return stop_signal() != 0; };
  arguments.repeated("--identity", "FILE", options.identities,
                     "Decrypt with the age keys in this file; may be repeated");
  arguments.flag("--fetch", options.fetch,
                 "Fetch what a source names: its parent's URL, its container's image");
  arguments.flag("--plain-http", options.plain_http, "Allow HTTP without TLS beyond loopback");
  arguments.option("--network-timeout", "TIME", parsed_into(options.timeout, parse_timeout),
                   "How long a request may make no progress (default 30s)");
}

void declare_recipients(Arguments& arguments, std::vector<std::string>& recipients) {
  arguments.repeated("--encrypt-to", "RECIPIENT", recipients,
                     "Encrypt to this age1... key, or those in a file; may be repeated");
}

void print_result(const PushResult& result, bool json) {
  hide_progress();
  print_warnings(result.warnings);
  if (json) {
    return print_json({{"url", result.url},
                       {"digest", result.digest},
                       {"levels", result.levels},
                       {"levels_sent", result.levels_sent},
                       {"bytes_sent", result.bytes_sent},
                       {"total_ms", milliseconds(result.total)},
                       {"warnings", in_our_words(result.warnings)}});
  }
  print_line("{}: {} sent, for {} of {} level{}; {:.0f} ms in all", escaped(result.url),
             human_size(result.bytes_sent), result.levels_sent, result.levels,
             result.levels == 1 ? "" : "s", milliseconds(result.total));
}

}  // namespace memimg::cli
