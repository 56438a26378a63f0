#include "proxy.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>

#include <deque>
#include <list>
#include <mutex>
#include <system_error>
#include <thread>

#include "proxy_wire.h"

namespace memimg::test {

// What the connections of one proxy share.
struct ProxyLedger {
  int server_port = 0;
  std::mutex mutex;
  Proxy::Rule rule;
  std::deque<std::shared_ptr<ProxiedRequest>> log;
  std::vector<int> sockets;  // Those that are open.
  bool is_closing = false;
};

namespace {

// A TCP socket on loopback, after `attach`, which is bind or connect. -1 if that fails.
int loopback_socket(int port, int (*attach)(int, const sockaddr*, socklen_t)) {
  const int descriptor = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  const int on = 1;
  setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  if (attach(descriptor, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0)
    return descriptor;
  close(descriptor);
  return -1;
}

int bound_port(int descriptor) {
  sockaddr_in address{};
  socklen_t size = sizeof address;
  if (getsockname(descriptor, reinterpret_cast<sockaddr*>(&address), &size) != 0)
    throw std::system_error(errno, std::generic_category(), "cannot bind a port on loopback");
  return ntohs(address.sin_port);
}

// One client's connection, and ours to the server for it.
class ProxyRelay {
 public:
  explicit ProxyRelay(ProxyLedger& ledger) : ledger_(ledger) {}
  ProxyRelay(const ProxyRelay&) = delete;
  ProxyRelay& operator=(const ProxyRelay&) = delete;
  ~ProxyRelay() {
    const std::lock_guard lock(ledger_.mutex);
    if (client_) std::erase(ledger_.sockets, client_->socket());
    if (server_) std::erase(ledger_.sockets, server_->socket());
  }

  void serve(int socket) {
    constexpr char kTlsGreeting = 0x16;
    adopt(client_, socket);
    while (client_->peek() != kTlsGreeting) serve_request();
    client_->write("HTTP/1.1 400 Bad Request\r\n\r\n");
  }

 private:
  void adopt(std::optional<ProxyWire>& wire, int socket) {
    wire.emplace(socket);
    const std::lock_guard lock(ledger_.mutex);
    if (socket < 0 || ledger_.is_closing) throw HungUp{};
    ledger_.sockets.push_back(socket);
  }

  void serve_request() {
    MessageHead head = client_->read_head();
    if (head.headers.contains("expect")) client_->write("HTTP/1.1 100 Continue\r\n\r\n");
    record(head);
    head.headers.erase("expect");
    // A client that hangs up ends the delay.
    pollfd client{client_->socket(), POLLRDHUP, 0};
    if (poll(&client, 1, static_cast<int>(fault_.delay.count())) > 0) throw HungUp{};
    if (fault_.status == 0 && ledger_.server_port == 0) fault_.status = 404;
    const bool is_forwarded = fault_.status == 0 && !fault_.hang;
    if (is_forwarded && !server_) adopt(server_, loopback_socket(ledger_.server_port, connect));
    if (fault_.drop_range) head.headers.erase("range");
    relay_request(head, is_forwarded);
    if (fault_.hang) client_->read(UINT64_MAX, [](std::string_view) {});
    if (is_forwarded) return relay_response();
    begin_response({"HTTP/1.1 " + std::to_string(fault_.status) + " Mock",
                    {{"content-length", std::to_string(fault_.body.size())}}});
    if (request_->method != "HEAD") pass_down(fault_.body);
  }

  // Logs the request, and asks the rule about it.
  void record(const MessageHead& head) {
    const std::string& line = head.first_line;
    const size_t target = line.find(' ') + 1;
    request_ = std::make_shared<ProxiedRequest>(
        ProxiedRequest{line.substr(0, target - 1),
                       line.substr(target, line.rfind(' ') - target),
                       head.headers,
                       {}});
    if (const uint64_t size = head.length().value_or(0); size <= uint64_t{64} << 10)
      client_->read(size, [&](std::string_view piece) { request_->body += piece; });
    request_->request_bytes = head.text().size();
    const std::lock_guard lock(ledger_.mutex);
    ledger_.log.push_back(request_);
    fault_ = ledger_.rule ? ledger_.rule(*request_) : ProxyFault{};
  }

  // It reads all of the request, even if the server has answered early and hung up.
  void relay_request(const MessageHead& head, bool is_forwarded) {
    const ProxyWire::Sink send_up = [&](std::string_view bytes) {
      if (is_forwarded) server_->write(bytes);
    };
    uint64_t room = fault_.cut_request_after.value_or(UINT64_MAX);
    const ProxyWire::Sink pass_up = [&](std::string_view piece) {
      piece = piece.substr(0, std::min<uint64_t>(room, piece.size()));
      count(request_->request_bytes, piece.size());
      send_up(piece);
      room -= piece.size();
      if (room == 0) throw HungUp{};
    };
    if (room > 0) send_up(head.text());
    pass_up(request_->body);
    if (head.is_chunked()) return client_->read_chunks(pass_up, send_up);
    client_->read(head.length().value_or(0) - request_->body.size(), pass_up);
  }

  void relay_response() {
    const MessageHead head = server_->read_head();
    begin_response(head);
    const ProxyWire::Sink sink = [&](std::string_view piece) { pass_down(piece); };
    if (request_->method != "HEAD" && request_->status != 204 && request_->status != 304) {
      if (head.is_chunked()) {
        server_->read_chunks(sink, [&](std::string_view framing) { send_down(framing); });
      } else {
        server_->read(head.length().value_or(UINT64_MAX), sink);
      }
    }
    if (head.headers.contains("connection") && head.headers.at("connection") == "close")
      throw HungUp{};
  }

  void begin_response(MessageHead head) {
    {
      const std::lock_guard lock(ledger_.mutex);
      request_->status = std::stoi(head.first_line.substr(head.first_line.find(' ')));
    }
    if (fault_.cut_response_after == 0U) throw HungUp{};
    if (head.length() && fault_.shorten_to) {
      head.headers["content-length"] = std::to_string(std::min(*head.length(), *fault_.shorten_to));
    } else {
      fault_.shorten_to.reset();
    }
    for (const auto& [name, value] : fault_.headers) {
      head.headers[name] = value;
      if (value.empty()) head.headers.erase(name);
    }
    passed_ = 0;
    send_down(head.text());
  }

  // A piece of the response's body.
  void pass_down(std::string_view piece) {
    const uint64_t cut = fault_.cut_response_after.value_or(UINT64_MAX);
    const uint64_t room = std::min(cut, fault_.shorten_to.value_or(UINT64_MAX)) - passed_;
    piece = piece.substr(0, std::min<uint64_t>(room, piece.size()));
    std::string changed;
    if (const uint64_t at = fault_.corrupt_at.value_or(UINT64_MAX) - passed_; at < piece.size()) {
      changed = piece;
      changed[at] ^= 1;
      piece = changed;
    }
    send_down(piece);
    passed_ += piece.size();
    if (passed_ == cut) throw HungUp{};
  }

  // Counted first, so that the log is complete by the time that the client has its answer.
  void send_down(std::string_view bytes) {
    count(request_->response_bytes, bytes.size());
    if (!client_->write(bytes)) throw HungUp{};
  }

  void count(uint64_t& total, size_t more) {
    const std::lock_guard lock(ledger_.mutex);
    total += more;
  }

  ProxyLedger& ledger_;
  std::optional<ProxyWire> client_;
  std::optional<ProxyWire> server_;

  // Of the present request.
  std::shared_ptr<ProxiedRequest> request_;
  ProxyFault fault_;
  uint64_t passed_ = 0;
};

}  // namespace

struct Proxy::State : ProxyLedger {
  void accept_clients() {
    for (;;) {
      const int socket = accept4(listener.socket(), nullptr, nullptr, SOCK_CLOEXEC);
      const std::lock_guard lock(mutex);
      if (socket < 0 && is_closing) return;
      if (socket >= 0) relays.emplace_back(&State::relay, this, socket);
    }
  }

  void relay(int socket) {
    try {
      ProxyRelay(*this).serve(socket);
    } catch (const HungUp&) {
      return;
    }
  }

  const ProxyWire listener{loopback_socket(0, bind)};
  const int port = bound_port(listener.socket());
  std::list<std::jthread> relays;
  std::jthread acceptor;
};

std::string ProxiedRequest::header(const std::string& name) const {
  return headers.contains(name) ? headers.at(name) : "";
}

Proxy::Proxy(int server_port, Rule rule) : state_(std::make_unique<State>()) {
  state_->server_port = server_port;
  state_->rule = std::move(rule);
  listen(state_->listener.socket(), SOMAXCONN);
  state_->acceptor = std::jthread(&State::accept_clients, state_.get());
}

Proxy::~Proxy() {
  const std::lock_guard lock(state_->mutex);
  state_->is_closing = true;
  shutdown(state_->listener.socket(), SHUT_RDWR);
  for (const int socket : state_->sockets) shutdown(socket, SHUT_RDWR);
}

int Proxy::port() const { return state_->port; }

void Proxy::set_rule(Rule rule) {
  const std::lock_guard lock(state_->mutex);
  state_->rule = std::move(rule);
}

std::vector<ProxiedRequest> Proxy::log() const {
  const std::lock_guard lock(state_->mutex);
  std::vector<ProxiedRequest> copies;
  for (const auto& request : state_->log) copies.push_back(*request);
  return copies;
}

void Proxy::clear_log() {
  const std::lock_guard lock(state_->mutex);
  state_->log.clear();
}

size_t Proxy::connections() const {
  const std::lock_guard lock(state_->mutex);
  return state_->relays.size();
}

int unused_port() { return bound_port(ProxyWire(loopback_socket(0, bind)).socket()); }

}  // namespace memimg::test
