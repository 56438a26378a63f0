#include "criu-mem/elf/linux_notes.h"

#include <csignal>

#include "criu-mem/model/records.h"
#include "criu-mem/model/unstopped.h"
#include "criu-mem/model/xsave.h"
#include "images/util/input_limits.h"
#include "images/util/text.h"

namespace memimg {
namespace {

constexpr std::string_view kOurOwner = "MEMIMG";
constexpr uint32_t kExtrasNote = 0x4d454d01;
constexpr size_t kSiginfoBytes = 128;
constexpr size_t kNameBytes = 16;
constexpr size_t kArgumentBytes = 80;

// Offsets in struct elf_prstatus, which follow the word size. m68k aligns nothing beyond 2 bytes.
struct StatusLayout {
  explicit StatusLayout(const Abi& abi)
      : pending(abi.elf_machine == EM_68K ? 14 : 16),
        blocked(pending + abi.word_size),
        ids(blocked + abi.word_size),
        times(ids + 4 * sizeof(int32_t)),
        registers(times + 8 * abi.word_size) {}

  static constexpr size_t kCurrentSignal = 12;
  size_t pending, blocked, ids, times, registers;
};

// Offsets in struct elf_prpsinfo. Most 32-bit machines have 16-bit user ids there.
struct InfoLayout {
  InfoLayout(const Abi& abi, size_t user_id_bytes)
      : uid(2 * abi.word_size),
        gid(uid + user_id_bytes),
        ids(gid + user_id_bytes),
        name(ids + 4 * sizeof(int32_t)),
        size(name + kNameBytes + kArgumentBytes) {}

  size_t uid, gid, ids, name, size;
};

void append_ids(const Abi& abi, int first, const Process& process, std::string& note) {
  for (const int32_t id : {first, process.parent_pid, process.group, process.session})
    append(note, id, abi.byte_order);
}

std::string process_status(const Abi& abi, const Process& process, const Thread& thread) {
  constexpr uint64_t kMicroseconds = 1'000'000;
  const StatusLayout layout(abi);
  // As in the kernel's cores, every thread has the signal that killed the process.
  const int signal = process.threads.front().signal();
  std::string status;
  store(status, 0, signal, abi.byte_order);
  store(status, StatusLayout::kCurrentSignal, static_cast<int16_t>(signal), abi.byte_order);
  status.resize(layout.pending);
  abi.append_word(status, thread.pending_signals);
  abi.append_word(status, thread.blocked_signals);
  append_ids(abi, thread.tid, process, status);
  for (const uint64_t time : {thread.user_us, thread.system_us}) {
    abi.append_word(status, time / kMicroseconds);
    abi.append_word(status, time % kMicroseconds);
  }
  status.resize(layout.registers);
  for (const uint64_t value : abi.general_registers(thread)) abi.append_word(status, value);
  append(status, register_set(thread, NT_PRFPREG).empty() ? 0 : 1, abi.byte_order);
  status.resize(round_up(status.size(), abi.word_size));
  return status;
}

std::string process_info(const Abi& abi, const Process& process) {
  const InfoLayout layout(abi, abi.word_size / 2);
  const bool stopped = process.state == ProcessState::kStopped;
  std::string info{stopped ? '\3' : '\0', stopped ? 'T' : 'R', '\0',
                   static_cast<char>(process.nice)};
  info.resize(layout.uid);
  for (const uint32_t id : {process.uid, process.gid}) {
    abi.word_size == 4 ? append(info, static_cast<uint16_t>(id), abi.byte_order)
                       : append(info, id, abi.byte_order);
  }
  append_ids(abi, process.pid, process, info);
  info += process.name.substr(0, kNameBytes - 1);
  info.resize(layout.name + kNameBytes);
  info += process.command_line.substr(0, kArgumentBytes - 1);
  info.resize(layout.size);
  return info;
}

std::string file_list(const Abi& abi, const std::vector<FileNoteEntry>& files, uint64_t page_size) {
  std::string list;
  abi.append_word(list, files.size());
  abi.append_word(list, page_size);
  for (const FileNoteEntry& file : files) {
    abi.append_word(list, file.range.start.value());
    abi.append_word(list, file.range.end.value());
    abi.append_word(list, file.offset / page_size);
  }
  for (const FileNoteEntry& file : files) (list += up_to_nul(file.path)) += '\0';
  return list;
}

// CRIU pads the vector, and debuggers read on past its end.
std::string_view up_to_terminator(const Abi& abi, std::string_view auxv) {
  const size_t entry = 2 * abi.word_size;
  size_t size = 0;
  while (size + entry <= auxv.size() && abi.word(auxv, size) != AT_NULL) size += entry;
  return auxv.substr(0, size + entry);
}

Thread read_status(const Abi& abi, std::string_view status, Process& process) {
  const StatusLayout layout(abi);
  const auto time_at = [&](size_t at) {
    return abi.word(status, at) * 1'000'000 + abi.word(status, at + abi.word_size);
  };
  Thread thread;
  thread.tid = load<int32_t>(status, layout.ids, abi.byte_order);
  thread.pending_signals = abi.word(status, layout.pending);
  thread.blocked_signals = abi.word(status, layout.blocked);
  thread.user_us = time_at(layout.times);
  thread.system_us = time_at(layout.times + 2 * abi.word_size);
  // Of a machine that we do not know, they are all but the last word.
  const size_t size =
      abi.general_count > 0
          ? abi.general_count * abi.word_size
          : status.size() - std::min<size_t>(status.size(), layout.registers + abi.word_size);
  abi.word(status, layout.registers + size - abi.word_size);  // Throws if they are cut short.
  thread.registers.push_back({NT_PRSTATUS, std::string(status.substr(layout.registers, size))});
  if (const int signal = load<int16_t>(status, StatusLayout::kCurrentSignal, abi.byte_order);
      signal != 0 && process.threads.empty()) {
    store(thread.siginfo, 0, signal, abi.byte_order);
    thread.siginfo.resize(kSiginfoBytes);
  }
  return thread;
}

void read_info(const Abi& abi, std::string_view info, Process& process) {
  const bool has_short_ids = info.size() < InfoLayout(abi, sizeof(uint32_t)).size;
  const InfoLayout layout(abi, has_short_ids ? sizeof(uint16_t) : sizeof(uint32_t));
  size_t at = layout.ids;
  for (int* id : {&process.pid, &process.parent_pid, &process.group, &process.session})
    *id = load<int32_t>(info, std::exchange(at, at + sizeof(int32_t)), abi.byte_order);
  const auto user_id = [&](size_t offset) {
    return has_short_ids ? load<uint16_t>(info, offset, abi.byte_order)
                         : load<uint32_t>(info, offset, abi.byte_order);
  };
  process.uid = user_id(layout.uid);
  process.gid = user_id(layout.gid);
  process.nice = load<signed char>(info, 3) + 0;
  if (info[1] == 'T') process.state = ProcessState::kStopped;
  process.name = up_to_nul(info.substr(layout.name, kNameBytes));
  const std::string_view arguments =
      info.substr(std::min(layout.name + kNameBytes, info.size()), kArgumentBytes);
  process.command_line = up_to_nul(arguments);
  process.command_line.resize(process.command_line.find_last_not_of(' ') + 1);
}

std::vector<FileNoteEntry> read_file_list(Abi abi, std::string_view list) {
  // Some 64-bit kernels wrote it in their own words for a 32-bit process. Then half of the count is
  // zero, where a page size should be.
  if (abi.word_size == 4 && list.size() > 2 * sizeof(uint32_t) &&
      (abi.word(list, 0) == 0 || abi.word(list, 4) == 0))
    abi.word_size = 8;
  const uint64_t count = abi.word(list, 0);
  const uint64_t page_size = abi.word(list, abi.word_size);
  if (count > limits::kMappings || (2 + 3 * count) * abi.word_size > list.size()) {
    fail(ErrorCode::kCorrupt, "its list of files claims {} entries", count);
  }
  std::string_view paths = list.substr((2 + 3 * count) * abi.word_size);
  std::vector<FileNoteEntry> files;
  for (uint64_t i = 0; i < count; ++i) {
    const auto field = [&](uint64_t number) {
      return abi.word(list, (2 + 3 * i + number) * abi.word_size);
    };
    files.push_back({{Address(field(0)), Address(field(1))},
                     field(2) * page_size,
                     std::string(take_until(paths, '\0'))});
  }
  return files;
}

}  // namespace

std::string write_linux_notes(const Abi& abi, const Process& process,
                              const std::vector<FileNoteEntry>& files, uint64_t page_size,
                              pb::CoreExtras extras) {
  std::string notes;
  const auto add = [&](const Note& note) { append_note(notes, note, abi.byte_order); };
  const auto add_process_info = [&] { add({"CORE", NT_PRPSINFO, process_info(abi, process)}); };
  const auto add_address_space = [&] {
    add({"CORE", NT_AUXV, up_to_terminator(abi, process.auxv)});
    add({"CORE", NT_FILE, file_list(abi, files, page_size)});
  };
  if (process.threads.empty()) {
    add_process_info();
    add_address_space();
  }
  write_unstopped(process, *extras.mutable_unstopped());
  for (const Thread& thread : process.threads) {
    const bool first = &thread == &process.threads.front();
    add({"CORE", NT_PRSTATUS, process_status(abi, process, thread)});
    if (first) add_process_info();
    std::string siginfo = thread.siginfo;
    siginfo.resize(kSiginfoBytes);
    add({"CORE", NT_SIGINFO, siginfo});
    if (first) add_address_space();
    for (const auto& [type, contents] : thread.registers) {
      if (type == NT_PRSTATUS) continue;
      add({type == NT_PRFPREG ? "CORE" : "LINUX", type,
           type == NT_X86_XSTATE ? xsave::to_standard_layout(contents) : contents});
    }
    extras.add_thread_names(thread.name);
  }
  add({kOurOwner, kExtrasNote, extras.SerializeAsString()});
  return notes;
}

CoreNotes read_linux_notes(const Abi& abi, const std::vector<Note>& notes) {
  constexpr uint32_t kXsaveLayoutNote = 0x205;  // It describes a layout that we change.
  CoreNotes result;
  Process& process = result.process;
  for (const auto& [owner, type, contents] : notes) {
    Thread* const thread = process.threads.empty() ? nullptr : &process.threads.back();
    if (owner == kOurOwner && type == kExtrasNote) {
      if (!result.extras.emplace().ParseFromString(std::string(contents)))
        fail(ErrorCode::kCorrupt, "memimg's own note is not valid");
    } else if (owner != "CORE" && owner != "LINUX") {
      continue;
    } else if (type == NT_PRSTATUS) {
      process.threads.push_back(read_status(abi, contents, process));
    } else if (type == NT_PRPSINFO) {
      read_info(abi, contents, process);
    } else if (type == NT_AUXV) {
      process.auxv = contents;
    } else if (type == NT_FILE) {
      result.files = read_file_list(abi, contents);
    } else if (type == NT_SIGINFO) {
      // gcore gives every thread the SIGSTOP that it sent itself.
      if (thread != nullptr && thread->signal() != 0 &&
          thread->signal() == load<int>(contents, 0, abi.byte_order))
        thread->siginfo = contents;
    } else if (thread != nullptr && type != kXsaveLayoutNote &&
               (owner == "LINUX" || type == NT_PRFPREG)) {
      thread->registers.push_back({type, std::string(contents)});
    }
  }
  if (result.extras) {
    process.unstopped = read_unstopped(result.extras->unstopped());
    for (const pb::UnlinkedMapping& mapping : result.extras->unlinked()) {
      result.files.push_back({{Address(mapping.start()), Address(mapping.end())},
                              mapping.offset(),
                              mapping.path() + std::string(kDeletedSuffix)});
    }
  }
  for (int i = 0; i < std::ssize(process.threads); ++i) {
    const bool named = result.extras && i < result.extras->thread_names_size();
    process.threads[i].name = named ? result.extras->thread_names(i) : process.name;
  }
  return result;
}

}  // namespace memimg
