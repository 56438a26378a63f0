#include <memimg/restore.h>

#include "shared_options.h"

namespace memimg::cli {
namespace {

uint16_t parse_port(const std::string& text) {
  const uint64_t port = parse_number(text);
  if (port > UINT16_MAX) throw UsageError(fmt::format("'{}' is not a port", text));
  return static_cast<uint16_t>(port);
}

class PageServer : public Command {
 public:
  void declare(Arguments& arguments) override {
    store_.declare(arguments);
    store_.declare_criu_parent(
        arguments, "As in CRIU: a parent relative to -D, since which CRIU has tracked writes");
    arguments.option("--port", "N", parsed_into(options_.port, parse_port),
                     "The port to listen on; 0 picks one", Need::kRequired);
    arguments.option("--address", "ADDRESS", text_into(options_.address),
                     "The address to listen on (default 127.0.0.1)");
    arguments.flag("--insecure", options_.insecure, "Listen beyond loopback without TLS");
    arguments.flag("--tls", uses_tls_, "Take a dump only from a peer with a certificate");
    const auto declare_file = [&](const std::string& name, std::string& out, const char* help) {
      const auto set = [this, &out](const std::string& path) {
        text_into(out)(path);
        uses_tls_ = true;
      };
      arguments.option(name, "FILE", set, help);
    };
    declare_file("--tls-cacert", tls_.authority, "The authority that signs for peers");
    declare_file("--tls-cacrl", tls_.revoked, "Its list of revoked certificates");
    declare_file("--tls-cert", tls_.certificate, "This server's certificate");
    declare_file("--tls-key", tls_.key, "This server's key");
    declare_json(arguments, json_);
  }

  int run() override {
    options_.store = store_.resolved();
    options_.trusts_tracking = !store_.criu_parent.empty();
    if (uses_tls_) options_.tls = tls_;
    options_.on_listening = [this](uint16_t port) {
      print_message(fmt::format("listening on port {} of {}", port, options_.address));
    };
    options_.on_refused = [](const Error& why) { print_warnings({why.what()}); };
    print_result(serve_pages(store_.directory, options_), json_);
    return 0;
  }

 private:
  StoreArguments store_;
  PageServerOptions options_;
  TlsOptions tls_;
  bool uses_tls_ = false;
  bool json_ = false;
};

}  // namespace

std::unique_ptr<Command> make_page_server() { return std::make_unique<PageServer>(); }

}  // namespace memimg::cli
