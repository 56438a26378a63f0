#include "criu-mem/c_api/result.h"

namespace memimg::c_api {

const char* Arena::text(std::string_view text) {
  char* const copied = allocate<char>(text.size() + 1);
  copied[text.copy(copied, text.size())] = '\0';
  return copied;
}

const char* const* Arena::texts(const std::vector<std::string>& texts) {
  return array(texts, [&](const std::string& each) { return text(each); });
}

const memimg_range* const* Arena::gaps(const std::vector<Extent>& missing) {
  return list(missing, [](const Extent& gap) {
    return memimg_range{gap.range.start.value(), gap.range.end.value(), describe(gap.reason).data(),
                        name(gap.reason).data()};
  });
}

}  // namespace memimg::c_api

void memimg_free(const void* result) {
  using memimg::c_api::Arena;
  if (result == nullptr) return;
  // The header goes with the arena, and GCC reads the operand of `delete` again afterwards.
  const Arena* const owner = (static_cast<const Arena::Header*>(result) - 1)->owner;
  delete owner;
}
