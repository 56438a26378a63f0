#include "criu-mem/criu/code_patch.h"

#include <algorithm>
#include <array>

#include "images/util/fail.h"

namespace memimg {
namespace {

using namespace std::literals;

constexpr size_t kPatchSize = 8;
constexpr std::array kPatches{"\x0f\x05\xcc\xcc\xcc\xcc\xcc\xcc"sv,   // x86-64
                              "\xcd\x80\xcc\xcc\xcc\xcc\xcc\xcc"sv,   // i386
                              "\x01\x00\x00\xd4\x00\x00\x20\xd4"sv};  // aarch64

constexpr auto kUntilUnpatched = 3s;
// The rest of a head may never come while we hold its start: TCP frees a buffer, and so opens its
// window, only once the last byte of that buffer is read.
constexpr auto kUntilWhole = 20ms;

// Whether the head of a page, from `offset` to as far as it has come, is that part of a patch.
bool matches_a_patch(Bytes head, size_t offset) {
  const std::string_view part = text_of(head.subspan(offset));
  return std::ranges::any_of(
      kPatches, [&](std::string_view patch) { return patch.substr(offset).starts_with(part); });
}

}  // namespace

size_t PatchJudge::operator()(Bytes so_far, size_t kept) {
  for (size_t page = kept - kept % page_size_; page < so_far.size(); page += page_size_) {
    const Bytes head = so_far.subspan(page, std::min(kPatchSize, so_far.size() - page));
    const bool is_whole = head.size() == kPatchSize;
    const size_t unkept = std::max(page, kept);
    if (unkept >= page + head.size()) continue;
    const bool is_suspect = matches_a_patch(head, unkept - page);
    if (is_whole && !is_suspect) continue;
    if (!has_waited(unkept, is_suspect ? kUntilUnpatched : kUntilWhole)) return unkept;
    if (is_whole && matches_a_patch(head, 0)) {
      fail(ErrorCode::kBusy, "the page at {} came with CRIU's own instructions in it; dump again",
           start_ + page);
    }
  }
  return so_far.size();
}

bool PatchJudge::has_waited(size_t offset, std::chrono::milliseconds patience) {
  const auto now = std::chrono::steady_clock::now();
  if (std::exchange(held_at_, offset) != offset) held_since_ = now;
  return now - held_since_ >= patience;
}

}  // namespace memimg
