#include "criu-mem/capture/kernel/bpf.h"

#include <bpf/bpf.h>
#include <bpf/btf.h>
#include <sys/mman.h>
#include <unistd.h>

#include "criu-mem/capture/kernel/kernel_features.h"

namespace memimg {
namespace {

std::optional<int16_t> member_offset(const btf* types, uint32_t type_id, std::string_view name) {
  const btf_type* type = btf__type_by_id(types, type_id);
  if (type == nullptr || !btf_is_composite(type)) return std::nullopt;
  for (uint32_t i = 0; i < btf_vlen(type); ++i) {
    const btf_member& member = btf_members(type)[i];
    const std::string_view member_name = btf__name_by_offset(types, member.name_off);
    const auto offset = static_cast<int16_t>(btf_member_bit_offset(type, i) / 8);
    if (member_name == name) return offset;
    if (!member_name.empty()) continue;
    if (const auto inner = member_offset(types, member.type, name)) return offset + *inner;
  }
  return std::nullopt;
}

btf* load_kernel_types() {
  const File file = File::try_open("/sys/kernel/btf/vmlinux");
  if (!file.is_open()) return nullptr;
  // Reading takes a system call for each page. Since Linux 6.16 the file can be mapped.
  const size_t size = file.size();
  void* bytes = mmap(nullptr, size, PROT_READ, MAP_PRIVATE, file.descriptor(), 0);
  if (bytes == MAP_FAILED) return btf__parse_raw(file.path().c_str());
  btf* types = btf__new(bytes, size);
  munmap(bytes, size);
  return types;
}

File load_bpf(bpf_prog_type type, const char* name, std::span<const bpf_insn> code,
              bpf_prog_load_opts options) {
  options.sz = sizeof options;
  return {bpf_prog_load(type, name, "Dual MIT/GPL", code.data(), code.size(), &options),
          "a BPF program"};
}

}  // namespace

KernelTypes::KernelTypes(btf* types) : types_(types, btf__free) {}

std::optional<KernelTypes> KernelTypes::load() {
  // The user is checked first because libbpf would print about it.
  btf* types = geteuid() != 0 || is_disabled("bpf") ? nullptr : load_kernel_types();
  return types == nullptr ? std::nullopt : std::optional(KernelTypes(types));
}

std::optional<int> KernelTypes::function_id(const char* name) const {
  const int id = btf__find_by_name_kind(types_.get(), name, BTF_KIND_FUNC);
  return id < 0 ? std::nullopt : std::optional(id);
}

std::optional<uint32_t> KernelTypes::size_of(const char* structure) const {
  const int id = btf__find_by_name_kind(types_.get(), structure, BTF_KIND_STRUCT);
  return id < 0 ? std::nullopt : std::optional(btf__type_by_id(types_.get(), id)->size);
}

std::optional<int16_t> KernelTypes::offset_of(const char* structure,
                                              std::string_view member) const {
  const int id = btf__find_by_name_kind(types_.get(), structure, BTF_KIND_STRUCT);
  return id < 0 ? std::nullopt : member_offset(types_.get(), id, member);
}

File load_bpf_iterator(const char* name, int hook_id, std::span<const bpf_insn> code) {
  bpf_prog_load_opts options{};
  options.expected_attach_type = BPF_TRACE_ITER;
  options.attach_btf_id = hook_id;
  return load_bpf(BPF_PROG_TYPE_TRACING, name, code, options);
}

File load_bpf_routine(const char* name, std::span<const bpf_insn> code) {
  bpf_prog_load_opts options{};
  options.prog_flags = BPF_F_SLEEPABLE;
  return load_bpf(BPF_PROG_TYPE_SYSCALL, name, code, options);
}

bool run_bpf_routine(const File& routine, MutableBytes context) {
  bpf_test_run_opts options{};
  options.sz = sizeof options;
  options.ctx_in = context.data();
  options.ctx_size_in = context.size();
  return bpf_prog_test_run_opts(routine.descriptor(), &options) == 0;
}

}  // namespace memimg
