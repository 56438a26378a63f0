#pragma once

#include "images/remote/repository.h"
#include "images/runs/backings.h"
#include "test/support/proxy.h"
#include "test/support/registry.h"

namespace memimg::test {

inline std::shared_ptr<Repository> registry_at(const std::string& host, const std::string& name) {
  return Repository::open(RemoteUrl::parse("oci://" + host + "/" + name),
                          {.first_pause = std::chrono::milliseconds(1)});
}

// A manifest of one layer.
struct SmallArtifact {
  void push_to(Repository& repository, const Words& names) const {
    repository.put_blob(manifest.config, StringBacking("{}"));
    repository.put_blob(layer, StringBacking(bytes));
    REQUIRE(repository.publish(names, manifest, "").empty());
  }

  // "same", if the layer is.
  std::string read_from(Repository& repository) const {
    std::string got(layer.size, '\0');
    read_checked_blob(repository, layer, writable_bytes_of(got));
    return compare(got, bytes);
  }

  std::string bytes = std::string(100'000, 'a') + std::string(100'000, 'b');
  Descriptor layer = Descriptor::of("application/octet-stream", bytes_of(bytes));
  OciManifest manifest{Descriptor::of("application/vnd.test+json", bytes_of("{}")), {layer}, {}};
};

}  // namespace memimg::test
