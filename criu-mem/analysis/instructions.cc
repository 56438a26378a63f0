// The encodings are those of each processor's manual. Each test is of a mask and a value.
#include "criu-mem/analysis/instructions.h"

namespace memimg {
namespace {

constexpr uint32_t bits(uint32_t code, int low, int count) {
  return code >> low & ((1U << count) - 1);
}

constexpr int64_t with_sign(uint32_t value, int count) {
  return static_cast<int64_t>(value) - (static_cast<int64_t>(bits(value, count - 1, 1)) << count);
}

// Of the operand that begins `code`: its ModRM byte, any index and any displacement.
size_t x86_operand_size(std::string_view code) {
  const auto operand = static_cast<uint8_t>(code[0]);
  const uint32_t mode = bits(operand, 6, 2);
  const bool has_index = mode != 3 && bits(operand, 0, 3) == 4;
  const uint32_t base =
      bits(has_index && code.size() > 1 ? static_cast<uint8_t>(code[1]) : operand, 0, 3);
  const size_t displacement = mode == 1 ? 1 : mode == 2 || (mode == 0 && base == 5) ? 4 : 0;
  return (has_index ? 2 : 1) + displacement;
}

// `before` is the bytes that end at the return address.
bool ends_with_x86_call(std::string_view before) {
  if (before[before.size() - 5] == '\xe8') return true;
  for (size_t size = 2; size < before.size(); ++size) {
    const std::string_view call = before.substr(before.size() - size);
    if (call[0] == '\xff' && bits(static_cast<uint8_t>(call[1]), 3, 3) == 2 &&
        size == 1 + x86_operand_size(call.substr(1)))
      return true;
  }
  return false;
}

// The registers of `list`, from the lowest, on top of the stack.
Instruction arm_push(uint64_t size, uint32_t list) {
  Instruction push{size};
  for (size_t slot = 0; slot < 16; ++slot) {
    if (bits(list, static_cast<int>(slot), 1) == 0) continue;
    push.saves.push_back({slot, static_cast<int64_t>(push.stack_taken)});
    push.stack_taken += sizeof(uint32_t);
  }
  return push;
}

Instruction sets_frame_pointer(uint64_t size, size_t slot, int64_t offset) {
  return {size, 0, {}, Instruction::Place{slot, offset}};
}

Instruction moves_stack(uint64_t size, int64_t change) {
  return {size, change < 0 ? static_cast<uint64_t>(-change) : 0};
}

// Only those that compilers mix into a prologue, as the length of any other is not known.
std::optional<Instruction> decode_x86(const Abi& abi, std::string_view code) {
  // DWARF's number for each register, by the processor's.
  constexpr auto kWideColumns =
      std::to_array<uint8_t>({0, 2, 1, 3, 7, 6, 4, 5, 8, 9, 10, 11, 12, 13, 14, 15});
  constexpr std::string_view kWithOperand =
      "\x01\x29\x31\x63\x85\x89\x8b\x8d";                       // Such as mov, lea and xor.
  if (code.starts_with("\xf3\x0f\x1e")) return Instruction{4};  // endbr
  const bool wide = abi.word_size == 8;
  const uint32_t prefix = wide && (code[0] & 0xf0) == 0x40 ? static_cast<uint8_t>(code[0]) : 0;
  const uint64_t head = prefix != 0 ? 2 : 1;
  const auto opcode = static_cast<uint8_t>(code[head - 1]);
  const bool is_plain = bits(prefix, 0, 3) == 0;
  const std::string_view rest = code.substr(head);
  if ((opcode & 0xf8) == 0x50) {  // push
    const size_t number = bits(prefix, 0, 1) << 3 | bits(opcode, 0, 3);
    return Instruction{
        head, abi.word_size, {{abi.dwarf_slots[wide ? kWideColumns[number] : number], 0}}};
  }
  if (is_plain && opcode == 0x83 && rest[0] == '\xec')
    return moves_stack(head + 2, -load<int8_t>(rest, 1));  // sub sp
  if (is_plain && opcode == 0x81 && rest[0] == '\xec')
    return moves_stack(head + 5, -int64_t{load<int32_t>(rest, 1)});
  if (is_plain && opcode == 0x89 && rest[0] == '\xe5')
    return sets_frame_pointer(head + 1, abi.frame_slot, 0);  // mov bp
  if ((opcode & 0xf8) == 0xb8)
    return Instruction{head + (bits(prefix, 3, 1) != 0 ? 8 : 4)};  // mov of a constant
  if (kWithOperand.find(code[head - 1]) != std::string_view::npos)
    return Instruction{head + x86_operand_size(rest)};
  return std::nullopt;
}

Instruction decode_arm(uint32_t code) {
  const uint32_t constant = std::rotr(bits(code, 0, 8), static_cast<int>(2 * bits(code, 8, 4)));
  if ((code & 0xffff0000) == 0xe92d0000) return arm_push(4, code);                     // push
  if ((code & 0xffff0fff) == 0xe52d0004) return arm_push(4, 1U << bits(code, 12, 4));  // str
  if ((code & 0xffbf0e00) == 0xed2d0a00) return {4, uint64_t{4} * bits(code, 0, 8)};   // vpush
  if ((code & 0xfffff000) == 0xe24dd000) return {4, constant};                         // sub sp
  if ((code & 0xfffff000) == 0xe28db000) return sets_frame_pointer(4, 11, constant);   // add fp
  if (code == 0xe1a0b00d) return sets_frame_pointer(4, 11, 0);                         // mov fp
  return {4};
}

Instruction decode_thumb(uint32_t first, uint32_t second) {
  if ((first & 0xfe00) == 0xb400) return arm_push(2, bits(first, 0, 8) | bits(first, 8, 1) << 14);
  if ((first & 0xff80) == 0xb080) return {2, uint64_t{4} * bits(first, 0, 7)};  // sub sp
  if ((first & 0xff00) == 0xaf00)
    return sets_frame_pointer(2, 7, int64_t{4} * bits(first, 0, 8));  // add r7
  if (first == 0x466f) return sets_frame_pointer(2, 7, 0);            // mov r7
  if (first < 0xe800) return {2};
  const uint32_t code = first << 16 | second;
  const uint32_t plain = bits(code, 26, 1) << 11 | bits(code, 12, 3) << 8 | bits(code, 0, 8);
  const uint32_t rotated =
      plain < 0x100 ? plain : std::rotr(0x80 | bits(plain, 0, 7), static_cast<int>(plain >> 7));
  if (first == 0xe92d) return arm_push(4, second);                                     // push.w
  if ((code & 0xffff0fff) == 0xf84d0d04) return arm_push(4, 1U << bits(code, 12, 4));  // str.w
  if ((code & 0xffbf0e00) == 0xed2d0a00) return {4, uint64_t{4} * bits(code, 0, 8)};   // vpush
  if ((code & 0xfbff8f00) == 0xf1ad0d00) return {4, rotated};                          // sub.w sp
  if ((code & 0xfbff8f00) == 0xf2ad0d00) return {4, plain};                            // subw sp
  return {4};
}

Instruction decode_aarch64(uint32_t code) {
  const size_t first = bits(code, 0, 5);
  const size_t second = bits(code, 10, 5);
  const int64_t pair_offset = 8 * with_sign(bits(code, 15, 7), 7);
  const int64_t constant = int64_t{bits(code, 10, 12)} << 12 * bits(code, 22, 1);
  if ((code & 0xffe003e0) == 0xa9a003e0)  // stp, moving sp first
    return {4, static_cast<uint64_t>(-pair_offset), {{first, 0}, {second, 8}}};
  if ((code & 0xffc003e0) == 0xa90003e0)  // stp
    return {4, 0, {{first, pair_offset}, {second, pair_offset + 8}}};
  if ((code & 0xfff00fe0) == 0xf8100fe0)  // str, moving sp first
    return {4, static_cast<uint64_t>(-with_sign(bits(code, 12, 9), 9)), {{first, 0}}};
  if ((code & 0xffc003e0) == 0xf90003e0)
    return {4, 0, {{first, int64_t{8} * bits(code, 10, 12)}}};                        // str
  if ((code & 0xff8003ff) == 0xd10003ff) return moves_stack(4, -constant);            // sub sp
  if ((code & 0xff8003ff) == 0x910003fd) return sets_frame_pointer(4, 29, constant);  // add x29
  return {4};
}

Instruction decode_riscv(uint32_t code) {
  if ((code & 0xfffff) == 0x10113) return moves_stack(4, with_sign(code >> 20, 12));  // addi sp
  if ((code & 0xfffff) == 0x10413)
    return sets_frame_pointer(4, 8, with_sign(code >> 20, 12));  // addi s0
  if ((code & 0xff07f) == 0x13023)                               // sd
    return {4, 0, {{bits(code, 20, 5), with_sign(bits(code, 25, 7) << 5 | bits(code, 7, 5), 12)}}};
  if (bits(code, 0, 2) == 3) return {4};
  if ((code & 0xef83) == 0x0101)  // c.addi sp
    return moves_stack(2, with_sign(bits(code, 12, 1) << 5 | bits(code, 2, 5), 6));
  if ((code & 0xef83) == 0x6101) {  // c.addi16sp
    return moves_stack(
        2, with_sign(bits(code, 12, 1) << 9 | bits(code, 3, 2) << 7 | bits(code, 5, 1) << 6 |
                         bits(code, 2, 1) << 5 | bits(code, 6, 1) << 4,
                     10));
  }
  if ((code & 0xe003) == 0xe002)  // c.sdsp
    return {2, 0, {{bits(code, 2, 5), bits(code, 7, 3) << 6 | bits(code, 10, 3) << 3}}};
  if ((code & 0xe01f) == 0) {  // c.addi4spn s0
    return sets_frame_pointer(2, 8,
                              bits(code, 7, 4) << 6 | bits(code, 11, 2) << 4 |
                                  bits(code, 5, 1) << 3 | bits(code, 6, 1) << 2);
  }
  return {2};
}

}  // namespace

std::optional<bool> follows_call(const ProcessView& view, uint64_t word) {
  constexpr size_t kLongestCall = 8;
  const Address after = view.code_address(word);
  if (!view.is_code(after - 1)) return false;
  const std::string before = view.bytes(after - kLongestCall, kLongestCall);
  if (before.size() < kLongestCall) return std::nullopt;
  const std::endian order = view.abi().byte_order;
  const uint32_t last = load<uint32_t>(before, 4, order);
  const uint32_t last_half = load<uint16_t>(before, 6, order);
  const bool is_aligned = after.value() % 4 == 0;
  switch (view.abi().machine) {
    case Machine::kAarch64:  // bl, blr, blraa
      return is_aligned && ((last & 0xfc000000) == 0x94000000 || (last & 0xfefff000) == 0xd63f0000);
    case Machine::kArm:  // bl, blx, blx with a register; and mov lr, pc
      if (word % 2 != 0) return (last & 0xc000f800) == 0xc000f000 || (last_half & 0xff87) == 0x4780;
      return is_aligned &&
             ((last & 0x0f000000) == 0x0b000000 || (last & 0xfe000000) == 0xfa000000 ||
              (last & 0x0ffffff0) == 0x012fff30 || load<uint32_t>(before, 0) == 0xe1a0e00f);
    case Machine::kRiscv64:  // jal, jalr, c.jalr
      return word % 2 == 0 && ((last & 0xfff) == 0x0ef || (last & 0x7fff) == 0x00e7 ||
                               ((last_half & 0xf07f) == 0x9002 && last_half != 0x9002));
    case Machine::kPpc64:  // Any branch that links.
      return is_aligned && last % 2 != 0 &&
             (last >> 26 == 16 || last >> 26 == 18 || last >> 26 == 19);
    case Machine::kS390:  // brasl, bras, basr
      return load<uint16_t>(before, 2, order) == 0xc0e5 || last >> 16 == 0xa7e5 ||
             (last_half & 0xfff0) == 0x0de0;
    default:
      return ends_with_x86_call(before);
  }
}

std::optional<Address> called_function(const ProcessView& view, Address return_address) {
  const std::string call = view.bytes(return_address - 5, 5);
  if (view.abi().link_slot || call.size() < 5 || call[0] != '\xe8') return std::nullopt;
  return return_address + load<int32_t>(call, 1);
}

std::optional<Instruction> decode_instruction(const ProcessView& view, Address address,
                                              bool is_thumb) {
  const auto code = view.number(address, sizeof(uint32_t));
  if (!code) return std::nullopt;
  switch (view.abi().machine) {
    case Machine::kArm:
      return is_thumb ? decode_thumb(*code & 0xffff, *code >> 16) : decode_arm(*code);
    case Machine::kAarch64:
      return decode_aarch64(*code);
    case Machine::kRiscv64:
      return decode_riscv(*code);
    case Machine::kX86_64:
    case Machine::kI386: {
      constexpr uint64_t kLongest = 8;
      const std::string bytes = view.bytes(address, kLongest);
      return bytes.size() < kLongest ? std::nullopt : decode_x86(view.abi(), bytes);
    }
    default:
      return std::nullopt;
  }
}

}  // namespace memimg
