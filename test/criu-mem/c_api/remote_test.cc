#include "test/criu-mem/c_api/calls.h"
#include "test/support/far_store.h"

namespace memimg::test {
namespace {

TEST_CASE("C callers push, list, open and pull", "[c_api]") {
  NEEDS("docker-registry", "age");
  const FarStore far(FarStore::Kind::kRegistry);
  Recording recording;
  recording.take_chain(2);
  const std::string url = far.url("2");
  const char* const identity = far.key.path.c_str();
  const char* const recipient = far.key.recipient.c_str();
  const memimg_remote_options remote{sizeof remote, 0, 0, &identity, 1, &recipient, 1};
  auto options = default_options<memimg_options>();
  options.remote = &remote;

  const auto pushed = result_of<memimg_push_result>(memimg_push, recording.path("2").c_str(),
                                                    url.c_str(), &options);
  CHECK(pushed->levels_sent == 2);
  const auto listed = result_of<memimg_list_result>(memimg_list, far.url().c_str(), nullptr);
  REQUIRE(listed->checkpoint_count == 1);
  CHECK(listed->checkpoints[0]->digest == std::string(pushed->digest));
  CHECK(listed->checkpoints[0]->encrypted == 1);

  memimg_snapshot* locked = nullptr;
  CHECK(memimg_open(url.c_str(), nullptr, &locked) == MEMIMG_PERMISSION);
  auto opening = default_options<memimg_open_options>();
  opening.remote = &remote;
  CHECK(compare(read_through(open_handle(url, &opening), recording.arena),
                recording.expected["2"]) == "same");
  result_of<memimg_pull_result>(memimg_pull, url.c_str(), recording.path("out").c_str(), &options);
  recording.check_exact("2", recording.path("out"));
}

}  // namespace
}  // namespace memimg::test
