#include "criu-mem/files/container_record.h"

#include "images/store/archive_reader.h"
#include "images/store/container_image.h"
#include "images/store/json_value.h"
#include "images/util/text.h"

namespace memimg {
namespace {

std::string normal_path(const JsonValue& path) {
  const std::string name = safe_name(path.text());
  return name.empty() ? "" : "/" + name;
}

std::string first_text(std::initializer_list<JsonValue> values) {
  for (const JsonValue& value : values) {
    if (std::string text = value.text(); !text.empty()) return text;
  }
  return "";
}

// Podman records a pod's id. Its name is only in the command that made the container.
std::string podmans_pod(const JsonValue& config) {
  std::string pod = config["pod"].text();
  const std::vector<std::string> words = config["CreateCommand"].texts();
  for (size_t i = 1; i < words.size() && !pod.empty(); ++i) {
    const auto given = words[i - 1] == "--pod" ? std::optional<std::string_view>(words[i])
                                               : between(words[i], "--pod=", "");
    if (given) return std::string(between(*given, "new:", "").value_or(*given));
  }
  return pod;
}

Container describe_container(const JsonValue& config, const JsonValue& notes) {
  Container container;
  const std::string manager = notes["io.container.manager"].text();
  if (manager == "libpod" || config["rootfsImageID"].exists()) {
    container.engine = "Podman";
  } else if (manager == "cri-o" || notes["io.kubernetes.cri-o.Metadata"].exists()) {
    container.engine = "CRI-O";
  } else if (notes["io.kubernetes.cri.container-type"].exists() ||
             notes["io.kubernetes.cri.container-name"].exists()) {
    container.engine = "containerd";
  }
  container.id = config["id"].text();
  container.name =
      first_text({JsonValue::parse(notes["io.kubernetes.cri-o.Metadata"].text())["name"],
                  notes["io.kubernetes.cri.container-name"], config["name"]});
  container.pod =
      first_text({notes["io.kubernetes.pod.name"], notes["io.kubernetes.cri.sandbox-name"]});
  if (container.pod.empty()) container.pod = podmans_pod(config);
  container.pod_namespace = first_text(
      {notes["io.kubernetes.pod.namespace"], notes["io.kubernetes.cri.sandbox-namespace"]});
  container.image_id = bare_digest(first_text({config["rootfsImageID"], config["rootfsImageRef"]}));
  container.image =
      first_text({config["rootfsImageName"], config["rootfsImage"],
                  notes["io.kubernetes.cri-o.ImageName"], notes["io.kubernetes.cri.image-name"]});
  if (container.image.empty()) container.image = container.image_id;
  return container;
}

std::vector<ContainerRecord::Mount> mounts_of(const JsonValue& config, const JsonValue& spec) {
  std::vector<ContainerRecord::Mount> mounts;
  for (const JsonValue& mount : spec["mounts"].items()) {
    const std::vector<std::string> options = mount["options"].texts();
    const bool is_bound = mount["type"].text() == "bind" ||
                          std::ranges::count(options, "bind") > 0 ||
                          std::ranges::count(options, "rbind") > 0;
    mounts.push_back({normal_path(mount["destination"])});
    // The host's root, too, must not be empty.
    if (is_bound && mount["source"].text().starts_with('/'))
      mounts.back().source = "/" + safe_name(mount["source"].text());
  }
  // Only Podman saves volumes.
  for (const JsonValue& volume : config["namedVolumes"].items()) {
    const std::string destination = normal_path(volume["dest"]);
    auto mount = std::ranges::find(mounts, destination, &ContainerRecord::Mount::destination);
    if (mount == mounts.end()) mount = mounts.insert(mount, {destination});
    mount->member = "volumes/" + safe_name(volume["volumeName"].text()) + ".tar";
    mount->folder = normal_path(volume["SubPath"]);
  }
  std::erase_if(mounts, [](const auto& mount) { return mount.destination.empty(); });
  return mounts;
}

// A container's root is STORAGE/overlay/LAYER/merged, STORAGE/vfs/dir/LAYER or the like.
std::string storage_of(const JsonValue& spec) {
  std::string path = normal_path(spec["root"]["path"]);
  for (int i = 0; i < 3 && !path.empty(); ++i) path.resize(path.rfind('/'));
  return path;
}

}  // namespace

OpenByName opener_of(std::vector<FolderEntry> members) {
  return [members = std::move(members)](const std::string& name) {
    const auto member = std::ranges::find(members, name, &FolderEntry::name);
    return member == members.end() ? nullptr : member->contents;
  };
}

std::optional<ContainerRecord> read_container_record(const OpenByName& member,
                                                     std::vector<std::string>& warnings) {
  const std::shared_ptr<const Blob> config_file = member("config.dump");
  const std::shared_ptr<const Blob> spec_file = member("spec.dump");
  if (!config_file && !spec_file) return std::nullopt;
  const auto read = [&](const std::shared_ptr<const Blob>& file) {
    JsonValue document = JsonValue::read(file);
    if (file && !document.exists()) {
      warnings.push_back(fmt::format(
          "{} is not JSON, so the container's image and mounts may not be found", file->name()));
    }
    return document;
  };
  const JsonValue config = read(config_file);
  const JsonValue spec = read(spec_file);
  return ContainerRecord{describe_container(config, spec["annotations"]), mounts_of(config, spec),
                         normal_path(config["rootfs"]), storage_of(spec), config["runtime"].text()};
}

}  // namespace memimg
