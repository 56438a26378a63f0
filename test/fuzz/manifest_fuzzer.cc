// The manifest of a pushed checkpoint. What parses must be written back with the same levels, and
// its digests must be fit to put in a URL.
#include "images/remote/checkpoint_manifest.h"
#include "images/remote/remote_url.h"
#include "test/fuzz/exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const char* data, size_t size) {
  using namespace memimg;
  std::optional<CheckpointManifest> manifest;
  fuzz::allowing_refusal([&] {
    manifest = CheckpointManifest::parse({OciManifest::kMediaType, {data, size}}, "input");
  });
  if (!manifest) return 0;
  fuzz::require(!manifest->levels.empty());
  const OciManifest written = manifest->to_oci();
  for (const Descriptor& blob : written.blobs()) fuzz::require(is_sha256(blob.digest));
  const CheckpointManifest again = CheckpointManifest::parse(written.text(), "output").value();
  fuzz::require(again.pins() == manifest->pins() && again.to_oci().layers == written.layers);
  return 0;
}
