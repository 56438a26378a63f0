#include "tools/bench/container.h"

#include <fmt/core.h>
#include <linux/seccomp.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <iostream>

namespace memimg::bench {

namespace fs = std::filesystem;

Container::Container(const Words& command, const std::string& shared)
    : home_(fs::absolute("podman")), cgroup_(fmt::format("/memimg-bench-{}", getpid())) {
  const fs::path root = home_ + "/rootfs";
  fs::create_directories(root);
  for (const fs::path name : {"bin", "lib", "lib64"}) fs::create_symlink("usr" / name, root / name);
  std::ofstream(home_ + "/conf") << fmt::format(
      "[containers]\ndefault_ulimits=[]\n"
      "[engine]\nlock_type=\"file\"\nevents_logger=\"none\"\n"
      "[network]\nnetwork_config_dir=\"{}/net\"\n",
      home_);
  try {
    // The timeout ends it if we are killed.
    run(podman({"run", "--detach", "--name=target", "--timeout=3600", "--network=none",
                "--cgroups=no-conmon", "--cgroup-parent", cgroup_, "--volume=/usr:/usr:ro",
                "--volume", shared + ":" + shared, "--rootfs", root}) +
        command);
    pid_ = std::stoi(first_line(podman({"inspect", "--format={{.State.Pid}}", "target"})));
    if (proc_number(pid_, "status", "Seccomp:") != SECCOMP_MODE_FILTER)
      throw std::runtime_error("Podman has applied no seccomp profile");
  } catch (...) {
    remove();
    throw;
  }
}

Words Container::podman(const Words& arguments) const {
  return Words{"env",
               "CONTAINERS_CONF=" + home_ + "/conf",
               "podman",
               "--root=" + home_ + "/root",
               "--runroot=" + home_ + "/run",
               "--tmpdir=" + home_ + "/tmp",
               "--storage-driver=vfs",
               "--runtime=runc",
               "--cgroup-manager=cgroupfs"} +
         arguments;
}

void Container::remove() const noexcept {
  try {
    run(podman({"rm", "--force", "--ignore", "--time=0", "target"}));
    run({"sh", "-c", R"(rmdir /sys/fs/cgroup"$0" /sys/fs/cgroup/*"$0" 2>/dev/null)", cgroup_}, 1);
  } catch (const std::exception& error) {
    std::cerr << "memimg_bench: the container may be left: " << error.what() << '\n';
  }
}

}  // namespace memimg::bench
