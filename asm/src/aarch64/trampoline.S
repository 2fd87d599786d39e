/*
 * The asynchronous switch.
 *
 * No instruction can go back to an interrupted address without spoiling a register, so the kernel
 * does it. The signal handler closes the thread's gate, copies the kernel's signal frame to the
 * interrupted stack, and returns to here. That frame has every register, whatever the CPU's
 * extensions and the width of its vectors:
 *
 *          | interrupted frame    | <- the interrupted sp
 *          | SVE, if it is wide   |
 *          | NEON, SVE and others |
 *          | x0 .. x30, pc, flags |
 *          | siginfo              | <- sp on entry, with the interrupted pc in x0
 *
 * The hook may switch to another stack and come back much later. It returns the address of the
 * gate. An interrupt between reopening that and rt_sigreturn has its pc inside the trampoline, and
 * the hook never switches for such a one.
 */
        .bss
        .p2align 3
        .globl tickwarp_hook
        .hidden tickwarp_hook
tickwarp_hook: .quad 0
        .globl tickwarp_modes
        .hidden tickwarp_modes
tickwarp_modes: .quad 0

        .text
        .globl tickwarp_trampoline, tickwarp_trampoline_end
        .type tickwarp_trampoline, %function
        .p2align 5
tickwarp_trampoline:
        .cfi_startproc
        .cfi_undefined x30
        /* Whatever runs next expects the floating-point modes of a function entry. */
        adrp x9, tickwarp_modes
        ldr x9, [x9, :lo12:tickwarp_modes]
        msr fpcr, x9
        mov x29, xzr
        adrp x9, tickwarp_hook
        ldr x9, [x9, :lo12:tickwarp_hook]
        blr x9
        mov x8, #139                    /* rt_sigreturn */
        mov w9, #1
        str w9, [x0]
        svc #0
        brk #0
tickwarp_trampoline_end:
        .cfi_endproc
        .size tickwarp_trampoline, . - tickwarp_trampoline

        .section .note.GNU-stack, "", %progbits
