// Drafts that are resumed, and parents that are not symbolic links.
#include "criu-mem/operations/on_store.h"
#include "test/support/harness.h"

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

}  // namespace
}  // namespace memimg::test
