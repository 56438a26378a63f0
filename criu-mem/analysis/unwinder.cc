#include "criu-mem/analysis/unwinder.h"

#include <cxxabi.h>
#include <dwarf.h>
#include <elfutils/libdwfl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <map>

#include "criu-mem/analysis/debug_file.h"
#include "criu-mem/model/file_copy.h"
#include "criu-mem/model/file_evidence.h"
#include "criu-mem/model/loader.h"

namespace memimg {
namespace {

constexpr size_t kMostFrames = 256;

template <typename T>
using Malloced = std::unique_ptr<T, decltype(&std::free)>;

std::string demangled(const char* symbol) {
  if (symbol == nullptr) return {};
  const std::string_view versioned = symbol;
  const std::string name(versioned.substr(0, versioned.find('@')));
  const Malloced<char> readable(name.starts_with("_Z")
                                    ? abi::__cxa_demangle(name.c_str(), nullptr, nullptr, nullptr)
                                    : nullptr,
                                std::free);
  return readable ? readable.get() : name;
}

// A file that is not in the snapshot or was not checked is never looked for.
int find_no_file(Dwfl_Module* /*module*/, void** /*data*/, const char* /*name*/,
                 Dwarf_Addr /*base*/, char** /*file_name*/, Elf** /*elf*/) {
  return -1;
}

// One session of libdw over one process.
class Unwinder {
 public:
  Unwinder(const SnapshotData& data, const ProcessRecord& process, Report& report)
      : data_(data),
        process_(process),
        memory_(process.memory),
        abi_(Abi::require(process_, "unwind the stacks")),
        loader_(process, data.page_size()),
        report_(report),
        session_(dwfl_begin(&kCallbacks), dwfl_end) {
    if (!session_) throw std::bad_alloc();
  }

  void run() {
    dwfl_report_begin(session_.get());
    for (const Loader::Image& image : loader_.images()) add_module(image);
    dwfl_report_end(session_.get(), nullptr, nullptr);
    static constexpr Dwfl_Thread_Callbacks kThreadCallbacks{next_thread,   get_thread, read_word,
                                                            set_registers, nullptr,    nullptr};
    const bool attached =
        dwfl_attach_state(session_.get(), nullptr, process_.pid, &kThreadCallbacks, this);
    for (const Thread& thread : process_.threads) {
      thread_ = &thread;
      stack_ = {thread.tid, thread.name, {}, false};
      // After a call to nowhere, only the return address says where the thread was.
      from_caller_ = thread.signal() != 0 && !is_code(abi_.pc(thread));
      if (from_caller_) add_frames(abi_.pc(thread), abi_.pc(thread));
      if (attached) dwfl_getthread_frames(session_.get(), thread.tid, on_frame, this);
      if (failure_) std::rethrow_exception(failure_);
      if (stack_.frames.empty()) add_frames(abi_.pc(thread), abi_.pc(thread));
      report_.stacks.push_back(std::move(stack_));
    }
    for (const UnstoppedThread& thread : process_.unstopped) {
      unstopped_ = &thread;
      stack_ = {thread.tid, thread.name, {}, false, /*stopped=*/false};
      if (attached && thread.pc && thread.sp)
        dwfl_getthread_frames(session_.get(), thread.tid, on_frame, this);
      if (failure_) std::rethrow_exception(failure_);
      report_.stacks.push_back(std::move(stack_));
    }
  }

 private:
  static constexpr Dwfl_Callbacks kCallbacks{find_no_file, find_debug_file, nullptr, nullptr};

  bool is_code(Address address) const {
    const Mapping* mapping = process_.mapping_at(address);
    return mapping != nullptr && mapping->has(Mapping::kExecute);
  }

  File open_module(const Loader::Image& image) const {
    const FileRecord* file = image.first->file ? &data_.file_of(*image.first) : nullptr;
    if (file != nullptr && file->on_disk) return File::try_open(file->on_disk->path());
    if (file != nullptr && !can_copy(*file)) return {};
    File copy(memfd_create("memimg", MFD_CLOEXEC), "a copy of " + image.first->name);
    if (file != nullptr) {
      copy_file(*file, copy);
    } else {
      copy.write(
          bytes_of(reader_of(memory_, image.range.start)(0, std::min(image.range.size(), kMiB))));
    }
    return copy;
  }

  void add_module(const Loader::Image& image) {
    const std::string& name = image.first->name;
    report_.modules.push_back(
        {image.range, name, image.elf.build_id(reader_of(memory_, image.range.start))});
    const File file = open_module(image);
    const int descriptor = file.is_open() ? fcntl(file.descriptor(), F_DUPFD_CLOEXEC, 0) : -1;
    if (descriptor < 0) return;
    // It takes the descriptor only if it succeeds.
    if (dwfl_report_elf(session_.get(), name.c_str(), file.path().c_str(), descriptor,
                        image.elf.bias(image.range.start), true) == nullptr) {
      close(descriptor);
    }
  }

  // libdw is C, so nothing may be thrown through it.
  template <typename Work>
  bool guarded(const Work& work) {
    try {
      return work();
    } catch (...) {
      failure_ = std::current_exception();
      return false;
    }
  }

  static pid_t next_thread(Dwfl* /*session*/, void* /*self*/, void** /*thread*/) { return 0; }

  static bool get_thread(Dwfl* /*session*/, pid_t /*tid*/, void* self, void** thread) {
    *thread = self;
    return true;
  }

  static bool read_word(Dwfl* /*session*/, Dwarf_Addr address, Dwarf_Word* word, void* opaque) {
    auto& self = *static_cast<Unwinder*>(opaque);
    return self.guarded([&] {
      const auto value = self.loader_.pointer_at(Address(address));
      if (value) *word = value->value();
      // A slim core does not even list the memory that it left out.
      self.stack_.truncated |= !value && (self.data_.is_selection() ||
                                          self.process_.mapping_at(Address(address)) != nullptr);
      return value.has_value();
    });
  }

  static bool set_registers(Dwfl_Thread* thread, void* opaque) {
    auto& self = *static_cast<Unwinder*>(opaque);
    return self.guarded([&] {
      if (self.unstopped_ != nullptr) return self.set_pc_and_sp(thread);
      const Abi& abi = self.abi_;
      std::vector<uint64_t> slots = abi.general_registers(*self.thread_);
      if (self.from_caller_) self.return_to_caller(slots);
      std::vector<Dwarf_Word> registers;
      for (const uint8_t slot : abi.dwarf_slots) registers.push_back(slots[slot]);
      dwfl_thread_state_register_pc(thread, slots[abi.pc_slot]);
      return dwfl_thread_state_registers(thread, 0, registers.size(), registers.data());
    });
  }

  // libdw stops at a frame that needs a register which it was not given.
  bool set_pc_and_sp(Dwfl_Thread* thread) const {
    const Dwarf_Word sp = unstopped_->sp->value();
    const auto number =
        std::ranges::find(abi_.dwarf_slots, abi_.sp_slot) - abi_.dwarf_slots.begin();
    dwfl_thread_state_register_pc(thread, unstopped_->pc->value());
    return dwfl_thread_state_registers(thread, static_cast<int>(number), 1, &sp);
  }

  // Leaves the pc inside the call, where the caller's unwind rules hold.
  void return_to_caller(std::vector<uint64_t>& slots) const {
    if (abi_.link_slot) {
      slots[abi_.pc_slot] = slots[*abi_.link_slot] - 1;
    } else {
      slots[abi_.pc_slot] =
          loader_.pointer_at(Address(slots[abi_.sp_slot])).value_or(Address()).value() - 1;
      slots[abi_.sp_slot] += abi_.word_size;
    }
  }

  static int on_frame(Dwfl_Frame* frame, void* opaque) {
    auto& self = *static_cast<Unwinder*>(opaque);
    Dwarf_Addr pc = 0;
    bool is_exact = false;
    const bool go_on = dwfl_frame_pc(frame, &pc, &is_exact) && self.guarded([&] {
      if (std::exchange(self.from_caller_, false))
        std::tie(pc, is_exact) = std::pair(pc + 1, false);
      // Past the last frame that it knows, libdw guesses, and a guess could be any word of memory.
      if (!self.stack_.frames.empty() && self.process_.mapping_at(Address(pc)) == nullptr)
        return false;
      // A return address is after its call, which may be the end of a function.
      self.add_frames(Address(pc), Address(is_exact ? pc : pc - 1));
      self.stack_.truncated |= self.stack_.frames.size() >= kMostFrames;
      return self.stack_.frames.size() < kMostFrames;
    });
    return go_on ? DWARF_CB_OK : DWARF_CB_ABORT;
  }

  void add_frames(Address pc, Address lookup) {
    const auto [known, is_new] = symbolised_.try_emplace(lookup);
    if (is_new) known->second = symbolise(lookup);
    for (Frame frame : known->second) {
      frame.pc = pc;
      if (const Loader::Image* image = loader_.image_at(lookup)) {
        frame.module = image - loader_.images().data();
        frame.offset = pc - image->range.start;
      }
      stack_.frames.push_back(std::move(frame));
    }
  }

  // The function at `address`, after those that are inlined into it there.
  std::vector<Frame> symbolise(Address address) const {
    Dwfl_Module* module = loader_.image_at(address) == nullptr
                              ? nullptr
                              : dwfl_addrmodule(session_.get(), address.value());
    std::vector<Frame> frames(1);
    if (module == nullptr) return frames;
    const std::string symbol = demangled(dwfl_module_addrname(module, address.value()));
    if (Dwfl_Line* line = dwfl_module_getsrc(module, address.value())) {
      const char* file = dwfl_lineinfo(line, nullptr, &frames[0].line, nullptr, nullptr, nullptr);
      frames[0].file = file == nullptr ? "" : file;
      add_inlined(module, address, frames);
    }
    frames.back().function = symbol;
    return frames;
  }

  static void add_inlined(Dwfl_Module* module, Address address, std::vector<Frame>& frames) {
    Dwarf_Addr bias = 0;
    Dwarf_Die* unit = dwfl_module_addrdie(module, address.value(), &bias);
    Dwarf_Die* found = nullptr;
    if (unit == nullptr || dwarf_getscopes(unit, address.value() - bias, &found) <= 0) return;
    const Malloced<Dwarf_Die> lexical(found, std::free);
    // Those scopes lead to where an inlined function was defined; these lead to where it was
    // called.
    const int count = dwarf_getscopes_die(lexical.get(), &found);
    if (count <= 0) return;
    const Malloced<Dwarf_Die> scopes(found, std::free);
    Dwarf_Files* files = nullptr;
    dwarf_getsrcfiles(unit, &files, nullptr);
    for (Dwarf_Die& scope : std::span(scopes.get(), count)) {
      if (dwarf_tag(&scope) != DW_TAG_inlined_subroutine) continue;
      const char* name = dwarf_diename(&scope);
      frames.back().function = name == nullptr ? "" : name;
      frames.back().inlined = true;
      Dwarf_Attribute attribute;
      Dwarf_Word file_index = 0;
      Dwarf_Word line = 0;
      dwarf_formudata(dwarf_attr(&scope, DW_AT_call_file, &attribute), &file_index);
      dwarf_formudata(dwarf_attr(&scope, DW_AT_call_line, &attribute), &line);
      const char* file = dwarf_filesrc(files, file_index, nullptr, nullptr);
      frames.emplace_back().file = file == nullptr ? "" : file;
      frames.back().line = static_cast<int>(line);
    }
  }

  const SnapshotData& data_;
  const Process& process_;
  const RunMap& memory_;
  const Abi& abi_;
  Loader loader_;
  Report& report_;
  std::unique_ptr<Dwfl, decltype(&dwfl_end)> session_;
  std::map<Address, std::vector<Frame>> symbolised_;

  const Thread* thread_ = nullptr;
  const UnstoppedThread* unstopped_ = nullptr;  // In its place, once those are reached.
  Stack stack_;
  bool from_caller_ = false;
  std::exception_ptr failure_;
};

}  // namespace

void unwind(const SnapshotData& data, const ProcessRecord& process, Report& report) {
  Unwinder(data, process, report).run();
}

}  // namespace memimg
