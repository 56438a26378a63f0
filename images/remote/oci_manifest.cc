#include "images/remote/oci_manifest.h"

#include <nlohmann/json.hpp>

#include "images/crypto/primitives.h"
#include "images/remote/remote_url.h"
#include "images/util/text.h"

namespace memimg {
namespace {

nlohmann::ordered_json write_descriptor(const Descriptor& descriptor) {
  nlohmann::ordered_json value{{"mediaType", descriptor.media_type},
                               {"digest", descriptor.digest},
                               {"size", descriptor.size}};
  if (!descriptor.annotations.empty()) value["annotations"] = descriptor.annotations;
  return value;
}

}  // namespace

Descriptor Descriptor::of(std::string media_type, Bytes contents) {
  return {std::move(media_type), "sha256:" + to_hex(sha256(contents)), contents.size()};
}

Descriptor read_descriptor(const JsonValue& value, const std::string& where) {
  const std::optional<uint64_t> size = value["size"].number();
  Descriptor descriptor{value["mediaType"].text(), value["digest"].text(), size.value_or(0),
                        value["annotations"].texts_by_key()};
  // A digest becomes part of a URL.
  if (!size || !is_sha256(descriptor.digest))
    fail_corrupt(where, "its manifest is not one of blobs with a size and a SHA-256");
  return descriptor;
}

OciManifest OciManifest::parse(std::string_view text, const std::string& where) {
  const JsonValue document = JsonValue::parse(text);
  OciManifest manifest{
      read_descriptor(document["config"], where), {}, document["annotations"].texts_by_key()};
  for (const JsonValue& layer : document["layers"].items())
    manifest.layers.push_back(read_descriptor(layer, where));
  return manifest;
}

ManifestText OciManifest::text() const {
  nlohmann::ordered_json document{{"schemaVersion", 2},
                                  {"mediaType", kMediaType},
                                  {"config", write_descriptor(config)},
                                  {"layers", nlohmann::ordered_json::array()}};
  for (const Descriptor& layer : layers) document["layers"].push_back(write_descriptor(layer));
  if (!annotations.empty()) document["annotations"] = annotations;
  return {kMediaType, document.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace)};
}

std::vector<Descriptor> OciManifest::blobs() const {
  std::vector<Descriptor> all{config};
  all.insert(all.end(), layers.begin(), layers.end());
  return all;
}

}  // namespace memimg
