// Mounts, histories, text and containers, from C.
#include "test/criu-mem/c_api/calls.h"
#include "test/support/boxed_specimen.h"
#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

TEST_CASE("C follows a chain, finds text, and mounts", "[c_api]") {
  Recording recording;
  const Address text = recording.puppet.put(std::string("N\0e\0e\0d\0l\0e\0", 12));
  recording.take_chain(2);
  const Handle snapshot = open_handle(recording.path("2"));
  const Range arena = recording.arena;
  const auto changes = result_of<memimg_history_result>(memimg_history, snapshot.get(), 0,
                                                        arena.start.value(), arena.size(), nullptr);
  REQUIRE(changes->revision_count == 2);
  for (const memimg_revision* revision : std::span(changes->revisions, 2)) {
    CHECK(compare({static_cast<const char*>(revision->bytes), arena.size()},
                  recording.expected[name_of(revision->source)]) == "same");
  }
  require_ok(
      memimg_write_timeline(snapshot.get(), 0, (recording.scratch / "page").c_str(), nullptr));
  CHECK(contains(read_file(recording.scratch / "page"), "2 levels"));

  const auto how =
      default_options<memimg_search_options>(MEMIMG_SEARCH_IGNORE_CASE | MEMIMG_SEARCH_UTF16);
  const auto found =
      result_of<memimg_search_result>(memimg_search, snapshot.get(), 0, "nEEDLE", 6, &how);
  CHECK(std::ranges::count(std::span(found->matches, found->match_count), text.value()) == 1);

  NEEDS("fuse");
  struct Visit {
    Scratch point;
    Range range;
    std::string bytes;
  } visit{{}, arena, {}};
  auto options = default_options<memimg_mount_options>();
  options.context = &visit;
  options.progress = [](void* /*context*/, uint64_t /*done*/, uint64_t /*total*/) { return 0; };
  options.on_mounted = [](void* context, const char* /*program*/) {
    auto& self = *static_cast<Visit*>(context);
    self.bytes = CoreFile(self.point / "core").read(self.range);
  };
  require_ok(memimg_serve_mount(snapshot.get(), 0, visit.point.path().c_str(), &options));
  CHECK(compare(visit.bytes, recording.expected["2"]) == "same");
}

TEST_CASE("C names a container, and finds its files in an image or a sysroot", "[c_api]") {
  const BoxedSpecimen box;
  box.in_shell(
      R"(put right base/srv/table.dat; image app base; echo '{"name":"web"}' > box/config.dump)");
  const std::string image = box / "oci";
  const std::string folder = box / "base/srv";
  const memimg_sysroot root{folder.c_str(), "/srv"};
  auto options = default_options<memimg_open_options>();
  SECTION("an image") { options.image = image.c_str(); }
  SECTION("a sysroot") {
    options.sysroots = &root;
    options.sysroot_count = 1;
  }
  const Handle snapshot = open_handle(box / "box", &options);
  const Specimen::Region& table = box.regions().at(3);
  std::string bytes(table.range.size(), '?');
  require_ok(memimg_read(snapshot.get(), table.pid, table.range.start.value(), bytes.data(),
                         bytes.size()));
  CHECK(sha256(bytes) == table.sha256);
  CHECK(result_of<memimg_describe_result>(memimg_describe, snapshot.get())->container->name ==
        std::string("web"));
}

}  // namespace
}  // namespace memimg::test
