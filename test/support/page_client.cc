#include "test/support/page_client.h"

#include <fcntl.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include "images/format/framing.h"
#include "images/util/socket.h"
#include "images/util/text.h"
#include "proto/pages.pb.h"

namespace memimg::test {
namespace {

Words page_server_command(const std::string& directory, const Words& more) {
  Words command{
      "sh", "-c",     R"(exec "$@" 2>&1)", "sh", built("memimg"), "page-server", "--port", "0",
      "-D", directory};
  command.insert(command.end(), more.begin(), more.end());
  return command;
}

}  // namespace

RunningPageServer::RunningPageServer(const std::string& directory, const Words& more)
    : Child(page_server_command(directory, more)) {
  const std::string line = receive_line();
  INFO(line);
  const Words ports = matches(line, R"(listening on port (\d+))");
  REQUIRE(ports.size() == 1);
  port_ = ports[0];
}

PageClient::PageClient(const std::string& port, size_t header_size)
    : socket_(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "the server"),
      header_size_(header_size) {
  const sockaddr_in address{AF_INET, htons(std::stoi(port)), {htonl(INADDR_LOOPBACK)}, {}};
  REQUIRE(connect(socket_.descriptor(), reinterpret_cast<const sockaddr*>(&address),
                  sizeof address) == 0);
}

void PageClient::send(uint32_t command, uint64_t set_id, uint64_t address, uint64_t pages,
                      std::string_view payload) const {
  std::string request;
  append(request, command);
  if (header_size_ == 32) request += "junk";
  header_size_ == 32 ? append(request, pages) : append(request, static_cast<uint32_t>(pages));
  append(request, address);
  append(request, set_id);
  request += payload;
  ::send(socket_.descriptor(), request.data(), request.size(), MSG_NOSIGNAL);
}

void PageClient::send_by_reference(Bytes bytes) const {
  const auto [output, input] = make_pipe();
  const iovec memory{const_cast<std::byte*>(bytes.data()), bytes.size()};
  REQUIRE(vmsplice(input.descriptor(), &memory, 1, 0) == std::ssize(bytes));
  REQUIRE(splice(output.descriptor(), nullptr, socket_.descriptor(), nullptr, bytes.size(), 0) ==
          std::ssize(bytes));
}

int PageClient::ask(Command command, uint64_t set_id) const {
  send(command, set_id);
  int32_t reply = 0;
  return recv(socket_.descriptor(), &reply, command == kOpen ? 1 : 4, MSG_WAITALL) > 0 ? reply : -2;
}

std::vector<int> PageClient::send_level(const std::string& directory) const {
  std::map<uint64_t, std::string> pagemaps;
  for (const std::string& name : list_directory(directory)) {
    if (const auto object = between(name, "pagemap-shmem-", ".img")) {
      pagemaps[std::stoull(std::string(*object)) << 8 | 2] = join_path(directory, name);
    } else if (const auto pid = between(name, "pagemap-", ".img")) {
      pagemaps[std::stoull(std::string(*pid)) << 8 | 1] = join_path(directory, name);
    }
  }
  if (!status_of(directory + "/pstree.img")) {
    for (const auto& [id, path] : pagemaps) ask(kAskForParent, id);
  }
  std::vector<int> replies;
  for (const auto& [id, path] : pagemaps) {
    replies.push_back(ask(kOpen, id));
    ImageReader image(path, read_file(path), Magic::kPagemap);
    const std::string all = read_file(
        fmt::format("{}/pages-{}.img", directory, image.expect<pb::PagemapHead>().pages_id()));
    size_t offset = 0;
    for (pb::PagemapEntry entry; image.next(entry);) {
      const uint64_t count = std::max<uint64_t>(entry.count(), entry.short_count());
      const size_t size = entry.flags() & 4 ? count * kPage : 0;
      send(kAdd | entry.flags() << 16, id, entry.address(), count,
           all.substr(std::exchange(offset, offset + size), size));
    }
  }
  return replies;
}

}  // namespace memimg::test
