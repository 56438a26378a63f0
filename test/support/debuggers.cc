#include "test/support/debuggers.h"

#include <sstream>

namespace memimg::test {

CoreFile::CoreFile(const std::string& path) : file_(File::open(path)) {
  elf_version(EV_CURRENT);
  const std::unique_ptr<Elf, decltype(&elf_end)> elf(
      elf_begin(file_.descriptor(), ELF_C_READ, nullptr), elf_end);
  size_t count = 0;
  REQUIRE(elf_getphdrnum(elf.get(), &count) == 0);
  for (size_t i = 0; i < count; ++i) {
    GElf_Phdr header{};
    gelf_getphdr(elf.get(), static_cast<int>(i), &header);
    if (header.p_type == PT_LOAD) loads_.push_back(header);
    if (header.p_type != PT_NOTE) continue;
    Elf_Data* data = elf_getdata_rawchunk(elf.get(), static_cast<int64_t>(header.p_offset),
                                          header.p_filesz, ELF_T_NHDR);
    GElf_Nhdr note;
    size_t name = 0;
    size_t contents = 0;
    for (size_t at = 0; (at = gelf_getnote(data, at, &note, &name, &contents)) != 0;) {
      notes_[note.n_type].emplace_back(static_cast<const char*>(data->d_buf) + contents,
                                       note.n_descsz);
    }
  }
}

const GElf_Phdr* CoreFile::load_at(Address address) const {
  const auto found = std::ranges::find_if(
      loads_, [&](const GElf_Phdr& load) { return address.value() - load.p_vaddr < load.p_memsz; });
  return found == loads_.end() ? nullptr : &*found;
}

std::string CoreFile::read(Range range) const {
  std::string bytes;
  while (bytes.size() < range.size()) {
    const Address at = range.start + bytes.size();
    const GElf_Phdr* load = load_at(at);
    CAPTURE(at);
    REQUIRE((load != nullptr && at.value() - load->p_vaddr < load->p_filesz));
    const uint64_t skipped = at.value() - load->p_vaddr;
    bytes += file_.read_string_at(load->p_offset + skipped,
                                  std::min(load->p_filesz - skipped, range.end - at));
  }
  return bytes;
}

std::string gdb(const Words& target, const Words& commands, const std::string& program) {
  Words command{"sh",     "-c",    "exec timeout -s KILL 300 \"$@\" 2>&1",
                "sh",     program, "-nx",
                "-batch", "-iex",  "set width 0"};
  for (const std::string& each : commands) command.insert(command.end(), {"-ex", each});
  command.insert(command.end(), target.begin(), target.end());
  return run(command).out;
}

std::string memimg_gdb(const std::string& source, const Words& commands) {
  Words command{built("memimg"), "gdb", source, "--", "-nx", "-batch"};
  for (const std::string& each : commands) command.insert(command.end(), {"-ex", each});
  const Outcome outcome = run(command);
  return outcome.out + outcome.err;
}

std::map<int, Words> gdb_backtraces(const Words& target, const std::string& program) {
  std::istringstream output(
      gdb(target,
          {"set print frame-arguments none", "set print frame-info location-and-address",
           "thread apply all bt"},
          program));
  std::map<int, Words> traces;
  Words* trace = nullptr;
  for (std::string line; std::getline(output, line);) {
    if (line.starts_with("Thread "))
      trace = &traces[std::stoi(matches(line, R"((?:LWP|process) (\d+))").at(0))];
    if (line.starts_with('#') && trace != nullptr)
      trace->push_back(line.substr(4, line.find(" (") - 4));
  }
  return traces;
}

Words complaints(const std::string& output) {
  Words lines = matches(output, R"(((?:[Ww]arning|[Ee]rror|BFD)\b.*))");
  std::erase_if(lines, [](const std::string& line) {
    return contains(line, "Source file") || contains(line, ".c: No such file") ||
           contains(line, ".S: No such file");
  });
  return lines;
}

}  // namespace memimg::test
