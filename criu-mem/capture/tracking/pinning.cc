#include "criu-mem/capture/tracking/pinning.h"

#include <linux/major.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>

#include <array>

#include "criu-mem/capture/native/native.h"
#include "images/util/path.h"

namespace memimg {
namespace {

// Drivers pin memory in too many ways to list, so this lists those that do not.
bool is_harmless_device(unsigned major, unsigned minor) {
  constexpr unsigned kFuseMinor = 229;
  constexpr unsigned kTunMinor = 200;
  return major == MEM_MAJOR || major == TTY_MAJOR || major == TTYAUX_MAJOR ||
         (major >= UNIX98_PTY_SLAVE_MAJOR &&
          major < UNIX98_PTY_SLAVE_MAJOR + UNIX98_PTY_MAJOR_COUNT) ||
         (major == MISC_MAJOR && (minor == kFuseMinor || minor == kTunMinor));
}

bool is_pinning_socket(const std::string& path) {
  std::array<char, 32> protocol{};
  getxattr(path.c_str(), "system.sockprotoname", protocol.data(), protocol.size() - 1);
  const std::string_view name = protocol.data();
  return name == "XDP" || name == "RDS";
}

bool is_pinning_file(int tid, const std::string& descriptor) {
  const auto status = cached_status_of(proc_path(tid, "fd/" + descriptor));
  if (status && S_ISCHR(status->st_mode))
    return !is_harmless_device(major(status->st_rdev), minor(status->st_rdev));
  const ProcFields info(try_read_proc(tid, "fdinfo/" + descriptor).value_or(""));
  return (info.number("flags", 8) & O_DIRECT) != 0;
}

bool is_pinning_object(std::string_view name) {
  return name == "anon_inode:[io_uring]" || name.starts_with("anon_inode:[vfio") ||
         name.starts_with("/dmabuf:");
}

}  // namespace

DescriptorHints inspect_descriptors(int tid) {
  DescriptorHints hints;
  std::vector<std::string> descriptors;
  try {
    descriptors = list_directory(proc_path(tid, "fd"));
  } catch (const Error&) {
    // The next freeze says whether it is gone or not ours.
  }
  for (const std::string& descriptor : descriptors) {
    const std::string path = proc_path(tid, "fd/" + descriptor);
    const std::string target = read_link(path).value_or("");
    if (target == "anon_inode:[userfaultfd]") hints.has_userfaultfd = true;
    hints.may_pin_pages = hints.may_pin_pages || is_pinning_object(target) ||
                          (target.starts_with("socket:") && is_pinning_socket(path)) ||
                          (target.starts_with('/') && is_pinning_file(tid, descriptor));
  }
  return hints;
}

bool shows_pinning(int tid, std::span<const Area> areas) {
  const auto may_pin = [](const Area& area) {
    return is_pinning_object(area.name) || area.name == "/[aio] (deleted)" ||
           area.name.starts_with("socket:") || (area.has(Area::kIo) && area.name.starts_with('/'));
  };
  return std::ranges::any_of(areas, may_pin) ||
         ProcFields(try_read_proc(tid, "status").value_or("")).number("VmPin") > 0;
}

std::vector<int> threads_that_may_hold_pins(int pid) {
  std::vector<int> threads = list_threads(pid);
  std::erase_if(threads, [](int tid) {
    const std::optional<KernelEntry> entry = kernel_entry_of(tid);
    return entry && (entry->system_call < 0 ||
                     std::ranges::count(kNative.idle_calls, entry->system_call) > 0);
  });
  return threads;
}

}  // namespace memimg
