// Choosing the little memory that a debugger needs.

#include <deque>

#include "criu-mem/analysis/analysis.h"
#include "criu-mem/analysis/instructions.h"
#include "criu-mem/analysis/signal_frames.h"
#include "criu-mem/analysis/stack_finder.h"
#include "criu-mem/model/excerpt.h"
#include "criu-mem/model/loader.h"

namespace memimg {
namespace {

// No C library says how large its structures are. These are glibc's, with room to grow, in words.
constexpr uint64_t kLinkMapWords = 152;
constexpr uint64_t kThreadDescriptorWords = 336;
constexpr uint64_t kRendezvousWords = 6;

// What is kept around the target of a pointer that is not to a string.
constexpr uint64_t kObjectBytes = 256;
constexpr uint64_t kLongestString = 4 * kKiB;
// gdb falls back to the file for a variable that the core lacks, and would show its initial value.
constexpr uint64_t kProgramDataBytes = 32 * kKiB;
constexpr uint64_t kLoaderDataBytes = 16 * kKiB;
constexpr uint64_t kLibraryDataBytes = 8 * kKiB;
constexpr uint64_t kLibraryZeroedBytes = 32 * kKiB;
constexpr uint64_t kThreadLocalBytes = 16 * kKiB;

// The addresses of one process that a slim copy keeps.
class Selection {
 public:
  Selection(const SnapshotData& data, const ProcessRecord& process, const SlimOptions& options)
      : process_(process),
        files_(data.files()),
        memory_(process.memory),
        abi_(Abi::require(process_, "make a slim core")),
        word_(abi_.word_size),
        arguments_(process.landmarks.arguments),
        loader_(process, data.page_size()),
        view_(data, process, loader_),
        thread_pointers_(find_thread_pointers(view_)),
        options_(options) {}

  RangeSet choose() {
    for (const Loader::Image& image : loader_.images()) keep_image(image);
    for (const Address rendezvous : loader_.rendezvous())
      keep(rendezvous, kRendezvousWords * word_);
    keep_thread_library_state();
    for (const Loader::Object& object : loader_.objects()) {
      keep(object.address, kLinkMapWords * word_);
      keep(object.name_address, object.name.size() + 1);
    }
    const std::vector<Range> stacks = keep_stacks();
    for (const auto& [tid, pointer] : thread_pointers_) keep_thread_locals(pointer);
    keep_code_with_no_file(stacks);
    kept_ = RangeSet(std::move(wanted_));
    keep_what_is_pointed_to(stacks);
    // gdb reads memory in aligned lines, and fails a read if part of its line is absent.
    return kept_.rounded_out(64);
  }

 private:
  void keep(Address start, uint64_t size) { wanted_.push_back(Range::of(start, size)); }
  std::string read(Address start, uint64_t size) const {
    return reader_of(memory_, start)(0, size);
  }

  std::vector<Address> pointers_in(Range range) const {
    const std::vector<uint64_t> words =
        view_.words({Address(round_up(range.start.value(), word_)), range.end});
    return std::vector<Address>(words.begin(), words.end());
  }

  void keep_image(const Loader::Image& image) {
    const Elf64_Ehdr& header = image.elf.header;
    if (image.elf.segments.empty()) return;
    if (image.first->kind == MappingKind::kVdso) {
      const uint64_t size = header.e_shoff + uint64_t{header.e_shnum} * header.e_shentsize;
      return keep(image.range.start,
                  header.e_shoff == 0 ? image.range.size() : std::min(size, image.range.size()));
    }
    uint64_t end = header.e_phoff + uint64_t{header.e_phnum} * header.e_phentsize;
    uint64_t data_budget = &image == loader_.program()  ? kProgramDataBytes
                           : &image == loader_.linker() ? kLoaderDataBytes
                                                        : 0;
    for (const Elf64_Phdr& segment : image.elf.segments) {
      const Range range = image.segment(segment);
      if (segment.p_type == PT_NOTE || segment.p_type == PT_INTERP) {
        keep(range.start, std::min(range.size(), kKiB));
        if (segment.p_offset < 4 * kKiB)
          end = std::max(end, segment.p_offset + std::min(segment.p_filesz, kKiB));
      } else if (segment.p_type == PT_DYNAMIC) {
        keep(range.start, std::min(range.size(), 4 * kKiB));
      } else if (segment.p_type == PT_TLS) {
        static_tls_bytes_ += std::min(segment.p_memsz + segment.p_align, kThreadLocalBytes);
        ++tls_modules_;
      } else if (segment.p_type == PT_LOAD && (segment.p_flags & PF_W) && data_budget > 0) {
        // Relocated constants are the least use, so they are the first to go.
        const bool fits = range.size() <= data_budget && &image != loader_.linker();
        const Range data = fits ? range : variables_of(image, range);
        keep(data.start, std::min(data.size(), data_budget));
        data_budget -= std::min(data.size(), data_budget);
      }
    }
    keep(image.range.start, end);
  }

  static Range variables_of(const Loader::Image& image, Range segment) {
    const Elf64_Phdr* constants = image.elf.find(PT_GNU_RELRO);
    if (constants != nullptr)
      segment.start = std::max(segment.start, image.segment(*constants).end);
    return segment;
  }

  // libthread_db starts from a pointer in the C library's data to the loader's, where the lists of
  // threads and of thread-local modules begin. In a static program all of that is the program's.
  void keep_thread_library_state() {
    const Loader::Image* linker = loader_.linker();
    for (const Loader::Image& image : loader_.images()) {
      const std::string& name = image.name;
      const bool is_static = linker == nullptr && &image == loader_.program();
      const bool is_old_threads = name.find("/libpthread-2") != std::string::npos;
      if (!is_static && !is_libc(image) && !is_old_threads && &image != linker) continue;
      for (const Elf64_Phdr& segment : image.elf.segments) {
        if (segment.p_type != PT_LOAD || !(segment.p_flags & PF_W)) continue;
        const Range whole =
            image.segment(segment).intersect(Range::of(image.segment(segment).start, 64 * kKiB));
        if (is_old_threads) wanted_.push_back(whole);
        if (is_libc(image))
          keep_pointers_into(
              variables_of(image, whole).intersect(Range::of(whole.start, segment.p_filesz)),
              linker);
        if (&image == linker) keep_module_lists(whole);
        if (!is_static) continue;
        // The C library is linked last, so its variables end both the data and the zeroed data.
        const Range all = image.segment(segment);
        for (const auto& [end, size] : {std::pair(all.start + segment.p_filesz, kLibraryDataBytes),
                                        std::pair(all.end, kLibraryZeroedBytes)}) {
          wanted_.push_back(Range{end - std::min(size, end - all.start), end});
          keep_module_lists(wanted_.back());
        }
      }
    }
  }

  void keep_pointers_into(Range range, const Loader::Image* image) {
    Address at(round_up(range.start.value(), word_));
    for (const Address pointer : pointers_in(range)) {
      if (image != nullptr && image->range.contains(pointer)) keep(at, word_);
      at += word_;
    }
  }

  // The list of thread-local modules is {length, next, {generation, link map}...}, from slot 1.
  void keep_module_lists(Range data) {
    constexpr uint64_t kMostSlots = 1024;
    for (const Address pointer : pointers_in(data)) {
      const Mapping* mapping = process_.mapping_at(pointer);
      if (mapping == nullptr || !mapping->has(Mapping::kWrite) || pointer.value() % word_ != 0)
        continue;
      const std::vector<Address> words = pointers_in(Range::of(pointer, 6 * word_));
      if (words.size() < 6 || words[0].value() < 2 || words[0].value() > kMostSlots ||
          words[2] != Address() || process_.mapping_at(words[5]) == nullptr) {
        continue;
      }
      keep(pointer, (2 + 2 * std::min(words[0].value(), tls_modules_ + 8)) * word_);
      // A static program has no dynamic section, so only this leads to its link map.
      if (loader_.rendezvous().empty()) loader_.follow_link_map(words[5]);
    }
  }

  void keep_thread_locals(Address pointer) {
    if (process_.mapping_at(pointer) == nullptr) return;
    const uint64_t descriptor = kThreadDescriptorWords * word_;
    const uint64_t blocks = std::min(static_tls_bytes_, kThreadLocalBytes) + 2 * word_;
    const bool blocks_below = abi_.tls_is_below;
    keep(pointer - (blocks_below ? blocks : descriptor), blocks + descriptor);

    // The vector of blocks has an entry of two words for each module, after two that describe it.
    const auto vector = loader_.pointer_at(pointer + abi_.tls_vector_word * word_);
    if (!vector || process_.mapping_at(*vector) == nullptr) return;
    const Range entries = Range::of(*vector - 2 * word_, (tls_modules_ + 3) * 2 * word_);
    wanted_.push_back(entries);
    for (const Address block : pointers_in(entries)) {
      const bool is_static = Range::of(pointer - blocks, 2 * blocks).contains(block);
      if (!is_static && process_.mapping_at(block) != nullptr) keep(block, kObjectBytes);
    }
  }

  // Those of the threads come first.
  std::vector<Range> keep_stacks() {
    StackFinder finder(view_, thread_pointers_, options_.stack_bytes);
    if (options_.heap_bytes > 0) finder.search_from(variables_to_search());
    finder.add_abandoned_stacks();
    wanted_.insert(wanted_.end(), finder.stacks().begin(), finder.stacks().end());
    wanted_.insert(wanted_.end(), finder.trails().begin(), finder.trails().end());
    for (const UnstoppedThread& thread : process_.unstopped) {
      if (thread.sp) wanted_.push_back(finder.stack_from(*thread.sp));
    }
    if (crash_signal(process_) != 0) {
      if (const auto handler = find_returned_handler(view_, process_.threads.front()))
        wanted_.push_back(handler->frame);
    }
    return finder.stacks();
  }

  // Where a parked coroutine may be recorded: the program's variables, the threads', and then those
  // of libraries other than the C library.
  std::vector<Range> variables_to_search() const {
    constexpr uint64_t kProgramBytes = 256 * kKiB;
    std::vector<Range> first;
    std::vector<Range> later;
    for (const Loader::Image& image : loader_.images()) {
      const bool is_program = &image == loader_.program();
      if (is_libc(image) || &image == loader_.linker()) continue;
      for (const Elf64_Phdr& segment : image.elf.segments) {
        if (segment.p_type != PT_LOAD || !(segment.p_flags & PF_W)) continue;
        const Range all = variables_of(image, image.segment(segment));
        (is_program ? first : later)
            .push_back(Range::of(
                all.start, std::min(all.size(), is_program ? kProgramBytes : kLibraryDataBytes)));
      }
    }
    const uint64_t blocks = std::min(static_tls_bytes_, kThreadLocalBytes) + 2 * word_;
    for (const auto& [tid, pointer] : thread_pointers_)
      first.push_back(Range::of(abi_.tls_is_below ? pointer - blocks : pointer, blocks));
    first.insert(first.end(), later.begin(), later.end());
    return first;
  }

  static bool is_libc(const Loader::Image& image) {
    return image.name.find("/libc.so") != std::string::npos ||
           image.name.find("/libc-2") != std::string::npos;
  }

  // An unwinder needs the instructions at each frame, and its module's tables. No file has those of
  // code that was generated, patched or moved, or whose library is gone from the disk.
  void keep_code_with_no_file(const std::vector<Range>& stacks) {
    constexpr uint64_t kAroundReturn = 16;
    std::set<const Loader::Image*> images;
    const auto keep_around = [&](Address pc, uint64_t reach) {
      const Mapping* mapping = process_.mapping_at(pc);
      if (mapping == nullptr || mapping->kind == MappingKind::kVdso) return;
      if (mapping->kind == MappingKind::kFile && process_.own.in(Range::of(pc, 1)).empty()) return;
      keep(pc - reach, 2 * reach);
      images.insert(loader_.image_at(pc));
    };
    for (const Thread& thread : process_.threads) {
      keep_around(abi_.pc(thread), kObjectBytes / 2);
      if (abi_.link_slot)
        keep_around(view_.code_address(abi_.general_registers(thread)[*abi_.link_slot]),
                    kAroundReturn);
    }
    for (const Range& stack : stacks) {
      for (const Address word : pointers_in(stack)) {
        const Address pc = view_.code_address(word.value());
        // Where all memory is executable, every pointer to a variable would pass for one to code.
        if (view_.is_code(pc) &&
            (!view_.is_writable(pc) || follows_call(view_, word.value()) == true ||
             trampoline_at(view_, pc) != nullptr))
          keep_around(pc, kAroundReturn);
      }
    }
    for (const Loader::Image* image : images) {
      if (image != nullptr && (!image->file || files_[*image->file].kind != MappingKind::kFile))
        keep_tables(*image);
    }
  }

  // Dynamic symbols follow the headers, and unwind tables end their segment.
  void keep_tables(const Loader::Image& image) {
    const Elf64_Phdr* tables =
        image.elf.find(abi_.machine == Machine::kArm ? PT_ARM_EXIDX : PT_GNU_EH_FRAME);
    if (tables == nullptr) return;
    const Address start = image.segment(*tables).start;
    for (const Elf64_Phdr& segment : image.elf.segments) {
      const Range range = image.segment(segment);
      if (segment.p_type != PT_LOAD) continue;
      if (segment.p_offset == 0 && range.size() <= options_.stack_bytes) wanted_.push_back(range);
      if (range.contains(start) && range.end - start <= options_.stack_bytes)
        wanted_.push_back({start, range.end});
    }
  }

  // Above it lie only the strings of the arguments and the environment.
  Address above_first_stack() const {
    return Address(abi_.auxv_value(process_.auxv, AT_RANDOM).value_or(0));
  }

  // Empty if nothing there is worth keeping.
  Range object_at(Address pointer) const {
    const auto runs = memory_.in(Range::of(pointer, 1));
    const Mapping* mapping = process_.mapping_at(pointer);
    if (runs.empty() || runs[0].kind == ExtentKind::kMissing ||
        runs[0].kind == ExtentKind::kInFile || !mapping->has(Mapping::kRead) ||
        (mapping->kind == MappingKind::kFile && !mapping->has(Mapping::kModified) &&
         !mapping->has(Mapping::kWrite))) {
      return {};
    }
    // The stack points at every variable of the environment, where secrets often are.
    if (pointer > above_first_stack() && mapping->range.contains(above_first_stack()) &&
        !arguments_.contains(pointer))
      return {};
    uint64_t size = kObjectBytes;
    const auto is_text = [](std::string_view text) {
      return std::ranges::all_of(
          text, [](unsigned char byte) { return byte >= ' ' || byte == '\n' || byte == '\t'; });
    };
    if (is_text(read(pointer, kObjectBytes)))
      size = up_to_nul(read(pointer, kLongestString)).size() + 1;
    return Range::of(pointer, size).intersect(mapping->range);
  }

  // Registers first, then stack slots from the innermost frames outwards, then what those lead to.
  void keep_what_is_pointed_to(const std::vector<Range>& stacks) {
    std::deque<Address> queue;
    std::vector<std::vector<Address>> slots;
    for (const Thread& thread : process_.threads) {
      for (const uint64_t value : abi_.general_registers(thread)) queue.emplace_back(value);
    }
    slots.reserve(stacks.size());
    for (const Range& stack : stacks)
      slots.push_back(options_.heap_bytes == 0 ? std::vector<Address>() : pointers_in(stack));
    // A thread that crashed matters most.
    if (crash_signal(process_) != 0) {
      queue.insert(queue.begin() + static_cast<ptrdiff_t>(abi_.general_count), slots[0].begin(),
                   slots[0].end());
      slots[0].clear();
    }
    for (size_t depth = 0;
         std::erase_if(slots, [&](const auto& stack) { return depth >= stack.size(); }),
                !slots.empty();
         ++depth) {
      for (const auto& stack : slots) queue.push_back(stack[depth]);
    }

    uint64_t budget = options_.heap_bytes;
    for (size_t direct = queue.size(), seen = 0; !queue.empty() && budget >= kObjectBytes;
         queue.pop_front(), ++seen) {
      const Address pointer = queue.front();
      if (process_.mapping_at(pointer) == nullptr || kept_.contains(pointer)) continue;
      const Range object = object_at(pointer);
      const uint64_t cost = (RangeSet(object).rounded_out(64) - kept_).bytes();
      if (object.empty() || cost > budget) continue;
      budget -= cost;
      kept_ = kept_ | RangeSet(object).rounded_out(64);
      // One step further finds the text of a string object; the C library's own webs are no use.
      if (seen < direct && process_.mapping_at(pointer)->kind != MappingKind::kFile) {
        for (const Address next : pointers_in(object.intersect(Range::of(pointer, 8 * word_))))
          queue.push_back(next);
      }
    }
  }

  const ProcessRecord& process_;
  const std::vector<FileRecord>& files_;
  const RunMap& memory_;
  const Abi& abi_;
  uint64_t word_;
  Range arguments_;
  Loader loader_;
  const ProcessView view_;
  const ThreadPointers thread_pointers_;
  const SlimOptions& options_;
  uint64_t static_tls_bytes_ = 0;
  uint64_t tls_modules_ = 0;
  std::vector<Range> wanted_;
  RangeSet kept_;
};

}  // namespace

std::shared_ptr<const SnapshotData> slim(const SnapshotData& data, const SlimOptions& options) {
  return excerpt(data, [&](const ProcessRecord& process) {
    // Of other systems, only FreeBSD on x86-64 has its registers read.
    if (process.system != OperatingSystem::kFreeBsd || process.machine != Machine::kX86_64)
      require_linux(process, "be made slim");
    return process.state == ProcessState::kZombie ? RangeSet()
                                                  : Selection(data, process, options).choose();
  });
}

}  // namespace memimg
