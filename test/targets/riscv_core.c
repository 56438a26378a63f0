/* qemu-user writes no cores for riscv64. Linked into a program, this writes one like its others
 * when the program aborts or faults: with the kernel's notes for one thread, and no list of files.
 */
#include <elf.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/procfs.h>
#include <ucontext.h>
#include <unistd.h>

static char notes[4096];
static size_t note_bytes;
static Elf64_Phdr segments[128];
static size_t count = 1;

static void add_note(Elf64_Word type, const void* contents, size_t size) {
  const Elf64_Nhdr header = {sizeof "CORE", size, type};
  memcpy(notes + note_bytes, &header, sizeof header);
  memcpy(notes + note_bytes + sizeof header, "CORE", sizeof "CORE");
  memcpy(notes + note_bytes + sizeof header + 8, contents, size);
  note_bytes += sizeof header + 8 + size;
}

static void add_segments(void) {
  FILE* maps = fopen("/proc/self/maps", "r");
  char line[512];
  for (Elf64_Off offset = 1 << 14; fgets(line, sizeof line, maps) != NULL; ++count) {
    char* rest = NULL;
    const Elf64_Addr start = strtoul(line, &rest, 16);
    const Elf64_Xword size = strtoul(rest + 1, &rest, 16) - start;
    const Elf64_Word flags =
        (rest[1] == 'r' ? PF_R : 0) | (rest[2] == 'w' ? PF_W : 0) | (rest[3] == 'x' ? PF_X : 0);
    segments[count] =
        (Elf64_Phdr){PT_LOAD, flags, offset, start, 0, (flags & PF_R) ? size : 0, size, 4096};
    offset += segments[count].p_filesz;
  }
}

static void write_core(int number, siginfo_t* info, void* context) {
  struct elf_prstatus status = {.pr_cursig = (short)number, .pr_pid = gettid()};
  memcpy(&status.pr_reg, &((ucontext_t*)context)->uc_mcontext, sizeof status.pr_reg);
  memcpy(&status.pr_sighold, &((ucontext_t*)context)->uc_sigmask, sizeof status.pr_sighold);
  const struct elf_prpsinfo process = {.pr_pid = getpid(), .pr_fname = "crasher"};
  char auxv[1024];
  add_note(NT_PRSTATUS, &status, sizeof status);
  add_note(NT_PRPSINFO, &process, sizeof process);
  add_note(NT_SIGINFO, info, sizeof *info);
  add_note(NT_AUXV, auxv, read(open("/proc/self/auxv", O_RDONLY), auxv, sizeof auxv));
  add_segments();
  segments[0] = (Elf64_Phdr){PT_NOTE, 0, 1 << 13, 0, 0, note_bytes, 0, 4};
  const Elf64_Ehdr header = {{0x7f, 'E', 'L', 'F', ELFCLASS64, ELFDATA2LSB, EV_CURRENT},
                             ET_CORE,
                             EM_RISCV,
                             EV_CURRENT,
                             0,
                             sizeof header,
                             0,
                             0,
                             sizeof header,
                             sizeof segments[0],
                             count,
                             0,
                             0,
                             0};
  const int out = open("qemu_crasher.core", O_WRONLY | O_CREAT, 0600);
  int failed = write(out, &header, sizeof header) < 0 || write(out, segments, sizeof segments) < 0;
  for (size_t i = 0; i < count; ++i) {
    const void* bytes = i == 0 ? notes : (void*)segments[i].p_vaddr;
    failed |= segments[i].p_filesz > 0 &&
              pwrite(out, bytes, segments[i].p_filesz, (off_t)segments[i].p_offset) < 0;
  }
  _exit(failed);
}

__attribute__((constructor)) static void install(void) {
  const struct sigaction action = {.sa_sigaction = write_core, .sa_flags = SA_SIGINFO};
  sigaction(SIGABRT, &action, NULL);
  sigaction(SIGSEGV, &action, NULL);
}
