// The stub that a borrowed thread runs; see Injector in native.h. Here it is only data: aarch64.cc
// fills in the blanks, and injection.cc writes the result into the target.
//
// It is entered with x8 and x0 set for userfaultfd. No instruction in it changes the flags or
// touches either stack. A jump through a register would cost that register, so it ends in a direct
// branch.
#include <sys/syscall.h>

#define SIG_SETMASK 2
#define STUB_BYTES 120

        .section .rodata
        .globl  memimg_stub
        .hidden memimg_stub
        .balign 8

memimg_stub:
        svc     0

        mov     x8, SYS_close           // An error is no descriptor, so this closes none.
        svc     0

        // This call does nothing, but the kernel keeps its x0 for a restart: see find_way_back.
        mov     x8, SYS_rt_sigprocmask
        ldr     x0, .Lx0
        mov     x1, 0
        mov     x2, 0
        mov     x3, 8
        svc     0

        mov     x0, SIG_SETMASK
        adr     x1, .Lsignal_mask
        svc     0

        ldr     x0, .Lx0
        ldr     x1, .Lx1
        ldr     x2, .Lx2
        ldr     x3, .Lx3
        ldr     x8, .Lx8

        // The blanks, as stub_for fills them in.
        .long   0                       // The branch.
.Lx0:   .quad   0
.Lx1:   .quad   0
.Lx2:   .quad   0
.Lx3:   .quad   0
.Lx8:   .quad   0
.Lsignal_mask:
        .quad   0
        .org    memimg_stub + STUB_BYTES

        // With no code, this file is fit for BTI, PAC and GCS. Unmarked, it would turn them off.
        .section .note.gnu.property, "a"
        .balign 8
        .long   4, 16, 5
        .asciz  "GNU"
        .long   0xc0000000, 4, 7, 0

        .section .note.GNU-stack, "", @progbits
