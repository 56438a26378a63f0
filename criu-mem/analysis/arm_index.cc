// The formats are those of "Exception Handling ABI for the Arm Architecture".
#include "criu-mem/analysis/arm_index.h"

#include <deque>

namespace memimg {
namespace {

constexpr uint64_t kEntryBytes = 8;
constexpr uint32_t kCannotUnwind = 1;
constexpr uint32_t kIsCompact = 1U << 31;

// A word that has a signed distance of 31 bits from itself.
Address relative_to(Address place, uint64_t word) {
  const int32_t distance = static_cast<int32_t>(word << 1) / 2;
  return Address(static_cast<uint32_t>(place.value() + distance));
}

// The last entry whose function begins at or before `place`.
std::optional<Address> find_entry(const ProcessView& view, Range index, Address place) {
  std::optional<Address> found;
  for (uint64_t low = 0, high = index.size() / kEntryBytes; low < high;) {
    const uint64_t middle = low + (high - low) / 2;
    const Address entry = index.start + middle * kEntryBytes;
    const auto word = view.word(entry);
    if (!word) return std::nullopt;
    if (relative_to(entry, *word) > place) {
      high = middle;
    } else {
      low = middle + 1;
      found = entry;
    }
  }
  return found;
}

// The bytes of an entry's program. Empty if it has none.
std::deque<uint8_t> program_of(const ProcessView& view, Address entry) {
  Address at = entry + 4;
  uint64_t word = view.word(at).value_or(kCannotUnwind);
  if (word == kCannotUnwind) return {};
  if (!(word & kIsCompact)) word = view.word(at = relative_to(at, word)).value_or(0);
  int first_bytes = 3;
  uint64_t more_words = 0;
  if (!(word & kIsCompact)) {
    // After the address of a language's own routine, GCC and Clang put a count and the same
    // program.
    word = view.word(at += 4).value_or(0);
    more_words = word >> 24;
  } else if ((word >> 24 & 0xf) != 0) {
    first_bytes = 2;
    more_words = word >> 16 & 0xff;
  }
  std::deque<uint8_t> program;
  const auto add = [&](uint64_t bytes, int count) {
    while (count-- > 0) program.push_back(bytes >> 8 * count);
  };
  add(word, first_bytes);
  for (const uint64_t more : view.words(Range::of(at + 4, 4 * more_words))) add(more, 4);
  return program;
}

// Runs a program, which undoes a function's prologue.
class ArmProgram {
 public:
  ArmProgram(const ProcessView& view, std::deque<uint8_t> program, const Registers& frame)
      : view_(view), program_(std::move(program)), registers_(frame), sp_(frame.sp()) {}

  std::optional<Registers> run() && {
    constexpr uint8_t kFinish = 0xb0;
    while (!program_.empty() && program_.front() != kFinish) {
      if (!execute(take())) return std::nullopt;
    }
    const auto return_address = popped_pc_ ? registers_.get(kPc) : registers_.link();
    if (!return_address) return std::nullopt;
    registers_.return_to(*return_address, sp_);
    return registers_;
  }

 private:
  static constexpr size_t kSp = 13;
  static constexpr size_t kLink = 14;
  static constexpr size_t kPc = 15;

  uint32_t take() {
    if (program_.empty()) return 0;
    const uint8_t byte = program_.front();
    program_.pop_front();
    return byte;
  }

  uint64_t take_varint() {
    uint64_t value = 0;
    for (int shift = 0; shift < 32; shift += 7) {
      const uint64_t byte = take();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) break;
    }
    return value;
  }

  bool skip(uint64_t bytes) {
    sp_ += bytes;
    return true;
  }

  bool pop(uint32_t list) {
    for (size_t slot = 0; slot <= kPc; ++slot) {
      if (list >> slot & 1) registers_.set(slot, view_.word(std::exchange(sp_, sp_ + 4)));
    }
    if (list >> kSp & 1) sp_ = registers_.sp();
    popped_pc_ |= (list >> kPc & 1) != 0;
    return list != 0;
  }

  bool execute(uint64_t code) {
    if (code < 0x40) return skip(4 * code + 4);
    if (code < 0x80) return skip(-(4 * (code & 0x3f) + 4));
    if (code < 0x90) return pop(((code & 0xf) << 8 | take()) << 4);
    if (code < 0xa0) {
      sp_ = Address(registers_.get(code & 0xf).value_or(0));
      return sp_ != Address();
    }
    if (code < 0xb0) return pop(((2U << (code & 7)) - 1) << 4 | (code >> 3 & 1) << kLink);
    if (code == 0xb1) return pop(take());
    if (code == 0xb2) return skip(0x204 + 4 * take_varint());
    // The rest pop floating-point registers.
    if (code == 0xb3) return skip(uint64_t{8} * (take() & 0xf) + 12);
    if ((code & 0xf8) == 0xb8) return skip(8 * (code & 7) + 12);
    if (code == 0xc8 || code == 0xc9) return skip(uint64_t{8} * (take() & 0xf) + 8);
    return (code & 0xf8) == 0xd0 && skip(8 * (code & 7) + 8);
  }

  const ProcessView& view_;
  std::deque<uint8_t> program_;
  Registers registers_;
  Address sp_;
  bool popped_pc_ = false;
};

}  // namespace

std::optional<Registers> step_by_arm_index(const ProcessView& view, Range index,
                                           const Registers& frame) {
  const std::optional<Address> entry = find_entry(view, index, frame.place());
  std::deque<uint8_t> program = entry ? program_of(view, *entry) : std::deque<uint8_t>();
  if (program.empty()) return std::nullopt;
  return ArmProgram(view, std::move(program), frame).run();
}

}  // namespace memimg
