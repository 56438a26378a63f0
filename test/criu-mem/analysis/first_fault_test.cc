// Stacks and faults behind signal handlers, on every machine, in whole sources and in slim ones.
#include "test/support/crashes.h"
#include "test/support/debuggers.h"

namespace memimg::test {
namespace {

const Words kCrasherFunctions{"on_signal", "on_signal_with_info", "store_to", "bug", "work",
                              "main"};

Words split_words(const std::string& text) { return matches(text, R"((\S+))"); }

// The report, once it is seen that a slim core says the same.
Json report_with_slim(const std::string& source, const std::string& sysroot = "/") {
  const Scratch scratch;
  memimg({"core", source, "--slim", "-o", scratch / "slim", "--sysroot", sysroot});
  Json whole = memimg_json({"report", source, "--sysroot", sysroot});
  const Json slim = memimg_json({"report", scratch / "slim", "--sysroot", sysroot});
  for (const std::string key : {"cause", "fingerprint"}) CHECK(slim[key] == whole[key]);
  CHECK(slim["first_fault"].is_null() == whole["first_fault"].is_null());
  // qemu-user does not stop the other threads for a core.
  if (whole["cause"] != "stack overflow") CHECK(slim["threads"][0] == whole["threads"][0]);
  return whole;
}

Json report_of_crasher(const std::string& program, const std::string& arguments) {
  const Scratch scratch;
  return report_with_slim(watch_crash(split_words(built(program) + " wait " + arguments), scratch));
}

TEST_CASE("the first fault is named, whatever its handler does", "[analysis]") {
  const std::string program = GENERATE("crasher", "crasher-32");
  if (program.ends_with("-32")) NEEDS("32-bit");
  const Json direct = report_of_crasher(program, "null unhandled");
  CHECK(direct["first_fault"].is_null());
  for (const std::string handler :
       {"aborts", "aborts alternate siginfo", "raises", "raises alternate siginfo",
        "raises-now alternate", "nests alternate", "faults siginfo"}) {
    CAPTURE(program, handler);
    const Json report = report_of_crasher(program, "null " + handler);
    CHECK(report["first_fault"]["signal_name"] == "SIGSEGV");
    CHECK(report["first_fault"]["signal_code"] == direct["signal_code"]);
    CHECK(report["first_fault"]["fault_address"] == "0x28");
    CHECK(report["cause"] == "null dereference");
    CHECK(report["fingerprint"] == direct["fingerprint"]);
  }
  CHECK(report_of_crasher(program, "overflow alternate thread")["cause"] == "stack overflow");
  CHECK(report_of_crasher(program, "jump alternate")["first_fault"]["fault_address"] == "0x1234");

  const Json not_a_fault = report_of_crasher(program, "alarm alternate");
  CHECK(not_a_fault["first_fault"].is_null());
  CHECK(not_a_fault["cause"] == "abort");
  CHECK(functions_among(not_a_fault["threads"][0], kCrasherFunctions) ==
        Words{"on_signal", "bug", "work", "main"});
}

TEST_CASE("a report takes no other signal or thread for the first fault", "[analysis]") {
  const auto report_of = [](const std::string& how) {
    const Scratch scratch;
    return memimg_json({"report", watch_crash({built("misleader"), how}, scratch)});
  };
  for (const std::string how : {"watchdog", "watchdog-blocking-all", "bystander"}) {
    const Json report = report_of(how);
    CAPTURE(how);
    CHECK(report["first_fault"].is_null());
    CHECK(report["cause"] == "abort");
  }
  CHECK(report_of("recursive")["first_fault"]["fault_address"] == "0x28");
  CHECK(report_of("generated")["fingerprint"].is_null());
}

TEST_CASE("crashes on other machines are unwound through their handlers", "[analysis]") {
  const EmulatedMachine machine = GENERATE(from_range(emulated_machines()));
  NEEDS(machine.qemu, machine.compiler());
  // Without -g, ARM and riscv64 have no unwind tables.
  for (const std::string flags : {"-g", "-O2 -fno-optimize-sibling-calls"}) {
    CAPTURE(machine.name, flags);
    const EmulatedCrasher crasher(machine, flags);
    const auto report_of = [&](const std::string& arguments) {
      return report_with_slim(crasher.crash(arguments), crasher.sysroot());
    };
    const Json direct = report_of("null siginfo nests alternate");
    CHECK(direct["machine"] == machine.name);
    CHECK(direct["cause"] == "null dereference");
    // s390x gives only the page.
    CHECK(direct["first_fault"]["fault_address"] == (machine.name == "s390" ? "0x0" : "0x28"));
    CHECK(
        functions_among(direct["threads"][0], kCrasherFunctions) ==
        split_words(
            "on_signal on_signal_with_info on_signal on_signal_with_info store_to bug work main"));
    CHECK(functions_among(report_of("null thread")["threads"][0], kCrasherFunctions) ==
          split_words("on_signal store_to bug work"));
    CHECK(report_of("null unhandled")["fingerprint"] == direct["fingerprint"]);
    CHECK(report_of("overflow siginfo alternate")["cause"] == "stack overflow");
    CHECK(report_of("jump siginfo alternate")["cause"] == "jump to a bad address");
    CHECK(report_of("jump unhandled")["cause"] == "jump to a bad address");
    CHECK(report_of("alarm siginfo")["first_fault"].is_null());
  }
}

TEST_CASE("other machines' stacks are gdb's, even once the program is stripped",
          "[analysis][debuggers]") {
  const EmulatedMachine machine = GENERATE(from_range(emulated_machines()));
  NEEDS(machine.qemu, machine.compiler(), "gdb-multiarch");
  CAPTURE(machine.name);
  const EmulatedCrasher crasher(machine, "-g -O1 -static");
  const std::string core = crasher.crash("abort unhandled");
  const Scratch scratch;
  shell(R"("$1" import - -D "$2/stored" --slim <"$3" && "$1" core "$2/stored" -o "$2/slim")",
        {built("memimg"), scratch.path(), core});
  const auto by_gdb = [&](const std::string& path) {
    return matches(
        gdb({crasher.program(), path},
            {"set print frame-info location-and-address", "echo start\\n", "bt"}, "gdb-multiarch"),
        R"(\n#\d+ +0x0*(\w+))");
  };
  Words expected = by_gdb(core);
  CHECK(by_gdb(scratch / "slim") == expected);
  // It prints the first frame as it loads the core, too.
  REQUIRE(expected.size() >= 7);
  expected.erase(expected.begin());

  for (const bool stripped : {false, true}) {
    if (stripped) output_of({machine.triplet + "-strip", crasher.sysroot() + crasher.program()});
    Words ours =
        matches(memimg({"report", core, "--sysroot", crasher.sysroot()}), R"(#\d+ +0x(\w+))");
    ours.resize(expected.size());
    CHECK(ours == expected);
  }
}

TEST_CASE("a stack that says too little gets a warning and no fingerprint", "[analysis]") {
  const Scratch scratch;
  const std::string crashed =
      watch_crash({built("crasher"), "wait", "abort", "unhandled"}, scratch);
  CHECK(memimg_json({"report", crashed})["fingerprint"].is_string());
  // Without the C library's file, a slim core shows only that it was somewhere in there.
  memimg({"core", crashed, "--slim", "--stack-bytes", "0", "-o", scratch / "slim"});
  const Outcome outcome = try_memimg({"report", scratch / "slim", "--sysroot", scratch.path()});
  CHECK(contains(outcome.out, "libc.so"));
  CHECK_FALSE(contains(outcome.out, "fingerprint"));
  CHECK(contains(outcome.err, "for a fingerprint"));

  NEEDS("public-files");
  const std::string bare = shared_file("elf-cores/lldb/linux-arm.core");
  CHECK(memimg_json({"report", bare})["fingerprint"].is_null());
  CHECK(contains(try_memimg({"report", bare}).err, "for a fingerprint"));
}

}  // namespace
}  // namespace memimg::test
