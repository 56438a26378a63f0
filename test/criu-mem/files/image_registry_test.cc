// A container's image, from its registry.
#include "test/support/boxed_registry.h"

namespace memimg::test {
namespace {

// Its container ran from app:1, whose upper layer has the right file. "other" has the wrong one.
class PushedImage : public BoxedRegistry {
 public:
  PushedImage()
      : id_(in_shell("put wrong low/srv/table.dat; put right high/srv/table.dat;"
                     "image other low > /dev/null; image app low high")) {
    push("app", "app:1", "--preserve-digests");
    record({{"rootfsImageID", id_}});
  }

  const std::string& id() const { return id_; }

  void record(Json config, const std::string& name = "app:1") const {
    config["rootfsImageName"] = reference(name);
    write_file(*this / "box/config.dump", config.dump());
  }

 private:
  std::string id_;
};

TEST_CASE("a container's registry is asked only when the user says so", "[files]") {
  NEEDS("docker-registry", "skopeo");
  PushedImage box;
  CHECK(box.table() == "missing");
  CHECK(contains(box.try_here({"info", "box"}).err, "give --fetch"));
  CHECK(box.table({"box", "--fetch", "--image", "oci/app"}) == "right");
  CHECK(box.proxy().connections() == 0);

  CHECK(box.table({"box", "--fetch"}) == "right");
  CHECK(box.table({"box", "--image", "docker://" + box.reference("app:1")}) == "right");

  write_file(box / "box/config.dump", R"({"rootfsImageName":"localhost/built-here"})");
  CHECK_FALSE(contains(box.try_here({"info", "box"}).err, "--fetch"));
}

TEST_CASE("a layer is not fetched if those above it settle every file", "[files]") {
  NEEDS("docker-registry", "skopeo");
  const PushedImage box;
  box.in_shell("touch high/.wh..wh..opq; image opaque low high");
  box.push("opaque", "app:2", "--preserve-digests");
  CHECK(box.table({"box", "--image", box.url("app:2")}) == "right");
  CHECK(box.requests("GET", box.layers_of("opaque")[0]) == 0);
  CHECK(box.requests("GET", box.layers_of("opaque")[1]) == 1);
}

TEST_CASE("a recorded digest counts for more than a tag that has moved", "[files]") {
  NEEDS("docker-registry", "skopeo");
  const PushedImage box;
  box.push("other", "app:1", "--preserve-digests");
  CHECK(contains(box.try_here({"info", "box", "--fetch"}).err,
                 "the container's image was " + box.id().substr(0, 12)));
  box.record(
      {{"rootfsImageRef", box.reference("app@sha256:" + sha256(read_file(box / "app.manifest")))}});
  CHECK(box.table({"box", "--fetch"}) == "right");
}

TEST_CASE("of an index, the image with the recorded id is taken, or the machine's", "[files]") {
  NEEDS("docker-registry", "skopeo");
  const PushedImage box;
  box.in_shell(
      "index usual other=arm64 app=amd64; index odd other=amd64 app=386; index far app=s390x");
  for (const std::string index : {"usual", "odd", "far"})
    box.push(index, "app:" + index, "--all --preserve-digests");
  CHECK(box.table({"box", "--image", box.url("app:odd")}) == "right");
  box.record({}, "app:usual");
  CHECK(box.table({"box", "--fetch"}) == "right");
  check_refused({"info", box / "box", "--image", box.url("app:far")}, "no image for linux/amd64");
}

TEST_CASE("a failure to fetch is an error only for an image that was named", "[files]") {
  NEEDS("docker-registry", "skopeo");
  PushedImage box;
  box.corrupt(box.layers_of("app")[1], 100);
  for (const auto& [name, cause] :
       {std::pair{"app:1", "does not match"}, {"app:gone", "there is no image"}}) {
    box.record({}, name);
    const Outcome outcome = box.try_here({"info", "box", "--fetch"});
    CHECK(outcome.status == 0);
    CHECK(occurrences(outcome.err, cause) == 1);
    CHECK(box.table({"box", "--fetch"}) == "missing");
    check_refused({"info", box / "box", "--image", box.url(name)}, cause);
  }
}

TEST_CASE("the URLs of a layer are not followed", "[files]") {
  NEEDS("docker-registry", "skopeo");
  PushedImage box;
  const Proxy elsewhere;
  Json manifest = Json::parse(read_file(box / "app.manifest"));
  manifest["layers"][1]["digest"] = "sha256:" + std::string(64, '1');
  manifest["layers"][1]["urls"] = {elsewhere.url() + "/layer"};
  box.proxy().set_rule([body = manifest.dump()](const ProxiedRequest& request) {
    if (!contains(request.target, "/manifests/")) return ProxyFault();
    return ProxyFault{.status = 200,
                      .headers = {{"content-type", "application/vnd.oci.image.manifest.v1+json"}},
                      .body = body};
  });
  CHECK(box.table({"box", "--fetch"}) == "missing");
  CHECK(box.requests("GET", std::string(64, '1')) > 0);
  CHECK(elsewhere.connections() == 0);
}

}  // namespace
}  // namespace memimg::test
