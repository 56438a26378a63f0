#include "criu-mem/files/container_annotations.h"

namespace memimg {

std::map<std::string, std::string> checkpoint_annotations(const ContainerRecord& container) {
  const std::string podman = "io.podman.annotations.checkpoint.";
  const std::string cri_o = "io.kubernetes.cri-o.annotations.checkpoint.";
  const std::string criu = "org.criu.checkpoint.";
  const std::string name = container.name.empty() ? "checkpoint" : container.name;
  std::map<std::string, std::string> annotations{
      // Each engine looks for one of these. Podman also compares the runtime with its own.
      {podman + "runtime.name", container.runtime},
      {cri_o + "name", name},
      {criu + "container.name", name},

      {podman + "name", name},
      {criu + "engine.name", container.engine},
      {criu + "runtime.name", container.runtime},
      {criu + "pod.name", container.pod},
      {criu + "pod.namespace", container.pod_namespace}};
  for (const std::string& prefix : {podman, cri_o, criu}) {
    annotations[prefix + "rootfsImageName"] = container.image;
    annotations[prefix + "rootfsImageID"] = container.image_id;
  }
  std::erase_if(annotations, [](const auto& annotation) { return annotation.second.empty(); });
  return annotations;
}

}  // namespace memimg
