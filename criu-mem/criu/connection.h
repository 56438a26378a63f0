#pragma once

#include <functional>

#include <memimg/progress.h>

#include "images/util/buffer.h"
#include "images/util/file.h"

namespace memimg {

// The bytes to and from one peer. Its waits call a Progress with no total, which may cancel them.
class Connection {
 public:
  Connection() = default;
  Connection(const Connection&) = delete;
  Connection& operator=(const Connection&) = delete;
  virtual ~Connection() = default;

  // False if the peer has gone before all of it came.
  [[nodiscard]] bool read(MutableBytes out);
  // In one piece, as CRIU reads each reply with one call. False if the peer has gone.
  virtual bool write(Bytes bytes) = 0;

  // Returns how much of all that has come is fit to keep, which is at least what is `kept` already.
  using Judge = std::function<size_t(Bytes so_far, size_t kept)>;
  // Like read(), for bytes that the connection may only refer to in the peer's memory, where they
  // can change. Those that `judge` holds back are looked at again, until it accepts them or throws.
  [[nodiscard]] virtual bool read_settled(MutableBytes out, const Judge& /*judge*/) {
    return read(out);
  }

 private:
  // 0 at the end.
  virtual size_t read_some(MutableBytes out) = 0;
};

// Over TCP, or a socket of packets.
class PlainConnection final : public Connection {
 public:
  PlainConnection(File socket, Progress progress);

  bool write(Bytes bytes) override;
  bool read_settled(MutableBytes out, const Judge& judge) override;

 private:
  size_t read_some(MutableBytes out) override { return receive(out, 0); }
  size_t receive(MutableBytes out, int flags);

  File socket_;
  Progress progress_;
  Buffer overflow_;  // For the rest of a packet, which would otherwise be dropped.
  Bytes unread_;     // In it.
};

// A TCP socket that waits for a peer.
class Listener {
 public:
  // `address` is a name or a number. With port 0, the kernel picks one.
  Listener(const std::string& address, uint16_t port);

  bool is_on_loopback() const { return is_on_loopback_; }
  // Nobody can connect before this. Returns the port.
  uint16_t listen() const;
  // The next peer that sends something, with a socket that does not block. Others, such as a probe
  // of the port, are dropped.
  File accept(const Progress& progress);

 private:
  File socket_;
  bool is_on_loopback_ = false;
  std::vector<File> silent_;
};

}  // namespace memimg
