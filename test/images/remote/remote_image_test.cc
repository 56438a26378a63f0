// Checkpoint images that other programs push, and those that we export for them.
#include "test/support/boxed_registry.h"
#include "test/support/bucket.h"

namespace memimg::test {
namespace {

void check_boxed_regions(const BoxedSpecimen& box, const std::string& source) {
  box.in_shell("put right root/srv/table.dat");
  box.check_regions(source);
}

TEST_CASE("a checkpoint image is read in each form that a registry holds", "[remote]") {
  NEEDS("docker-registry", "skopeo");
  const BoxedRegistry box;
  box.in_shell(
      "put right app/srv/table.dat; image app app; image checkpoint box;"
      "settings='\"Cmd\":[\"sh\"]' image shell app; index list shell=arm64 checkpoint=amd64");
  box.skopeo("copy -q", "--dest-decompress oci:oci:checkpoint dir:plain");
  // First, or skopeo would use a blob that the registry has in another form.
  box.push("checkpoint", "zstd:1", "--dest-compress-format zstd");
  box.skopeo("copy -q", "--preserve-digests dir:plain " + box.for_skopeo("plain:1"));
  box.push("checkpoint", "gzip:1", "--preserve-digests");
  box.push("checkpoint", "gzip:docker", "--format v2s2");
  box.push("list", "gzip:index", "--all --preserve-digests");
  box.push("list", "gzip:list", "--all --format v2s2");
  CHECK(contains(box.skopeo("inspect --raw", box.for_skopeo("zstd:1")), "tar+zstd\""));
  CHECK(contains(box.skopeo("inspect --raw", box.for_skopeo("plain:1")), ".tar\""));
  for (const std::string name :
       {"zstd:1", "plain:1", "gzip:1", "gzip:docker", "gzip:index", "gzip:list"}) {
    CAPTURE(name);
    CHECK(box.table({box.url(name), "--image", "oci/app"}) == "right");
  }
  check_boxed_regions(box, box.url("gzip:1"));
  const Json info = memimg_json({"info", box.url("gzip:1")});
  CHECK(Snapshot::open(info["chain"][0]["source"]).chain().size() == 3);
}

TEST_CASE("a layer that comes wrong is asked for again, and then refused", "[remote]") {
  NEEDS("docker-registry", "skopeo");
  BoxedRegistry box;
  // A large one goes through a file.
  const int filler = GENERATE(0, 2'000'000);
  box.in_shell(fmt::format("head -c {} /dev/urandom > box/ctr.log; image checkpoint box", filler));
  box.push("checkpoint", "a:1", "--preserve-digests");
  const std::string layer = box.layers_of("checkpoint")[0];
  box.corrupt(layer, 1);
  memimg({"verify", box.url("a:1")});
  CHECK(box.requests("GET", layer) == 2);
  box.corrupt(layer, 100);
  check_refused({"info", box.url("a:1")}, layer + " does not match");
}

TEST_CASE("an image that runs a program is refused before its layers are fetched", "[remote]") {
  NEEDS("docker-registry", "skopeo");
  const BoxedRegistry box;
  box.in_shell(R"(put right app/a; settings='"Entrypoint":["/a"]' image app app)");
  box.push("app", "app:1", "--preserve-digests");
  check_refused({"info", box.url("app:1")}, "an image, but not of a checkpoint");
  CHECK(box.requests("GET", box.layers_of("app")[0]) == 0);
}

TEST_CASE("skopeo copies an exported image, which has what engines look for", "[remote]") {
  NEEDS("docker-registry", "skopeo");
  BoxedRegistry box;
  write_file(box / "box/config.dump", R"({"name":"web","runtime":"runc"})");
  const Json result = memimg_json({"export", box / "box", "-o", box.url("a:1")});
  CHECK(result["warnings"].empty());
  memimg({"export", box / "box", "-o", box / "out.tar"});

  box.skopeo("copy -q", box.for_skopeo("a:1") + " dir:copy");
  const Json manifest = Json::parse(read_file(box / "copy/manifest.json"));
  CHECK(manifest["annotations"]["io.podman.annotations.checkpoint.runtime.name"] == "runc");
  CHECK(manifest["annotations"]["io.kubernetes.cri-o.annotations.checkpoint.name"] == "web");
  CHECK(manifest["annotations"]["org.criu.checkpoint.container.name"] == "web");
  CHECK(manifest["layers"][0]["size"] == result["size"]);
  box.in_shell("gzip -d < copy/" + manifest["layers"][0]["digest"].get<std::string>().substr(7) +
               " | cmp - out.tar");
  const Json config = Json::parse(box.skopeo("inspect --config", box.for_skopeo("a:1")));
  CHECK(config["architecture"] == "amd64");
  CHECK(config["rootfs"]["diff_ids"][0] == "sha256:" + sha256(read_file(box / "out.tar")));
  check_boxed_regions(box, box.url("a:1"));

  box.proxy().clear_log();
  memimg({"export", box / "box", "-o", box.url("a:2")});
  CHECK(box.requests("POST", "/blobs/") == 0);
}

TEST_CASE("an export whose layer is refused makes no tag", "[remote]") {
  NEEDS("docker-registry", "skopeo");
  BoxedRegistry box;
  box.proxy().set_rule([](const ProxiedRequest& request) {
    return ProxyFault{.status = contains(request.target, "/uploads/") ? 403 : 0};
  });
  CHECK(try_memimg({"export", box / "box", "-o", box.url("a:1")}).status == 1);
  CHECK(box.requests("PUT", "/manifests/") == 0);
  check_refused({"export", box / "box", "-o", box.url("a@sha256:" + std::string(64, '0'))},
                "give a tag");
}

TEST_CASE("an image that is exported to a bucket is read from there", "[remote]") {
  NEEDS("radosgw");
  const Bucket bucket;
  const BoxedSpecimen box;
  memimg({"export", box / "box", "-o", bucket.url("images/1")});
  check_boxed_regions(box, bucket.url("images/1"));
}

}  // namespace
}  // namespace memimg::test
