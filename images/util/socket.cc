#include "images/util/socket.h"

#include <poll.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>

namespace memimg {

File adopt(long descriptor, std::string name) {
  if (descriptor < 0) fail_errno("cannot make {}", name);
  return {static_cast<int>(descriptor), std::move(name)};
}

std::pair<File, File> make_socket_pair(int type) {
  std::array<int, 2> ends{};
  if (socketpair(AF_UNIX, type | SOCK_CLOEXEC, 0, ends.data()) != 0)
    fail_errno("cannot make a socket");
  return {File(ends[0], "a socket"), File(ends[1], "a socket")};
}

std::pair<File, File> make_pipe() {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) fail_errno("cannot make a pipe");
  return {File(ends[0], "a pipe"), File(ends[1], "a pipe")};
}

bool await_input(std::initializer_list<int> descriptors, std::chrono::milliseconds patience) {
  std::vector<pollfd> waits;
  for (const int descriptor : descriptors) waits.push_back({descriptor, POLLIN, 0});
  return poll(waits.data(), waits.size(), static_cast<int>(patience.count())) > 0;
}

void send_descriptors(const File& socket, std::span<const int> descriptors) {
  alignas(cmsghdr) std::array<char, CMSG_SPACE(kMostDescriptors * sizeof(int))> control{};
  char byte = 0;
  iovec data{&byte, 1};
  msghdr message{};
  message.msg_iov = &data;
  message.msg_iovlen = 1;
  message.msg_control = control.data();
  message.msg_controllen = CMSG_SPACE(descriptors.size_bytes());
  cmsghdr& rights = *CMSG_FIRSTHDR(&message);
  rights.cmsg_level = SOL_SOCKET;
  rights.cmsg_type = SCM_RIGHTS;
  rights.cmsg_len = CMSG_LEN(descriptors.size_bytes());
  std::memcpy(CMSG_DATA(&rights), descriptors.data(), descriptors.size_bytes());
  if (sendmsg(socket.descriptor(), &message, MSG_DONTWAIT | MSG_NOSIGNAL) != 1)
    fail_errno("cannot pass descriptors to {}", socket.path());
}

}  // namespace memimg
