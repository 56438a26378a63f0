#include "test/support/needs.h"

#include <linux/io_uring.h>
#include <linux/userfaultfd.h>
#include <sched.h>
#include <spawn.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <map>

#include "test/support/harness.h"

namespace memimg::test {
namespace {

bool gives_descriptor(long result) { return File(static_cast<int>(result), "").is_open(); }

// In a child, whose namespaces do not matter afterwards.
bool can_unshare(int namespaces) {
  const pid_t child = fork();
  if (child == 0) _exit(unshare(namespaces));
  int status = 1;
  waitpid(child, &status, 0);
  return status == 0;
}

bool can_start(const std::string& path) {
  pid_t pid = 0;
  const std::array<char*, 2> argv{const_cast<char*>(path.c_str())};
  if (posix_spawn(&pid, argv[0], nullptr, nullptr, argv.data(), environ) != 0) return false;
  kill(pid, SIGKILL);
  return waitpid(pid, nullptr, 0) == pid;
}

template <typename Try>
bool on_a_written_page(const Try& attempt) {
  void* page = mmap(nullptr, kPage, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  *static_cast<volatile char*>(page) = 1;
  const bool worked = attempt(page);
  munmap(page, kPage);
  return worked;
}

bool is_soft_dirty(void* page) {
  uint64_t entry = 0;
  File::open("/proc/self/pagemap")
      .read_at(reinterpret_cast<uintptr_t>(page) / kPage * sizeof entry, object_bytes(entry));
  return (entry >> 55 & 1) != 0;
}

bool takes_guard_regions(void* page) {
  constexpr int kInstallGuard = 102;
  return madvise(page, kPage, kInstallGuard) == 0;
}

// A kernel that knows the request refuses its null argument; another refuses the request.
bool knows_pagemap_scan() {
  using Request = std::array<uint64_t, 12>;
  return ioctl(File::open("/proc/self/pagemap").descriptor(), _IOWR('f', 16, Request), nullptr) !=
             0 &&
         errno != ENOTTY;
}

bool offers_async_write_protection() {
  const File file(static_cast<int>(syscall(SYS_userfaultfd, UFFD_USER_MODE_ONLY)), "");
  uffdio_api api{UFFD_API, 0, 0};
  return ioctl(file.descriptor(), UFFDIO_API, &api) == 0 && (api.features >> 15 & 1) != 0;
}

bool has_filesystem(const std::string& name) {
  return can_unshare(CLONE_NEWNS) && contains(read_file("/proc/filesystems"), "\t" + name + "\n");
}

bool can_run_containers() {
  return is_root() && can_unshare(CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWNET) &&
         access("/sys/fs/cgroup", W_OK) == 0;
}

bool has_io_uring() {
  io_uring_params parameters{};
  return gives_descriptor(syscall(SYS_io_uring_setup, 1, &parameters));
}

const std::map<std::string, bool (*)()> kProbes{
    {"root", is_root},
    {"guest", [] { return secure_getenv("MEMIMG_GUEST") != nullptr; }},
    {"restoring",
     [] { return is_root() && (secure_getenv("CRIU") || secure_getenv("MEMIMG_GUEST")); }},
    {"public-files", [] { return status_of(shared_file("elf-cores")).has_value(); }},
    {"32-bit", [] { return can_start(built("debuggee-32")); }},
    {"namespaces", [] { return can_unshare(CLONE_NEWNS | CLONE_NEWPID | CLONE_NEWIPC); }},
    {"user-namespaces", [] { return can_unshare(CLONE_NEWUSER); }},
    {"fuse", [] { return has_filesystem("fuse") && access("/dev/fuse", W_OK) == 0; }},
    {"overlay", [] { return has_filesystem("overlay"); }},
    {"soft-dirty", [] { return on_a_written_page(is_soft_dirty); }},
    {"guard-regions", [] { return on_a_written_page(takes_guard_regions); }},
    {"pagemap-scan", knows_pagemap_scan},
    {"write-protection", offers_async_write_protection},
    {"seccomp-filters", [] { return prctl(PR_GET_SECCOMP) == 0 && can_unshare(CLONE_NEWNS); }},
    {"containers", can_run_containers},
    {"userfaultfd", [] { return gives_descriptor(syscall(SYS_userfaultfd, 0)); }},
    {"cachestat", [] { return syscall(451, -1, nullptr, nullptr, 0) != 0 && errno == EBADF; }},
    {"btf", [] { return status_of("/sys/kernel/btf/vmlinux").has_value(); }},
    {"sve", [] { return prctl(PR_SVE_GET_VL) >= 0; }},
    {"io_uring", has_io_uring},
    {"xdp", [] { return gives_descriptor(socket(AF_XDP, SOCK_RAW, 0)); }},
};

}  // namespace

bool machine_has(const std::string& need) {
  const auto probe = kProbes.find(need);
  return probe != kProbes.end() ? probe->second()
                                : run({"sh", "-c", "command -v \"$0\"", need}).status == 0;
}

void skip_for(const std::string& need) {
  WARN("SKIPPED: needs " << need);
  const char* expected = secure_getenv("MEMIMG_TEST_MAY_LACK");
  if (expected != nullptr && !contains(fmt::format(" {} ", expected), fmt::format(" {} ", need)))
    FAIL_CHECK("this stage did not expect to lack " << need);
}

bool can_test(std::initializer_list<std::string> needs) {
  const auto* lacking = std::ranges::find_if_not(needs, machine_has);
  if (lacking != needs.end()) skip_for(*lacking);
  return lacking == needs.end();
}

}  // namespace memimg::test
