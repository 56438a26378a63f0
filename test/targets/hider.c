/* Changes pages of its own file, and marks them MADV_DONTDUMP.
 *
 * It prints the addresses of a variable that it has changed, of a pointer that the loader has
 * relocated, and of a constant, each in the middle of a large array. Then it waits. */
#include <stdint.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

enum { kLength = 32768, kMiddle = kLength / 2 };

long variables[kLength] = {1};
#ifdef TEXT_RELOCATIONS
extern long* const kPointers[kLength];
__asm__(
    ".pushsection .rodata; .balign 8; kPointers: .rept 32768; .dc.a variables; .endr; .popsection");
#else
long* const kPointers[kLength] = {[kMiddle] = variables};
#endif
const long kConstants[kLength] = {[kMiddle] = 3};

static void hide(const void* address) {
  const size_t page = (size_t)getpagesize();
  madvise((char*)address - (uintptr_t)address % page, page, MADV_DONTDUMP);
}

int main(void) {
  variables[kMiddle] = 2;
  hide(variables + kMiddle);
  hide(kPointers + kMiddle);
  dprintf(STDOUT_FILENO, "%p %p %p\n", (void*)(variables + kMiddle),
          (const void*)(kPointers + kMiddle), (const void*)(kConstants + kMiddle));
  for (;;) pause();
}
