// The stub that a borrowed thread runs; see Injector in native.h. Here it is only data: x86_64.cc
// fills in the blanks, and injection.cc writes the result into the target.
//
// It is entered with rax and rdi set for userfaultfd. No instruction in it changes the flags or
// touches the stack.
#include <cet.h>
#include <sys/syscall.h>

#define SIG_SETMASK 2
#define STUB_BYTES 136

        .intel_syntax noprefix
        .section .rodata
        .globl  memimg_stub, memimg_stub_blanks
        .hidden memimg_stub, memimg_stub_blanks

// Loads a register from a blank inside the instruction.
.macro restore register
        movabs  \register, 0
        .set    .Lblank_\register, . - 8 - memimg_stub
.endm

memimg_stub:
        syscall

        mov     edi, eax                // An error is no descriptor, so this closes none.
        mov     eax, SYS_close
        syscall

        mov     eax, SYS_rt_sigprocmask
        mov     edi, SIG_SETMASK
        lea     rsi, [rip + .Lsignal_mask]
        mov     edx, 0
        mov     r10d, 8
        syscall

        restore rax
        restore rdi
        restore rsi
        restore rdx
        restore rcx
        restore r10
        restore r11
        jmp     [rip + .Lreturn_address]
.Lreturn_address:
        .quad   0
.Lsignal_mask:
        .quad   0
        .org    memimg_stub + STUB_BYTES

memimg_stub_blanks:
        .byte   .Lblank_rax, .Lblank_rdi, .Lblank_rsi, .Lblank_rdx, .Lblank_rcx
        .byte   .Lblank_r10, .Lblank_r11
        .byte   .Lreturn_address - memimg_stub, .Lsignal_mask - memimg_stub

        .section .note.GNU-stack, "", @progbits
