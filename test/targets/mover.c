/* Loads or moves code in some unusual way, prints a line, and waits inside that code.
 *
 * Usage: mover HOW LIBRARY, where LIBRARY is relay.c's. */
#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

#define KEEP __attribute__((noinline))

typedef void (*Relay)(void (*)(void));

extern char _init[], etext[]; /* NOLINT(bugprone-reserved-identifier) */
static size_t page;

static KEEP void rest(void) {
  if (write(STDOUT_FILENO, "\n", 1) != 1) _exit(1);
  for (;;) pause();
}

static char* map_whole(const char* path, int protection, size_t* size) {
  const int file = open(path, O_RDONLY);
  *size = lseek(file, 0, SEEK_END);
  return mmap(NULL, *size, protection, MAP_PRIVATE, file, 0);
}

/* As programs do to get their code onto huge pages. */
static void move_to_anonymous(char* start, const char* end, int protection) {
  start -= (size_t)start % page;
  const size_t size = (end - start + page - 1) / page * page;
  char* copy = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  mprotect(memcpy(copy, start, size), size, protection);
  if (mremap(copy, size, size, MREMAP_MAYMOVE | MREMAP_FIXED, start) == MAP_FAILED) _exit(1);
}

/* Puts the segments of `image` in memory: from `file`, where it is at `offset`, or else as copies.
 */
static char* load_by_hand(const char* image, int file, size_t offset) {
  const ElfW(Ehdr)* header = (const void*)image;
  const ElfW(Phdr)* segment = (const void*)(image + header->e_phoff);
  char* base = mmap(NULL, 1 << 20, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  for (int i = 0; i < header->e_phnum; ++i, ++segment) {
    if (segment->p_type != PT_LOAD) continue;
    const size_t skip = segment->p_vaddr % page;
    const size_t size = skip + segment->p_filesz;
    char* start = mmap(base + segment->p_vaddr - skip, size, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_FIXED | (file < 0 ? MAP_ANONYMOUS : 0), file,
                       (off_t)(file < 0 ? 0 : offset + segment->p_offset - skip));
    if (file < 0) memcpy(start, image + segment->p_offset - skip, size);
    mprotect(start, size, PROT_READ | ((segment->p_flags & PF_X) ? PROT_EXEC : 0));
  }
  return base;
}

static char* find_relay(const char* how, const char* path) {
  size_t size = 0;
  if (strcmp(how, "dlmopen") == 0) return dlsym(dlmopen(LM_ID_NEWLM, path, RTLD_NOW), "relay");
  if (strcmp(how, "memfd") == 0) {
    const char* image = map_whole(path, PROT_READ, &size);
    if (write(dup2(memfd_create("relay", 0), 99), image, size) < 0) _exit(1);
    return dlsym(dlopen("/proc/self/fd/99", RTLD_NOW), "relay");
  }
  void* library = dlopen(path, RTLD_NOW);
  char* relay = dlsym(library, "relay");
  Dl_info loaded;
  dladdr(relay, &loaded);
  char* base = loaded.dli_fbase;
  const char* image = map_whole(path, PROT_READ, &size);
  if (strcmp(how, "moved-with-headers") == 0)
    move_to_anonymous(base, relay + 1, PROT_READ | PROT_EXEC);
  if (strcmp(how, "moved-program") == 0) move_to_anonymous(_init, etext, PROT_READ | PROT_EXEC);
  if (strcmp(how, "second-view") == 0) {
    const size_t offset = (relay - base) / page * page;
    char* view =
        mmap(NULL, page, PROT_READ | PROT_EXEC, MAP_PRIVATE, open(path, O_RDONLY), (off_t)offset);
    return view + (relay - base - offset);
  }
  if (strcmp(how, "copied") == 0) return load_by_hand(image, -1, 0) + (relay - base);
  if (strcmp(how, "packed") == 0) {
    const int file = open("packed.zip", O_RDWR | O_CREAT, 0600);
    if (pwrite(file, "PK", 2, 0) < 0 || pwrite(file, image, size, (off_t)(3 * page)) < 0) _exit(1);
    close(file);
    return load_by_hand(image, open("packed.zip", O_RDONLY), 3 * page) + (relay - base);
  }
  return relay;
}

int main(int argc, char** argv) {
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
  page = getpagesize();
  if (argc != 3) return 2;
  Relay relay = NULL;
  *(void**)&relay = find_relay(argv[1], argv[2]);
  relay(rest);
  return 0;
}
