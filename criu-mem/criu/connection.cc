#include "criu-mem/criu/connection.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/socket.h>

#include <array>

#include "images/util/parallel.h"
#include "images/util/socket.h"

namespace memimg {
namespace {

bool is_loopback(const sockaddr& address) {
  if (address.sa_family == AF_INET)
    return ntohl(reinterpret_cast<const sockaddr_in&>(address).sin_addr.s_addr) >> 24 == 127;
  return IN6_IS_ADDR_LOOPBACK(&reinterpret_cast<const sockaddr_in6&>(address).sin6_addr);
}

void turn_on(const File& socket, int level, int option) {
  const int on = 1;
  setsockopt(socket.descriptor(), level, option, &on, sizeof on);
}

}  // namespace

bool Connection::read(MutableBytes out) {
  while (!out.empty()) {
    const size_t got = read_some(out);
    if (got == 0) return false;
    out = out.subspan(got);
  }
  return true;
}

PlainConnection::PlainConnection(File socket, Progress progress)
    : socket_(std::move(socket)), progress_(std::move(progress)) {
  int type = 0;
  socklen_t size = sizeof type;
  getsockopt(socket_.descriptor(), SOL_SOCKET, SO_TYPE, &type, &size);
  if (type == SOCK_SEQPACKET) overflow_.grow(kMiB + kMiB / 2);
}

bool PlainConnection::read_settled(MutableBytes out, const Judge& judge) {
  if (!overflow_.bytes().empty()) return read(out);  // Packets are copied as they are sent.
  for (size_t kept = 0; kept < out.size();) {
    const size_t seen = kept + receive(out.subspan(kept), MSG_PEEK);
    if (seen == kept) return false;
    const size_t fit = judge(out.first(seen), kept);
    // This drops the bytes from the socket, and does not copy them again.
    if (fit > kept) {
      const ssize_t dropped = recv(socket_.descriptor(), &out[kept], fit - kept, MSG_TRUNC);
      if (dropped <= 0) return false;
      kept += dropped;
    }
    if (fit == seen) continue;
    pollfd hang_up{socket_.descriptor(), POLLRDHUP, 0};
    if (poll(&hang_up, 1, 1) > 0) return false;
    check_cancelled(progress_);
  }
  return true;
}

size_t PlainConnection::receive(MutableBytes out, int flags) {
  if (!unread_.empty()) {
    const size_t size = std::min(out.size(), unread_.size());
    std::memcpy(out.data(), unread_.data(), size);
    unread_ = unread_.subspan(size);
    return size;
  }
  const MutableBytes overflow = overflow_.bytes();
  std::array<iovec, 2> parts{{{out.data(), out.size()}, {overflow.data(), overflow.size()}}};
  msghdr message{};
  message.msg_iov = parts.data();
  message.msg_iovlen = parts.size();
  for (;;) {
    const ssize_t got = recvmsg(socket_.descriptor(), &message, flags | MSG_DONTWAIT);
    if (got >= 0) {
      if (message.msg_flags & MSG_TRUNC) fail(ErrorCode::kIo, "CRIU sent too large a packet");
      const size_t wanted = std::min<size_t>(got, out.size());
      unread_ = overflow.first(got - wanted);
      return wanted;
    }
    if (errno == ECONNRESET || errno == ETIMEDOUT) return 0;
    if (errno != EAGAIN && errno != EINTR) fail_errno("cannot read from CRIU");
    if (!await_input({socket_.descriptor()})) check_cancelled(progress_);
  }
}

bool PlainConnection::write(Bytes bytes) {
  return send(socket_.descriptor(), bytes.data(), bytes.size(), MSG_NOSIGNAL) == std::ssize(bytes);
}

Listener::Listener(const std::string& address, uint16_t port) {
  addrinfo wanted{};
  wanted.ai_socktype = SOCK_STREAM;
  addrinfo* list = nullptr;
  if (const int error = getaddrinfo(address.c_str(), std::to_string(port).c_str(), &wanted, &list))
    fail(ErrorCode::kInvalidArgument, "{} is not an address: {}", address, gai_strerror(error));
  const std::unique_ptr<addrinfo, void (*)(addrinfo*)> found(list, freeaddrinfo);
  socket_ = adopt(socket(found->ai_family, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0),
                  fmt::format("port {} of {}", port, address));
  turn_on(socket_, SOL_SOCKET, SO_REUSEADDR);
  is_on_loopback_ = is_loopback(*found->ai_addr);
  if (bind(socket_.descriptor(), found->ai_addr, found->ai_addrlen) != 0)
    fail_errno("cannot listen on {}", socket_.path());
}

uint16_t Listener::listen() const {
  // The port is at the same place in both families.
  sockaddr_in6 bound{};
  socklen_t size = sizeof bound;
  if (::listen(socket_.descriptor(), SOMAXCONN) != 0 ||
      getsockname(socket_.descriptor(), reinterpret_cast<sockaddr*>(&bound), &size) != 0)
    fail_errno("cannot listen on {}", socket_.path());
  return ntohs(bound.sin6_port);
}

// CRIU connects before it freezes anything, and is then silent for as long as that takes.
File Listener::accept(const Progress& progress) {
  constexpr size_t kMostSilent = 64;
  for (;; await_input({socket_.descriptor(), silent_.empty() ? -1 : silent_.back().descriptor()})) {
    check_cancelled(progress);
    File peer(accept4(socket_.descriptor(), nullptr, nullptr, SOCK_CLOEXEC | SOCK_NONBLOCK),
              "CRIU");
    if (peer.is_open()) silent_.push_back(std::move(peer));
    if (silent_.size() > kMostSilent) silent_.erase(silent_.begin());
    for (auto waiting = silent_.begin(); waiting != silent_.end();) {
      char first = 0;
      const ssize_t got = recv(waiting->descriptor(), &first, 1, MSG_PEEK);
      if (got < 0 && errno == EAGAIN) {
        ++waiting;
        continue;
      }
      peer = std::move(*waiting);
      waiting = silent_.erase(waiting);
      if (got <= 0) continue;
      turn_on(peer, IPPROTO_TCP, TCP_NODELAY);
      turn_on(peer, SOL_SOCKET, SO_KEEPALIVE);
      return peer;
    }
  }
}

}  // namespace memimg
