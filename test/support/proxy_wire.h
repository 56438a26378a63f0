// HTTP/1.1 messages on a socket, for the proxy.
#pragma once

#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <string_view>

#include "proxy.h"

namespace memimg::test {

// Ends a connection of the proxy.
struct HungUp {};

struct MessageHead {
  std::string first_line;
  ProxyHeaders headers;

  bool is_chunked() const { return headers.contains("transfer-encoding"); }
  std::optional<uint64_t> length() const {
    const auto found = headers.find("content-length");
    return found == headers.end() ? std::nullopt : std::optional(std::stoull(found->second));
  }
  std::string text() const {
    std::string all = first_line + "\r\n";
    for (const auto& [name, value] : headers) all.append(name).append(": ").append(value) += "\r\n";
    return all + "\r\n";
  }
};

// Owns its socket. Reads throw HungUp at the end of the stream.
class ProxyWire {
 public:
  using Sink = std::function<void(std::string_view)>;

  explicit ProxyWire(int socket) : socket_(socket), buffer_(size_t{256} << 10) {}
  ProxyWire(const ProxyWire&) = delete;
  ProxyWire& operator=(const ProxyWire&) = delete;
  ~ProxyWire() { close(socket_); }

  int socket() const { return socket_; }

  bool write(std::string_view bytes) const {
    while (!bytes.empty()) {
      const ssize_t sent = send(socket_, bytes.data(), bytes.size(), MSG_NOSIGNAL);
      if (sent < 0 && errno != EINTR) return false;
      bytes.remove_prefix(std::max<ssize_t>(sent, 0));
    }
    return true;
  }

  char peek() {
    while (unread_.empty()) {
      const ssize_t got = recv(socket_, buffer_.data(), buffer_.size(), 0);
      if (got == 0 || (got < 0 && errno != EINTR)) throw HungUp{};
      unread_ = {buffer_.data(), static_cast<size_t>(std::max<ssize_t>(got, 0))};
    }
    return unread_[0];
  }

  MessageHead read_head() {
    MessageHead head{read_line(), {}};
    for (std::string line = read_line(); !line.empty(); line = read_line()) {
      std::string name = line.substr(0, line.find(':'));
      std::ranges::transform(name, name.begin(), [](char letter) { return tolower(letter); });
      std::string& value = head.headers[name];
      if (!value.empty()) value += ", ";
      value += line.substr(std::min(line.find_first_not_of(' ', name.size() + 1), line.size()));
    }
    return head;
  }

  void read(uint64_t size, const Sink& sink) {
    while (size > 0) {
      peek();
      const std::string_view piece = unread_.substr(0, std::min<uint64_t>(size, unread_.size()));
      unread_.remove_prefix(piece.size());
      size -= piece.size();
      sink(piece);
    }
  }

  // Gives `sink` the data, and `framing` what lies around it.
  void read_chunks(const Sink& sink, const Sink& framing) {
    for (uint64_t size = 1; size > 0;) {
      const std::string line = read_line();
      size = std::stoull(line, nullptr, 16);
      framing(line + "\r\n");
      read(size, sink);
      while (!read_line().empty()) {
      }
      framing("\r\n");
    }
  }

 private:
  std::string read_line() {
    std::string line;
    for (; peek() != '\n'; unread_.remove_prefix(1)) {
      if (unread_[0] != '\r') line += unread_[0];
    }
    unread_.remove_prefix(1);
    return line;
  }

  int socket_;
  std::vector<char> buffer_;
  std::string_view unread_;
};

}  // namespace memimg::test
