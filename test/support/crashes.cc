#include "test/support/crashes.h"

#include <sys/resource.h>

namespace memimg::test {

bool kernel_writes_cores_here() {
  rlimit limit{};
  getrlimit(RLIMIT_CORE, &limit);
  return limit.rlim_max == RLIM_INFINITY && read_file("/proc/sys/kernel/core_pattern") == "core\n";
}

const std::vector<EmulatedMachine>& emulated_machines() {
  static const std::vector<EmulatedMachine> machines{
      {"arm", "qemu-arm", "arm-linux-gnueabihf"},
      {"aarch64", "qemu-aarch64", "aarch64-linux-gnu"},
      {"riscv64", "qemu-riscv64", "riscv64-linux-gnu"},
      {"ppc64", "qemu-ppc64le", "powerpc64le-linux-gnu"},
      {"s390", "qemu-s390x", "s390x-linux-gnu"}};
  return machines;
}

EmulatedCrasher::EmulatedCrasher(EmulatedMachine machine, const std::string& flags)
    : machine_(std::move(machine)) {
  shell(R"(cd "$1"; "$2" $3 -D_GNU_SOURCE -o "$1/crasher" "$4/crasher.c" ${5:+"$4/$5"}
           mkdir -p "root$1" root/lib; cp crasher "root$1"; ln -s lib root/lib64
           libc=$("$2" -print-file-name=libc.so.6); cp -L "$libc" "${libc%/*}"/ld*.so.* root/lib)",
        {scratch_.path(), machine_.compiler(), flags,
         std::string(MEMIMG_SOURCE_DIR) + "/test/targets",
         machine_.name == "riscv64" ? "riscv_core.c" : ""});
}

std::string EmulatedCrasher::crash(const std::string& arguments) const {
  // A limit on the size of cores also keeps QEMU's own small.
  shell(R"(cd "$1"; ulimit -c 4000; timeout -s KILL 60 "$2" -s 256K -L root ./crasher $3 || true
           mv qemu_crasher*.core crashed)",
        {scratch_.path(), machine_.qemu, arguments});
  return scratch_ / "crashed";
}

std::string watch_crash(const Words& command, const Scratch& scratch, const std::string& line) {
  const Child target(command);
  target.receive_line();
  Child tool({built("memimg"), "watch", target.id(), "-D", scratch / "store", "--every", "1h",
              "--on-crash", "--no-sync"});
  tool.receive_line();
  target.send(line);
  REQUIRE(tool.wait().status == 0);
  return scratch / "store/latest";
}

Words functions_of(const Json& thread) {
  Words names;
  for (const Json& frame : thread["frames"])
    names.push_back(frame["function"].is_null() ? "??" : frame["function"]);
  return names;
}

Words functions_among(const Json& thread, const Words& wanted) {
  Words names = functions_of(thread);
  // A compiler's own copy of a function has a suffix.
  for (std::string& name : names) name = name.substr(0, name.find('.'));
  std::erase_if(names,
                [&](const std::string& name) { return std::ranges::count(wanted, name) == 0; });
  return names;
}

}  // namespace memimg::test
