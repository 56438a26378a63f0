// page-server, fed CRIU's recorded dumps and then by CRIU itself.
#include <csignal>
#include <thread>

#include <memimg/checkpoint.h>

#include "test/support/page_client.h"
#include "test/support/restorable.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

constexpr uint64_t kSomeProcess = 7 << 8 | 1;

void copy_other_images(const std::string& from, const std::string& to) {
  shell(R"(cd "$1"; for f in *; do case $f in page*|parent) ;; *) cp "$f" "$2" ;; esac; done)",
        {from, to});
}

TEST_CASE("pre-dumps and a dump arrive with either header, and are whole with CRIU's images",
          "[criu]") {
  const size_t header_size = GENERATE(24, 32);
  const Specimen specimen;
  for (const int level : {1, 2, 3}) {
    Words more{header_size == 24 ? "--compress=zstd" : "--no-sync"};
    if (level > 1) more.insert(more.end(), {"--prev-images-dir", fmt::format("../{}", level - 1)});
    RunningPageServer server(specimen / fmt::format("out/{}", level), more);
    { const PageClient probe(server, header_size); }
    const PageClient silent(server, header_size);
    const PageClient client(server, header_size);
    CHECK(std::ranges::count(client.send_level(specimen.level(level)), 1) == (level > 1 ? 2 : 0));
    CHECK(client.ask(PageClient::kEnd) == 0);
    CHECK(server.wait().status == 0);
  }
  check_refused({"info", specimen / "out/3"}, "has only the pages of a dump");
  copy_other_images(specimen.newest(), specimen / "out/3");
  specimen.check_regions(specimen / "out/3");
  CHECK(verify(specimen / "out/3").pages_unhashed == 0);
  check_refused({"page-server", "-D", specimen / "out/3", "--port", "0"}, "has pages already");
  memimg({"prune", specimen / "out/3", "--keep", "1"});
  specimen.check_regions(specimen / "out/3");
}

TEST_CASE("with --parent, CRIU is asked for every page, and only the changes are kept", "[criu]") {
  const Specimen specimen;
  memimg({"flatten", specimen.newest(), "-D", specimen / "flat"});
  RunningPageServer server(specimen / "out", {"--parent", specimen.newest(), "--json"});
  const PageClient client(server, 32);
  CHECK(client.send_level(specimen / "flat") == std::vector{0, 0, 0, 0});
  copy_other_images(specimen.newest(), specimen / "out");
  CHECK(client.ask(PageClient::kEnd) == 0);
  CHECK(Json::parse(server.wait().out)["pages_stored"] == 0);
  specimen.check_regions(specimen / "out");
}

TEST_CASE("a dump that failed or makes no sense is not kept, and CRIU is not told of success",
          "[criu]") {
  const Scratch scratch;
  RunningPageServer server(scratch.path());
  const PageClient client(server, GENERATE(24, 32));
  const auto send_page = [&](uint64_t address, const std::string& start, uint32_t flags = 4) {
    client.send(PageClient::kAdd | flags << 16, kSomeProcess, address, 1,
                flags == 1 ? "" : start + std::string(kPage - start.size(), 'x'));
  };
  const auto check_fails = [&](const std::string& phrase) {
    CHECK(client.ask(PageClient::kEnd) < 0);
    const Outcome outcome = server.wait();
    CHECK(outcome.status == 1);
    INFO(outcome.out);
    CHECK(contains(outcome.out, phrase));
    CHECK(list_directory(scratch.path()).size() == (status_of(scratch / "mm-7.img") ? 1 : 0));
  };
  SECTION("with nothing sent") { check_fails("gave up"); }
  SECTION("a pre-dump that leaves out a process") {
    client.ask(PageClient::kAskForParent, kSomeProcess + (1 << 8));
    client.ask(PageClient::kOpen, kSomeProcess);
    check_fails("gave up");
  }
  SECTION("after a page") {
    client.ask(PageClient::kOpen, kSomeProcess);
    send_page(5 * kPage, "");
    SECTION("some images and no inventory") {
      write_file(scratch / "mm-7.img", "");
      check_fails("failed, so its pages are not kept");
    }
    SECTION("out of order") {
      send_page(4 * kPage, "");
      check_fails("out of order");
    }
    SECTION("left to no parent") {
      send_page(6 * kPage, "", 1);
      check_fails("a parent that lacks it");
    }
    SECTION("copied while CRIU had patched it") {
      send_page(6 * kPage, "\x0f\x05\xcc\xcc\xcc\xcc\xcc\xcc");
      check_fails("CRIU's own instructions");
    }
    SECTION("compressed") {
      client.send(8, kSomeProcess);
      check_fails("command 8");
    }
  }
}

TEST_CASE("a page that CRIU patches for a moment is stored as it is afterwards", "[criu]") {
  const Scratch scratch;
  RunningPageServer server(scratch.path());
  const PageClient client(server, 32);
  const std::string code(3 * kPage, 'x');
  std::string memory = code;
  const auto send = [&](size_t from, size_t to, bool is_patched) {
    if (is_patched) std::copy_n("\x0f\x05\xcc\xcc\xcc\xcc\xcc\xcc", 8, &memory[kPage]);
    client.send_by_reference(bytes_of(memory).subspan(from, to - from));
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    std::fill_n(&memory[kPage], 8, 'x');
  };
  // Anonymous code, such as a JIT's, is marked as lazy.
  const uint32_t flags = GENERATE(4, 6);
  client.ask(PageClient::kOpen, kSomeProcess);
  client.send(PageClient::kAdd | flags << 16, kSomeProcess, 5 * kPage, 3);
  SECTION("all at once") { send(0, code.size(), true); }
  SECTION("in two parts that meet inside the patch") {
    const bool patches_first = GENERATE(true, false);
    send(0, kPage + 3, patches_first);
    send(kPage + 3, code.size(), !patches_first);
  }
  REQUIRE(client.ask(PageClient::kEnd) == 0);
  CHECK(server.wait().status == 0);
  CHECK(sha256(read_file(scratch / "pages-1.img")) == sha256(code));
}

// Unread bytes can keep TCP's window shut, and then no more would come.
TEST_CASE("a page server reads the start of a page without waiting for the rest", "[criu]") {
  const Scratch scratch;
  RunningPageServer server(scratch.path());
  const PageClient client(server, 32);
  const std::string page = GENERATE("abc", "\x0f\x05\xcc") + std::string(kPage - 3, 'x');
  client.ask(PageClient::kOpen, kSomeProcess);
  client.send(PageClient::kAdd | 4 << 16, kSomeProcess, 5 * kPage, 1, page.substr(0, 3));
  // Both ends of the connection are established, with nothing queued.
  const std::string idle_end =
      fmt::format(R"((:{:04X}) (?:\S+ )?01 0{{8}}:0{{8}})", std::stoi(server.port()));
  REQUIRE(eventually([&] { return matches(read_file("/proc/net/tcp"), idle_end).size() >= 2; }));
  client.send_by_reference(bytes_of(page).subspan(3));
  REQUIRE(client.ask(PageClient::kEnd) == 0);
  CHECK(server.wait().status == 0);
  CHECK(sha256(read_file(scratch / "pages-1.img")) == sha256(page));
}

TEST_CASE("a page server whose peer goes in the middle of a page keeps nothing", "[criu]") {
  const Scratch scratch;
  RunningPageServer server(scratch.path());
  {
    const PageClient client(server, 32);
    client.ask(PageClient::kOpen, kSomeProcess);
    client.send(PageClient::kAdd | 4 << 16, kSomeProcess, 5 * kPage, 1,
                std::string(GENERATE(3, 100), 'x'));
  }
  CHECK(contains(server.wait().out, "gave up"));
  CHECK(list_directory(scratch.path()).empty());
}

TEST_CASE("a page server beyond loopback needs TLS, or to be told otherwise", "[criu]") {
  const Scratch scratch;
  for (const std::string address : {"0.0.0.0", "::"}) {
    const Outcome outcome =
        try_memimg({"page-server", "-D", scratch.path(), "--port", "0", "--address", address});
    CHECK(outcome.status == 1);
    CHECK_FALSE(contains(outcome.err, "listening"));
    if (address != "::") CHECK(contains(outcome.err, "give --tls, or else --insecure"));
  }
  check_refused({"page-server", "-D", scratch.path(), "--port", "0", "--tls-cert", "/absent.pem"},
                "/absent.pem");
}

Words to_server(const RunningPageServer& server, Words more = {}) {
  more.insert(more.end(), {"--page-server", "--address", "127.0.0.1", "--port", server.port()});
  return more;
}

TEST_CASE("CRIU dumps to a page server in its own directory, unless it fails", "[criu][kernels]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Survivor survivor;
  RunningPageServer in_vain(scratch / "failed");
  // Its ghost file is too large, which it finds once it has connected.
  CHECK(run(criu_command(to_server(in_vain, {"dump", "-t", survivor.id(), "-D", scratch / "failed",
                                             "--ghost-limit", "1"})))
            .status != 0);
  CHECK(in_vain.wait().status == 1);
  CHECK_FALSE(status_of(scratch / "failed/memimg.img"));

  const bool tracks = machine_has("soft-dirty");
  RunningPageServer first(scratch / "1");
  survivor.criu(tracks ? "pre-dump" : "dump", scratch / "1", to_server(first, {"--leave-running"}));
  CHECK(first.wait().status == 0);
  survivor.signal(SIGUSR1);
  const Words parent =
      tracks ? Words{"--prev-images-dir", "../1"} : Words{"--parent", scratch / "1"};
  RunningPageServer second(scratch / "2", parent);
  survivor.criu("dump", scratch / "2",
                to_server(second, tracks ? Words{"--track-mem", parent[0], parent[1]} : Words()));
  CHECK(contains(second.wait().out, "in the parent"));
  survivor.check_restores_from(scratch / "2");

  RunningPageServer third(scratch / "3", {"--compress=zstd"});
  survivor.criu("dump", scratch / "3", to_server(third));
  survivor.check_criu_refuses(scratch / "3");
  memimg({"restore", scratch / "3"});
  survivor.check_memory();
}

// In `directory`: ca.pem, and NAME.pem and NAME.key for server, client, revoked and stranger.
void make_certificates(const std::string& directory) {
  shell(R"sh(cd "$1"
    new() { n=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes \
      -subj "/CN=$n" -addext subjectAltName=IP:127.0.0.1 -keyout "$n.key" -out "$n.pem" "$@"; }
    new ca; new stranger
    for n in server client revoked; do new $n -CA ca.pem -CAkey ca.key; done
    printf '[ca]\ndefault_ca=c\n[c]\ndatabase=db\ndefault_md=sha256\ndefault_crl_days=1\n' > conf
    touch db
    ca() { openssl ca -config conf -cert ca.pem -keyfile ca.key "$@"; }
    ca -revoke revoked.pem; ca -gencrl -out crl.pem)sh",
        {directory});
}

TEST_CASE("under TLS, only a peer with a good certificate may dump", "[criu]") {
  NEEDS("openssl");
  const Scratch scratch;
  make_certificates(scratch.path());
  const auto tls_as = [&](const std::string& name) {
    return Words{"--tls",
                 "--tls-cacert",
                 scratch / "ca.pem",
                 "--tls-cert",
                 scratch / (name + ".pem"),
                 "--tls-key",
                 scratch / (name + ".key"),
                 "--tls-cacrl",
                 scratch / "crl.pem"};
  };
  RunningPageServer server(scratch / "1", tls_as("server"));
  const auto connect_as = [&](const std::string& name) {
    // A request to open a set, and then the end of the input.
    shell(R"(cd "$1"; printf '\4\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\1\7\0\0\0\0\0\0' |
             openssl s_client -connect 127.0.0.1:$2 ${3:+-cert $3.pem -key $3.key} || true)",
          {scratch.path(), server.port(), name});
    return server.receive_line();
  };
  CHECK(PageClient(server, 32).ask(PageClient::kOpen, kSomeProcess) != 0);
  CHECK(contains(server.receive_line(), "a peer was refused"));
  for (const std::string name : {"", "stranger", "revoked"})
    CHECK(contains(connect_as(name), "a peer was refused"));
  if (!machine_has("restoring")) CHECK(contains(connect_as("client"), "gave up"));

  NEEDS("restoring");
  const Survivor survivor;
  survivor.criu("dump", scratch / "images", to_server(server, tls_as("client")));
  CHECK(server.wait().status == 0);
  copy_other_images(scratch / "images", scratch / "1");
  survivor.check_restores_from(scratch / "1");
}

}  // namespace
}  // namespace memimg::test
