// Drafts that are resumed, and the locks that keep writers apart.
#include "criu-mem/operations/on_store.h"
#include "test/support/puppet.h"

namespace memimg::test {
namespace {

TEST_CASE("a draft is taken up with its token, and only if it is private", "[store]") {
  const Scratch scratch;
  Store& store = *local_store();
  const std::string inner = "memimg-levels/000001";
  store.resume(scratch / "ck", "token")
      ->create(inner + "/blob")
      ->write(0, bytes_of(std::string("kept")));

  std::string token = "token";
  std::string expected;
  SECTION("the same token") { expected = "kept"; }
  SECTION("another token") { token = "other"; }
  SECTION("others can read it") { chmod((scratch / ".ck.partial").c_str(), 0755); }
  SECTION("a plain writer came between") { store.begin(scratch / "ck", Store::Mode::kCreate); }

  const auto draft = store.resume(scratch / "ck", token);
  check_throws(ErrorCode::kBusy, [&] { store.resume(scratch / "ck", token); });
  draft->create(inner + "/blob");
  for (int again = 0; again < 2; ++again) {
    draft->set_parent_of("", inner);
    draft->set_parent_of(inner, "oci://host/base:1");
  }
  draft->sync();
  draft->publish(Durability::kSync);

  CHECK(read_file(scratch / "ck/" + inner + "/blob") == expected);
  CHECK(list_directory(scratch.path()) == Words{"ck"});
  CHECK(list_directory(scratch / "ck") == Words{"memimg-levels", "parent"});
  CHECK(read_link(scratch / "ck/parent") == inner);
  const auto parent = store.parent(scratch / "ck/" + inner);
  CHECK(parent.value().as_written == "oci://host/base:1");
  CHECK(!parent.value().place);
}

TEST_CASE("writers keep each other out where there is no flock", "[store]") {
  NEEDS("strace");
  const Puppet puppet;
  const Scratch scratch;
  Words watch{"strace",
              "-o",
              "/dev/null",
              "-e",
              "trace=flock",
              "-e",
              "inject=flock:error=ENOLCK",
              built("memimg"),
              "watch",
              puppet.id(),
              "-D",
              scratch / "store",
              "--keep",
              "1",
              "--every",
              "10ms",
              "--json"};
  const Child first(watch);
  for (int level = 0; level < 2; ++level) first.receive_line();
  CHECK(!status_of(scratch / "store/000001"));
  watch.insert(watch.end(), {"--count", "1"});
  CHECK(contains(run(watch).err, "another watch"));
}

}  // namespace
}  // namespace memimg::test
