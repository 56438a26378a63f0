#pragma once

#include "test/support/boxed_specimen.h"
#include "test/support/proxy.h"
#include "test/support/registry.h"

namespace memimg::test {

// The specimen beside a real registry. skopeo goes straight there, and memimg through a proxy. A
// test NEEDS("docker-registry", "skopeo") first.
class BoxedRegistry : public BoxedSpecimen {
 public:
  // `name` is REPOSITORY:TAG in all of these.
  std::string reference(const std::string& name) const { return proxy_.host() + "/" + name; }
  std::string url(const std::string& name) const { return "oci://" + reference(name); }
  std::string for_skopeo(const std::string& name) const {
    return "docker://" + registry_.host() + "/" + name;
  }

  // Runs skopeo in the specimen's folder.
  std::string skopeo(const std::string& command, const std::string& arguments) const {
    return in_shell(fmt::format("timeout 100 skopeo --insecure-policy {} --tls-verify=false {}",
                                command, arguments));
  }
  // `image` is in the layout "oci".
  void push(const std::string& image, const std::string& name,
            const std::string& flags = "") const {
    skopeo("copy -q", fmt::format("{} oci:oci:{} {}", flags, image, for_skopeo(name)));
  }
  // Of the manifest that `image NAME` made, the lowest first.
  Words layers_of(const std::string& image) const {
    const Json manifest = Json::parse(read_file(*this / (image + ".manifest")));
    Words digests;
    for (const Json& layer : manifest["layers"]) digests.push_back(layer["digest"]);
    return digests;
  }

  Proxy& proxy() { return proxy_; }
  size_t requests(const std::string& method, const std::string& part_of_target) const {
    return std::ranges::count_if(proxy_.log(), [&](const ProxiedRequest& request) {
      return request.method == method && contains(request.target, part_of_target);
    });
  }
  // Changes a byte in the next `times` answers that have the blob.
  void corrupt(const std::string& digest, int times) {
    proxy_.set_rule([digest, times](const ProxiedRequest& request) mutable {
      ProxyFault fault;
      if (request.method == "GET" && contains(request.target, digest) && times-- > 0)
        fault.corrupt_at = 4;  // In gzip's time stamp, which no checksum of its own covers.
      return fault;
    });
  }

 private:
  NoRegistryLogins logins_;
  Registry registry_;
  Proxy proxy_{registry_.port()};
};

}  // namespace memimg::test
