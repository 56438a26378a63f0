#include "criu-mem/lazy/lazy_socket.h"

#include <poll.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <csignal>

#include "images/runs/hash.h"
#include "images/util/path.h"
#include "images/util/socket.h"
#include "images/util/text.h"

namespace memimg {
namespace {

// In place of a pid: the processes are about to run.
constexpr int32_t kRestoreFinished = 0x52535446;

// A pid, or one byte with a descriptor.
struct Parcel {
  ssize_t size = 0;  // 0 at the end, and -1 if nothing has come.
  int32_t word = 0;
  int sender = 0;
  int descriptor = -1;
};

Parcel receive_parcel(int socket, size_t size, int flags = 0) {
  Parcel parcel;
  alignas(cmsghdr) std::array<char, 256> control{};
  iovec data{&parcel.word, size};
  msghdr message{};
  message.msg_iov = &data;
  message.msg_iovlen = 1;
  message.msg_control = control.data();
  message.msg_controllen = control.size();
  parcel.size = recvmsg(socket, &message, flags | MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
  if (parcel.size < 0 && errno != EAGAIN && errno != EINTR) parcel.size = 0;
  if (parcel.size <= 0) return parcel;
  for (cmsghdr* part = CMSG_FIRSTHDR(&message); part; part = CMSG_NXTHDR(&message, part)) {
    // The pid is the first member of the credentials.
    if (part->cmsg_type == SCM_CREDENTIALS)
      std::memcpy(&parcel.sender, CMSG_DATA(part), sizeof(int));
    if (part->cmsg_type == SCM_RIGHTS)
      std::memcpy(&parcel.descriptor, CMSG_DATA(part), sizeof(int));
  }
  return parcel;
}

}  // namespace

LazySocket::LazySocket(const std::string& path, Hooks hooks)
    : hooks_(std::move(hooks)),
      path_(path),
      directory_(File::open(directory_of(path), O_PATH | O_DIRECTORY)),
      // An address is too short for most paths.
      address_(fmt::format("/proc/self/fd/{}/.memimg-{}", directory_.descriptor(),
                           to_hex(random_bytes(8)))),
      listener_(adopt(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0), path)) {
  if (status_of(path)) {
    fail(ErrorCode::kBusy, "{} is there already; remove it if no daemon is using it", path);
  }
  sockaddr_un address{AF_UNIX, {}};
  address_.copy(address.sun_path, sizeof address.sun_path - 1);
  const int on = 1;
  // Whoever can connect can read the checkpoint's memory. The name gets the socket's own mode.
  if (fchmod(listener_.descriptor(), 0600) != 0 ||
      setsockopt(listener_.descriptor(), SOL_SOCKET, SO_PASSCRED, &on, sizeof on) != 0 ||
      bind(listener_.descriptor(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0)
    fail_errno("cannot create {}", path);
}

LazySocket::~LazySocket() { unlink((is_published_ ? path_ : address_).c_str()); }

void LazySocket::publish() {
  if (listen(listener_.descriptor(), 1) != 0 || rename(address_.c_str(), path_.c_str()) != 0)
    fail_errno("cannot listen on {}", path_);
  is_published_ = true;
}

int LazySocket::descriptor() const {
  if (stage_ != Stage::kRestoring) return -1;
  return (connection_.is_open() ? connection_ : listener_).descriptor();
}

void LazySocket::receive() {
  if (stage_ == Stage::kRestoring && !connection_.is_open()) {
    connection_ = File(accept4(listener_.descriptor(), nullptr, nullptr, SOCK_CLOEXEC), path_);
    if (!connection_.is_open()) return;
    listener_ = {};
  }
  while (stage_ == Stage::kRestoring && receive_one()) continue;
}

bool LazySocket::receive_one() {
  const int socket = connection_.descriptor();
  // A pid stays in the queue until it is acted on, for turn_away() to find if we die first.
  const Parcel parcel =
      announced_ ? receive_parcel(socket, 1) : receive_parcel(socket, sizeof(int32_t), MSG_PEEK);
  // A peek also copies the descriptor of the next message. Left open, it would hang the process.
  if (!announced_ && parcel.descriptor >= 0) close(parcel.descriptor);
  if (parcel.size < 0) return false;
  if (parcel.size == 0) {
    stage_ = Stage::kFailed;
  } else if (announced_ ? parcel.descriptor < 0 : parcel.size != sizeof(int32_t)) {
    fail(ErrorCode::kIo, "cannot receive a userfaultfd on {}; check `ulimit -n`", path_);
  } else if (announced_) {
    hooks_.on_userfault(*std::exchange(announced_, {}), File(parcel.descriptor, "a userfaultfd"));
  } else {
    if (parcel.word == kRestoreFinished) {
      stage_ = Stage::kRunning;
    } else if (parcel.word > 0) {  // A zombie sends its pid negated, and nothing else.
      hooks_.on_process(parcel.word, parcel.sender);
      announced_ = parcel.word;
    }
    receive_parcel(socket, sizeof(int32_t));
  }
  return true;
}

void LazySocket::turn_away(int descriptor, TurnedAway& outcome) const {
  sockaddr_un address{};
  socklen_t size = sizeof address - 1;
  if (getsockname(descriptor, reinterpret_cast<sockaddr*>(&address), &size) != 0 ||
      address.sun_family != AF_UNIX || address_ != address.sun_path)
    return;
  shutdown(descriptor, SHUT_RD);
  if (const int waiting = accept4(descriptor, nullptr, nullptr, SOCK_CLOEXEC); waiting >= 0) {
    turn_away(waiting, outcome);
    close(waiting);
  }
  // A read that finds a descriptor ends with it, so this takes one message at a time.
  for (Parcel parcel; (parcel = receive_parcel(descriptor, sizeof(int32_t))).size > 0;) {
    if (parcel.word == kRestoreFinished || parcel.sender <= 1) continue;
    kill(parcel.sender, SIGKILL);
    outcome.killed_any = true;
  }
  ucred peer{};
  socklen_t peer_size = sizeof peer;
  pollfd hung_up{descriptor, 0, 0};
  // A listener has no peer, and would give our own pid.
  if (getpeername(descriptor, reinterpret_cast<sockaddr*>(&address), &size) == 0 &&
      poll(&hung_up, 1, 0) == 0 &&
      getsockopt(descriptor, SOL_SOCKET, SO_PEERCRED, &peer, &peer_size) == 0)
    outcome.criu = peer.pid;
}

}  // namespace memimg
