// The C calls that dump and restore with CRIU, and that export containers.
#include <future>

#include "test/criu-mem/c_api/calls.h"
#include "test/support/page_client.h"
#include "test/support/restorable.h"
#include "test/support/specimen.h"

namespace memimg::test {
namespace {

// ASan warns about the guardian's stack, and leaves its log among the descriptors that this counts.
TEST_CASE("C dumps a process with CRIU, and restores it in each way",
          "[c_api][machines][unsanitized]") {
  NEEDS("restoring");
  const Scratch scratch;
  const Survivor survivor;
  const std::string program = criu_command({}).at(0);
  const std::string log = "-o" + scratch / "log";
  const char* const argument = log.c_str();
  auto criu = default_options<memimg_criu_options>();
  criu.program = program.c_str();
  criu.arguments = &argument;
  criu.argument_count = 1;
  const std::string first = scratch / "1";
  const std::string second = scratch / "2";
  auto dump = default_options<memimg_dump_options>();
  dump.compression = MEMIMG_ZSTD;
  result_of<memimg_dump_result>(memimg_dump_restorable, survivor.pid(), first.c_str(), &dump,
                                &criu);
  CHECK(status_of(scratch / "log"));
  survivor.signal(SIGUSR1);
  dump.parent = first.c_str();
  CHECK(result_of<memimg_dump_result>(memimg_dump_restorable, survivor.pid(), second.c_str(), &dump,
                                      &criu)
            ->pages_in_parent > 300);

  for (const uint32_t flags : {0U, uint32_t{MEMIMG_RESTORE_LAZY}}) {
    survivor.end();
    const size_t descriptors = list_directory("/proc/self/fd").size();
    int32_t running = 0;
    auto options = default_options<memimg_restore_options>(flags);
    options.context = &running;
    options.on_running = [](void* context, const memimg_restore_result* so_far) {
      *static_cast<int32_t*>(context) = so_far->pid;
    };
    const auto result =
        result_of<memimg_restore_result>(memimg_restore, second.c_str(), &options, &criu);
    REQUIRE(list_directory("/proc/self/fd").size() == descriptors);
    CHECK(running == survivor.pid());
    CHECK((result->pages_lazy > 300) == (flags != 0));
    survivor.check_memory();
  }

  survivor.end();
  std::optional<Child> restorer;
  std::function<void()> start = [&] {
    restorer.emplace(criu_command({"restore", "-d", "--lazy-pages", "-D", scratch / "served"}));
  };
  auto options = default_options<memimg_restore_options>();
  options.context = &start;
  options.on_ready = [](void* context) { (*static_cast<std::function<void()>*>(context))(); };
  CHECK(result_of<memimg_restore_result>(memimg_serve_lazy_pages, second.c_str(),
                                         (scratch / "served").c_str(), &options)
            ->pid == survivor.pid());
  CHECK(restorer.value().wait().status == 0);
  survivor.check_memory();
}

TEST_CASE("C receives a pre-dump, on loopback alone unless it is told otherwise", "[c_api]") {
  const Specimen specimen;
  const std::string out = specimen / "out";
  std::promise<uint16_t> port;
  auto options = default_options<memimg_server_options>();
  options.address = "0.0.0.0";
  const memimg_dump_result* result = nullptr;
  CHECK(memimg_serve_pages(out.c_str(), nullptr, &options, &result) != MEMIMG_OK);
  CHECK(contains(memimg_last_error(), "0.0.0.0"));
  options.address = nullptr;
  options.context = &port;
  options.on_listening = [](void* context, uint16_t number) {
    static_cast<std::promise<uint16_t>*>(context)->set_value(number);
  };
  auto served = std::async(std::launch::async, [&] {
    return memimg_serve_pages(out.c_str(), nullptr, &options, &result);
  });
  std::future<uint16_t> chosen = port.get_future();
  REQUIRE(chosen.wait_for(std::chrono::seconds(30)) == std::future_status::ready);
  const PageClient client(std::to_string(chosen.get()), 32);
  client.send_level(specimen.level(1));
  CHECK(client.ask(PageClient::kEnd) == 0);
  REQUIRE(served.get() == MEMIMG_OK);
  CHECK(result->pages_stored * kPage == shell(R"(cat "$1"/pages-*)", {specimen.level(1)}).size());
  memimg_free(result);
  CHECK(try_memimg({"diff", specimen.level(1), out}).status == 0);
}

TEST_CASE("C exports a container to a file or a descriptor", "[c_api]") {
  const Specimen sample("x86_64-memimg-format2");
  const Handle snapshot = open_handle(sample.newest());
  auto options = default_options<memimg_export_options>();
  options.compression = MEMIMG_GZIP;
  const std::string packed = sample / "packed";
  const auto result = result_of<memimg_export_result>(memimg_export_archive, snapshot.get(),
                                                      packed.c_str(), &options);
  CHECK(result->size == read_file(packed).size());
  const File plain = File::open(sample / "plain", O_WRONLY | O_CREAT);
  result_of<memimg_export_result>(memimg_stream_archive, snapshot.get(), plain.descriptor(),
                                  nullptr);
  CHECK(sha256(output_of({"gzip", "-dc", packed})) == sha256(read_file(sample / "plain")));
  sample.check_regions(sample / "plain");
}

}  // namespace
}  // namespace memimg::test
