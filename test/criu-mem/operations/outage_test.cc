// What readers make of a server that is out of reach, and of what it really lacks.
#include "test/support/far_store.h"
#include "test/support/recording.h"
#include "test/support/restorable.h"

namespace memimg::test {
namespace {

// What stands in front of a server answers in these ways while the server is away.
std::vector<ProxyFault> answers_of_proxies() {
  return {
      {.status = 503},
      {.status = 403},
      {.status = 400},
      {.status = 404, .headers = {{"content-type", "text/plain"}}, .body = "404 page not found"},
      {.status = 404, .body = R"({"message": "no Route matched with those values"})"},
      {.status = 200, .headers = {{"content-type", "text/html"}}, .body = "<p>Back soon</p>"},
      {.status = 200, .headers = {{"content-type", "text/plain"}}, .body = "Back soon"}};
}

// A checkpoint "child" on this machine, with one page of its own, whose parent is at a URL.
struct ChildOfPushed : Recording {
  explicit ChildOfPushed(const FarStore& far) : Recording(1024) {
    puppet.fill(arena, 1);
    take("base", "");
    far.push(path("base"), "base");
    puppet.fill(own_page(), 2);
    memimg(far.reading({"dump", puppet.id(), "-D", path("child"), "--parent", far.url("base")}));
    remember("child");
  }

  Range own_page() const { return pages(arena, 7); }

  // Returns why the other pages are missing.
  MissingReason salvage(OpenOptions options) const {
    options.salvage = true;
    const Snapshot snapshot = Snapshot::open(path("child"), options);
    CHECK(read_memory(snapshot, own_page()) == expected.at("child").substr(7 * kPage, kPage));
    for (const Extent& extent : snapshot.memory().extents()) {
      if (extent.range.contains(arena.start + 500 * kPage)) return extent.reason;
    }
    return MissingReason::kNotMapped;
  }
};

// The timeout also bounds the pauses between tries.
OpenOptions impatient(const FarStore& far) {
  OpenOptions options = far.opening();
  options.remote.timeout = std::chrono::milliseconds(20);
  return options;
}

TEST_CASE("a parent that is out of reach is not damaged or gone, and the rest can be salvaged",
          "[operations]") {
  WITH_EACH_FAR_STORE(far);
  const ChildOfPushed recording(far);
  for (const ProxyFault& answer : answers_of_proxies()) {
    CAPTURE(answer.status, answer.body);
    far.proxy.set_rule([=](const ProxiedRequest& /*request*/) { return answer; });
    try {
      verify(recording.path("child"), {}, impatient(far).remote);
      FAIL("it has judged what it could not read");
    } catch (const Error& error) {
      CHECK(error.code() != ErrorCode::kCorrupt);
      CHECK(error.code() != ErrorCode::kNotFound);
    }
    CHECK(recording.salvage(impatient(far)) == MissingReason::kUnreadable);
  }
  far.proxy.set_rule({});
  check_refused({"verify", recording.path("child")}, "--identity");

  const std::string part = far.manifest("base")["layers"][1]["digest"];
  far.proxy.set_rule([&](const ProxiedRequest& request) {
    return ProxyFault{.status = contains(request.target, part.substr(7)) ? 403 : 0};
  });
  CHECK(recording.salvage(far.opening()) == MissingReason::kUnreadable);
  far.proxy.set_rule({});
}

TEST_CASE("the rest can be salvaged whichever piece of a pushed parent is gone", "[operations]") {
  WITH_EACH_FAR_STORE(far);
  ChildOfPushed recording(far);
  const auto check_salvaged = [&] {
    CHECK_FALSE(verify(recording.path("child"), {}, far.opening().remote).faults.empty());
    CHECK(recording.salvage(far.opening()) == MissingReason::kDamaged);
  };
  const Json layers = far.manifest("base")["layers"];
  for (const int layer : {1, 0}) {
    far.remove_blob(layers[layer]["digest"]);
    check_salvaged();
  }
  recording.take("other", "");
  far.push(recording.path("other"), "base");
  check_salvaged();
}

TEST_CASE("a parent whose name has moved is not gone because a listing is refused",
          "[operations]") {
  WITH_EACH_FAR_STORE(far);
  ChildOfPushed recording(far);
  far.push(recording.path("base"), "copy");
  recording.take("other", "");
  far.push(recording.path("other"), "base");
  far.proxy.set_rule([](const ProxiedRequest& request) {
    return ProxyFault{.status = contains(request.target, "list") ? 403 : 0};
  });
  check_throws(ErrorCode::kPermission,
               [&] { verify(recording.path("child"), {}, far.opening().remote); });
  far.proxy.set_rule({});
  CHECK(verify(recording.path("child"), {}, far.opening().remote).faults.empty());
}

TEST_CASE("one wrong answer to a read is not remembered", "[operations][threads]") {
  WITH_EACH_FAR_STORE(far);
  const ChildOfPushed recording(far);
  std::vector<ProxyFault> answers = answers_of_proxies();
  answers.push_back({.status = 404,
                     .body = far.is_bucket() ? "<Error><Code>NoSuchKey</Code></Error>"
                                             : R"({"errors": [{"code": "BLOB_UNKNOWN"}]})"});
  for (size_t i = 0; i < answers.size(); ++i) {
    CAPTURE(i);
    const Snapshot fresh = Snapshot::open(recording.path("child"), far.opening());
    const auto is_due = std::make_shared<bool>(true);
    far.proxy.set_rule([is_due, answer = answers[i]](const ProxiedRequest& request) {
      return is_blob_read(request) && std::exchange(*is_due, false) ? answer : ProxyFault();
    });
    const Range page = pages(recording.arena, 100);
    // A refusal is not tried again unasked.
    if (answers[i].status == 403 || answers[i].status == 400) {
      try {
        read_memory(fresh, page);
      } catch (const Unreachable&) {
        // Unless it was a read ahead that was refused.
      }
    }
    CHECK(read_memory(fresh, page) == recording.expected.at("child").substr(100 * kPage, kPage));
    far.proxy.set_rule({});
    CHECK_FALSE(*is_due);
  }
}

TEST_CASE("a lazily restored process outlasts a server's refusals", "[operations]") {
  NEEDS("restoring", "docker-registry", "age");
  FarStore far(FarStore::Kind::kRegistry);
  const Scratch scratch;
  const Shifter shifter(48);
  shifter.criu("dump", scratch / "1");
  far.push(scratch / "1", "1");
  shifter.end();
  // The middle of its memory is refused for longer than a disk's failure is waited out.
  const std::string part = far.manifest("1")["layers"][2]["digest"];
  using Clock = std::chrono::steady_clock;
  far.proxy.set_rule(
      [part, end = std::optional<Clock::time_point>()](const ProxiedRequest& request) mutable {
        if (!contains(request.target, part)) return ProxyFault();
        end = end.value_or(Clock::now() + std::chrono::seconds(4));
        return ProxyFault{.status = Clock::now() < end ? 403 : 0};
      });
  memimg(far.reading({"restore", far.url("1"), "--lazy"}));
  CHECK(shifter.ask("check 1") == "wrong 0");
}

}  // namespace
}  // namespace memimg::test
